"""A PSF that is good enough to subtract stars with, and the kernels that draw it and fit it to them.

It is a table of what a pixel receives at each offset from a star: two Moffats, plus what the stars show
beyond them (the effective PSF of Anderson and King 2000). Each star stretches it by its own size and shear.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter

from fpfpipe.stages.jit import inner, kernel
from fpfpipe.stages.numerics.arrays import Bools, Columns, Doubles, Singles

SAMPLES_PER_FWHM = 20  # in the table; linear interpolation is then good to 0.2% of the peak
REACH_FWHM, LEAST_REACH = 10.0, 24.0  # of the table, in FWHM and in pixels
FIRST_BETA = 3.0
HALO_BETA = 11 / 6  # as far out in Kolmogorov turbulence
GAUSSIAN_OVER_MOFFAT = 1.1  # a Gaussian fitted to a star is this much wider than its FWHM
PIXEL_FWHM = 0.68  # of a Gaussian with a pixel's variance
FIT_FWHM = 1.2  # a star is fitted within this radius, and a pixel more
LARGEST_MOVE = 0.25  # FWHM, in one step


@dataclass(frozen=True)
class PointSources(Columns):
    x: Doubles
    y: Doubles
    flux: Doubles
    shape: Doubles  # (n, 3): log size, g1 and g2 against the table
    reach: Doubles  # each is drawn out to this radius

    def rows(self) -> Doubles:
        """As the kernels take them: x, y, flux, reach, and the symmetric map from offsets to the table's."""
        scale, (g1, g2) = np.exp(-self.shape[:, 0]), self.shape[:, 1:].T
        stretch = scale * (1 - g1), -scale * g2, scale * (1 + g1)
        return np.column_stack([self.x, self.y, self.flux, self.reach, *stretch])


@dataclass(frozen=True)
class Profile:
    fwhm: float  # as a Gaussian fit would give it, in pixels
    beta: float = FIRST_BETA
    halo: float = 0.0  # the peak of a second, wide Moffat, over that of the first
    correction: Singles | float = 0.0  # to the table

    @property
    def step(self) -> int:
        """Samples to a pixel: odd, so that a pixel has a middle one."""
        return math.ceil(SAMPLES_PER_FWHM / self.fwhm) // 2 * 2 + 1

    @property
    def reach(self) -> int:
        return math.ceil(max(REACH_FWHM * self.fwhm, LEAST_REACH))

    @cached_property
    def table(self) -> Singles:
        """The star is at the middle sample, and has a flux of about 1."""
        fwhm = math.sqrt(max((self.fwhm / GAUSSIAN_OVER_MOFFAT) ** 2 - PIXEL_FWHM**2, 0.3))
        alpha2 = fwhm**2 / (4 * (2 ** (1 / self.beta) - 1))
        offsets = np.arange(-self.reach * self.step, self.reach * self.step + 1, dtype=np.float32) / self.step
        squares = offsets**2 + offsets[:, None] ** 2
        # The peak does not depend on β, so that a change of β is one of the wings.
        moffat = (1 + squares / np.float32(alpha2)) ** np.float32(-self.beta)
        moffat += np.float32(self.halo) * (1 + squares / np.float32(fwhm**2)) ** np.float32(-HALO_BETA)
        moffat /= np.float32(1.5 * fwhm**2)
        return np.asarray(uniform_filter(moffat, self.step) + self.correction, np.float32)

    @cached_property
    def norm(self) -> float:
        """sqrt(Σ I²) of a star of unit flux."""
        return float(np.linalg.norm(self.table)) / self.step

    def reach_above(self, level: Doubles) -> Doubles:
        """The radius at which a star of unit flux has fallen to each `level`."""
        middle = len(self.table) // 2
        falling = np.maximum.accumulate(abs(self.table[middle, : middle + 1]))
        return np.clip(
            (middle - np.searchsorted(falling, level)) / self.step, 1.5 * self.fwhm + 1, self.reach
        )

    def draw(self, sources: PointSources, image: Singles) -> None:
        """Add the sources to the image."""
        _draw_all(image[None], np.zeros(len(sources), np.int64), self.table, self.step, sources.rows())

    def draw_each(
        self, sources: PointSources, x0: NDArray[np.int64], y0: NDArray[np.int64], size: int
    ) -> Singles:
        """(n, size, size): each source alone, in the square that starts at its x0 and y0."""
        stamps = np.zeros((len(sources), size, size), np.float32)
        moved = replace(sources, x=sources.x - x0, y=sources.y - y0)
        _draw_all(stamps, np.arange(len(sources)), self.table, self.step, moved.rows())
        return stamps

    def refit(
        self, sources: PointSources, residual: Singles, good: Bools, sweeps: int, own_sky: bool = False
    ) -> PointSources:
        """Fit each source's flux and position in turn, with all the others taken out of `residual`.

        That is kept up to date near each source, and must be made again before its wings are used. With
        `own_sky`, each source has a level under it that is fitted too.
        """
        rows = sources.rows()
        _refit_all(residual, good, self.table, self.step, self.fwhm, sweeps, own_sky, rows)
        return replace(sources, x=rows[:, 0].copy(), y=rows[:, 1].copy(), flux=rows[:, 2].copy())


@kernel()
def _draw_all(images: Singles, plane: NDArray[np.int64], table: Singles, step: int, rows: Doubles) -> None:
    for k in range(len(rows)):
        _draw(images[plane[k]], table, step, rows[k], rows[k, 2], rows[k, 3])


@inner
def _draw(image: Singles, table: Singles, step: int, row: Doubles, flux: float, reach: float) -> None:
    x, y = row[0], row[1]
    for j in range(max(math.ceil(y - reach), 0), min(math.floor(y + reach) + 1, image.shape[0])):
        across = math.sqrt(max(reach * reach - (j - y) ** 2, 0))
        for i in range(max(math.ceil(x - across), 0), min(math.floor(x + across) + 1, image.shape[1])):
            image[j, i] += flux * _sample(table, step, row, i - x, j - y)[0]


@inner
def _sample(table: Singles, step: int, row: Doubles, dx: float, dy: float) -> tuple[float, float, float]:
    """The light of a source of unit flux at an offset from it, and roughly its slopes by x and y."""
    middle = len(table) // 2
    u, v = middle + step * (row[4] * dx + row[5] * dy), middle + step * (row[5] * dx + row[6] * dy)
    if not (0 <= u < len(table) - 1 and 0 <= v < len(table) - 1):
        return 0.0, 0.0, 0.0
    i, j = np.uint64(u), np.uint64(v)
    after, above = i + np.uint64(1), j + np.uint64(1)
    low, high = table[j, after] - table[j, i], table[above, after] - table[above, i]
    below = table[j, i] + (u - i) * low
    rise = table[above, i] + (u - i) * high - below
    area = row[4] * row[6] - row[5] * row[5]
    along_x = low + (v - j) * (high - low)
    return area * (below + (v - j) * rise), -area * step * row[4] * along_x, -area * step * row[6] * rise


@kernel()
def _refit_all(
    residual: Singles,
    good: Bools,
    table: Singles,
    step: int,
    fwhm: float,
    sweeps: int,
    own_sky: bool,
    rows: Doubles,
) -> None:
    ny, nx = residual.shape
    for visit in range(sweeps * len(rows)):
        row = rows[visit % len(rows)]
        x, y, flux = row[0], row[1], row[2]
        reach = FIT_FWHM * fwhm + 1
        while True:  # a saturated star is fitted by its wings
            pp = px = py = xx = xy = yy = pr = xr = yr = sum_p = sum_r = 0.0
            used = seen = 0
            for j in range(max(math.ceil(y - reach), 0), min(math.floor(y + reach) + 1, ny)):
                for i in range(max(math.ceil(x - reach), 0), min(math.floor(x + reach) + 1, nx)):
                    seen += 1
                    if good[j, i]:
                        p, by_x, by_y = _sample(table, step, row, i - x, j - y)
                        left, used = residual[j, i], used + 1
                        pp, px, py, pr = pp + p * p, px + p * by_x, py + p * by_y, pr + p * left
                        xx, xy, yy = xx + by_x * by_x, xy + by_x * by_y, yy + by_y * by_y
                        xr, yr = xr + by_x * left, yr + by_y * left
                        sum_p, sum_r = sum_p + p, sum_r + left
            if 2 * used > seen or reach > REACH_FWHM * fwhm / 2:
                break
            reach *= 1.5
        if own_sky and used == seen:  # the slopes sum to nearly 0
            pp, pr = pp - sum_p * sum_p / used, pr - sum_p * sum_r / used
        if not pp > 0:
            continue
        # The flux is eliminated first. A little damping keeps the rest defined beside a mask.
        damping = 1e-3 * (xx + yy)
        xx, xy, yy = xx - px * px / pp + damping, xy - px * py / pp, yy - py * py / pp + damping
        xr, yr, determinant = xr - px * pr / pp, yr - py * pr / pp, xx * yy - xy * xy
        if not determinant > 0:
            continue
        move_x, move_y = (yy * xr - xy * yr) / determinant, (xx * yr - xy * xr) / determinant
        fitted = max(flux + (pr - px * move_x - py * move_y) / pp, 0)
        limit = max(fitted, flux, math.hypot(move_x, move_y) / (LARGEST_MOVE * fwhm))
        near = min(row[3], 2 * reach)
        _draw(residual, table, step, row, flux, near)
        if fitted > 0:
            row[0], row[1] = x + move_x / limit, y + move_y / limit
        row[2] = fitted
        _draw(residual, table, step, row, -fitted, near)
