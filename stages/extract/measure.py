"""Size, shape and flux of each peak, from a round Gaussian window that adapts to it."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fpfpipe.stages.data.ccd import Box
from fpfpipe.stages.extract.frame import OUTSIDE, Frame, cut_light
from fpfpipe.stages.jit import inner, kernel
from fpfpipe.stages.numerics.arrays import Bools, Columns, Doubles, Singles
from fpfpipe.stages.numerics.gaussian import FWHM_PER_SIGMA, length, round_step, window_moments
from fpfpipe.stages.numerics.lanes import LANES, counting, highest, load, spread, total, where
from fpfpipe.stages.numerics.robust import median

START_FWHM = 3.5
# The σ of a window. A narrower one would close in on the brightest pixel of an undersampled star.
MIN_SIGMA, MAX_SIGMA = 0.9, 12.0
WINDOW_REACH = 4.0  # in σ, where the window times the source has fallen to 1e-7
CORE_REACH = 2.4  # in σ: one FWHM
PATCH = 2 * (math.ceil(WINDOW_REACH * MAX_SIGMA) + 4) + 1
LEAST_REACH = 13  # pixels that are cut on each side: few windows then outgrow their first patch
MAX_ITERATIONS = 20
# Iteration stops at this fraction of the measurement's noise, or of σ for the brightest.
NOISE_TOLERANCE, TOLERANCE = 0.3, 2e-3
# Over a Gaussian's error of size: wings add a tenth, and a sky that is off by 0.06 σ adds this much per pixel
# of width.
NON_GAUSSIAN, SKY_ERROR = 1.1, 0.2
# A user's position has found its star if the window settles within this many pixels, at this SNR. Otherwise
# the window stays where it was put, so that empty sky has an SNR near 0.
MAX_DRIFT, MIN_SNR_TO_DRIFT = 3.5, 6.0


@dataclass(frozen=True)
class Candidates(Columns):
    """Measured peaks, as columns of one length."""

    x: Doubles
    y: Doubles
    fwhm: Doubles
    minor_fwhm: Doubles  # across the narrow way
    e1: Doubles  # (Ixx − Iyy) / (Ixx + Iyy) of the source, to first order
    e2: Doubles
    flux: Doubles  # of the Gaussian
    peak: Doubles  # the brightest pixel of the core, above the sky
    shoulder: Doubles  # the mean of its two neighbours over it, along x or y, whichever is less
    middle: Doubles  # the pixel at the centre
    flat_top: Doubles  # the number of pixels in the core within 10% of that one
    core_flags: Doubles  # the PixelFlag bits of the core
    sigma: Doubles  # the sky's noise

    @property
    def snr(self) -> Doubles:
        return self.flux / (self.sigma * math.sqrt(4 * math.pi) * self.fwhm / FWHM_PER_SIGMA)

    @property
    def size_error(self) -> Doubles:
        """Of log FWHM, from noise; twice this for e1 and e2. It is 1 / SNR for a well-sampled Gaussian."""
        width = self.fwhm / FWHM_PER_SIGMA
        mismatch = np.maximum(MIN_SIGMA / width, 1)
        return np.sqrt((NON_GAUSSIAN * mismatch) ** 2 + (SKY_ERROR * width) ** 2) / np.maximum(self.snr, 1)

    def core_has(self, flags: int) -> Bools:
        return self.core_flags.astype(np.int64) & flags != 0

    def brightest(self, among: Bools) -> NDArray[np.int64]:
        """The rows that are True in `among`, from the highest SNR down."""
        return np.flatnonzero(among)[np.argsort(-self.snr[among], kind="stable")]


def measure(
    frame: Frame,
    x: Doubles,
    y: Doubles,
    fwhm: float = START_FWHM,
    adapt: Bools | None = None,
) -> Candidates:
    """Start a window of the given FWHM at each position. Where `adapt` is False it stays as it starts."""
    iterations = np.full(len(x), MAX_ITERATIONS) * (True if adapt is None else adapt)
    start = np.column_stack([x, y, np.full(len(x), fwhm / FWHM_PER_SIGMA), frame.noise_at(x, y)])
    result = np.empty((len(x), len(dataclasses.fields(Candidates)) - 1))
    patch, flags = np.zeros((PATCH, PATCH), np.float32), np.zeros((PATCH, PATCH), np.uint8)
    _measure(frame, start, iterations, patch, flags, result)
    columns = list(result.T.copy())
    columns.append(frame.noise_at(columns[0], columns[1]).astype(np.float64))
    return Candidates(*columns)


def measure_given(frame: Frame, bounds: Box, positions: ArrayLike) -> tuple[NDArray[np.int64], Candidates]:
    """Measure the stars at or near a user's positions. Also return the rows that lie within bounds."""
    x, y = np.asarray(positions, np.float64).reshape(-1, 2).T
    rows = np.flatnonzero(
        (x >= bounds.x0 - 0.5) & (x < bounds.x1 - 0.5) & (y >= bounds.y0 - 0.5) & (y < bounds.y1 - 0.5)
    )
    x, y, fwhm = x[rows], y[rows], START_FWHM

    def holds(found: Candidates) -> Bools:
        drift = np.hypot(found.x - x, found.y - y)
        return (found.snr > MIN_SNR_TO_DRIFT) & (drift < max(MAX_DRIFT, fwhm / 2))

    # A first look gives the stars' own size, which holds a faint one better.
    first = measure(frame, x, y)
    if (held := holds(first)).any():
        sigma = float(median(first.fwhm, held)) / FWHM_PER_SIGMA
        fwhm = FWHM_PER_SIGMA * min(max(sigma, MIN_SIGMA), MAX_SIGMA)
    return rows, measure(frame, x, y, fwhm, adapt=holds(measure(frame, x, y, fwhm)))


def distinct(found: Candidates) -> Candidates:
    """Keep one of the windows that settled on the same source."""
    order = np.argsort(found.y, kind="stable")
    repeated = np.zeros(len(found), bool)
    _mark_repeats(found.x[order], found.y[order], found.fwhm[order], repeated)
    return found[np.sort(order[~repeated])]


@kernel(unroll=False)
def _mark_repeats(x: Doubles, y: Doubles, fwhm: Doubles, repeated: Bools) -> None:
    for i in range(len(x)):
        reach, j = fwhm[i] / 2, i + 1
        while j < len(x) and y[j] - y[i] < reach:
            if abs(x[j] - x[i]) < reach and 0.7 * fwhm[i] < fwhm[j] < 1.4 * fwhm[i]:
                repeated[j] = True
            j += 1


@kernel(unroll=False)
def _measure(
    frame: Frame,
    start: Doubles,
    iterations: NDArray[np.int64],
    patch: Singles,
    flags: NDArray[np.uint8],
    result: Doubles,
) -> None:
    """From rows of x, y, σ and noise, fill rows of the columns of `Candidates` but the last."""
    for k in range(len(start)):
        x, y, sigma, noise = start[k, 0], start[k, 1], start[k, 2], start[k, 3]
        following = start[min(k + 1, len(start) - 1)]
        x0 = y0 = size = 0
        flagged = False
        last = iterations[k] == 0
        for iteration in range(iterations[k] + 1):
            column, row, half = math.floor(x + 0.5), math.floor(y + 0.5), int(WINDOW_REACH * sigma + 1)
            if min(column - x0, row - y0) < half or max(column - x0, row - y0) + half >= size:
                reach = max(half + 2, LEAST_REACH)
                x0, y0, size = column - reach, row - reach, 2 * reach + 1
                box = Box(x0, x0 + size, y0, y0 + size)
                next_x, next_y = int(following[0]) - reach, int(following[1]) - reach
                flagged = cut_light(frame, box, next_x, next_y, patch, flags)
            window = sigma * sigma
            light, dx, dy, xx, yy, xy = window_moments(
                patch, x - x0, y - y0, window, window, 0.0, WINDOW_REACH
            )
            if last or not light > 0:
                break
            u, v, growth, _ = round_step(dx / sigma, dy / sigma, (xx + yy) / (2 * window))
            x, y, previous = x + u * sigma, y + v * sigma, sigma
            sigma = min(max(sigma * growth, MIN_SIGMA), MAX_SIGMA)
            tolerance = max(TOLERANCE, NOISE_TOLERANCE * noise * math.sqrt(math.pi) * previous / light)
            settled = max(abs(sigma / previous - 1), length(u, v)) < tolerance
            last = settled or sigma == previous == MAX_SIGMA or iteration + 1 == iterations[k]

        width = minor = sigma
        e1 = e2 = 0.0
        if iterations[k] and light > 0:
            mean, split = (xx + yy) / 2, length((xx - yy) / 2, xy)
            width, minor = _unwindowed(mean, sigma), _unwindowed(mean - split, sigma)
            scale = ((1 + (width / sigma) ** 2) / width) ** 2
            e1, e2 = scale * (xx - yy) / 2, scale * xy
        out = result[k]
        out[0], out[1], out[2], out[3] = x, y, FWHM_PER_SIGMA * width, FWHM_PER_SIGMA * minor
        out[4], out[5], out[6] = e1, e2, light * (1 + (width / sigma) ** 2)
        out[7], out[8], out[9], out[10], out[11] = _core(patch, flags, flagged, x - x0, y - y0, sigma)


@inner
def _unwindowed(variance: float, sigma: float) -> float:
    """The σ of the Gaussian that shows this variance under the window."""
    shown = min(max(variance / (sigma * sigma), 0.1), 0.6)
    return sigma * math.sqrt(shown / (1 - shown))


@inner
def _core(
    patch: Singles, flags: NDArray[np.uint8], flagged: bool, x: float, y: float, sigma: float
) -> tuple[float, float, float, float, float]:
    """The `peak`, `shoulder`, `middle`, `flat_top` and `core_flags` of `Candidates`."""
    column, row, half = math.floor(x + 0.5), math.floor(y + 0.5), int(CORE_REACH * sigma + 0.5)
    middle, found, peaks, flat = patch[row, column], 0, spread(-math.inf), spread(0)
    places = spread(0)  # of each lane's peak in the patch
    for j in range(-half, half + 1):
        for i in range(-half, half + 1, LANES):
            at, u = (row + j) * PATCH + column + i, counting() + i
            values = load(patch, at)
            higher = (u * u <= half * (half + 1) - j * j) & (values > peaks)
            peaks, places = where(higher, values, peaks), where(higher, counting() + at, places)
            flat += where((u <= half) & (abs(values - middle) < np.float32(0.1) * middle), 1, 0)
        reach = int(math.sqrt(half * (half + 1) - j * j)) if flagged else -1
        for i in range(column - reach, column + reach + 1):
            found |= flags[row + j, i]
    peak, top_j, top_i = highest(peaks), row, column
    if peak > middle:  # of equal pixels, the first
        top_j, top_i = divmod(int(-highest(where(peaks == peak, -places, -math.inf))), PATCH)
    along_x = patch[top_j, top_i - 1] + patch[top_j, top_i + 1]
    along_y = patch[top_j - 1, top_i] + patch[top_j + 1, top_i]
    shoulder = min(along_x, along_y) / (2 * peak) if peak > 0 else 1.0
    return float(peak), float(shoulder), float(middle), float(total(flat)), float(found & ~OUTSIDE)
