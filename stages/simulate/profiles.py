"""Draw stars and galaxies from their Fourier transforms.

A profile is a Moffat (the atmosphere) times an optical transfer function (the telescope) times a sinc (the
pixel). The product is summed at the pixel centres out to where it vanishes, past the Nyquist frequency if
need be, so an undersampled star is aliased as a real one is.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.fft
import scipy.special
from numpy.typing import NDArray

from fpfpipe.stages.numerics.arrays import Columns, Floats

Pairs = NDArray[np.complexfloating]

TABLE_STEP = 1 / 512  # in k × the Moffat's radius; interpolating in the table is then good to 1e-6
TABLE_END = 40.0
NEGLIGIBLE = 1e-5  # modes below this share of the flux are left out
MODES_AT_ONCE = 200_000  # keeps the work arrays in the cache


@dataclass(frozen=True)
class Psfs:
    """The PSF at n positions. Complex numbers hold pairs: x + iy for coma, g1 + i g2 for shear."""

    fwhm: Floats  # of the Moffat alone, in pixels
    shear: Pairs  # of the Moffat; keeps its area
    coma: Pairs  # Zernike coma, in waves rms; the tail points along it
    beta: float
    diffraction: float  # λ/D of a clear round pupil, in pixels; 0 for no optics
    window: int  # a star's centroid is its first moment in a stamp this wide

    def __getitem__(self, rows: Any) -> Self:
        return dataclasses.replace(self, fwhm=self.fwhm[rows], shear=self.shear[rows], coma=self.coma[rows])

    @property
    def radius(self) -> Floats:
        """r_d in (1 + r² / r_d²)^−β."""
        return self.fwhm / (2 * math.sqrt(2 ** (1 / self.beta) - 1))


@dataclass(frozen=True)
class Disks(Columns):
    """Exponential galaxies."""

    scale: Floats  # the e-folding length, in pixels
    shear: Pairs


def draw_profiles(psfs: Psfs, dx: Floats, dy: Floats, size: int, disks: Disks | None = None) -> Floats:
    """Stamps (n, size, size) of unit total flux, with centroids (dx, dy) from pixel (size // 2, size // 2).

    The wings reach beyond the stamp, so it sums to a little under one.
    """
    stamps = np.empty((len(dx), size, size))
    if not len(dx):
        return stamps
    # A sum over discrete modes repeats; at twice the stamp's width the next copy's wings are negligible.
    step = math.pi / max(size, psfs.window)
    half = math.ceil(_band_limit(psfs) / step)
    ky, kx = step * np.arange(-half, half + 1), step * np.arange(half + 1)
    batch = max(1, MODES_AT_ONCE // (ky.size * kx.size))
    for start in range(0, len(dx), batch):
        rows = slice(start, start + batch)
        spectra = _moffat(psfs[rows], kx, ky).astype(np.complex64)
        if psfs.diffraction:
            spectra *= _optics(psfs[rows], step, half)
        if disks is not None:
            spectra *= (1 + _sheared_k2(kx, ky, disks.scale[rows], disks.shear[rows])) ** -1.5
        # The modes with kx < 0 are the conjugates of those with kx > 0.
        spectra *= (np.where(kx > 0, 2, 1) * (step / (2 * math.pi)) ** 2).astype(np.float32)
        _move_centroids(spectra, kx, ky, dx[rows], dy[rows], psfs.window)
        stamps[rows] = (_pixels(ky, size) @ spectra @ _pixels(kx, size).T).real
    return stamps


def _band_limit(psfs: Psfs) -> float:
    """The |k| beyond which every one of the PSFs is negligible."""
    reach = TABLE_STEP * np.count_nonzero(_moffat_table(psfs.beta) > NEGLIGIBLE)
    g = np.abs(psfs.shear)
    limit = reach / np.min(psfs.radius * np.sqrt((1 - g) / (1 + g)))
    return min(limit, 2 * math.pi / psfs.diffraction) if psfs.diffraction else limit


@functools.lru_cache
def _moffat_table(beta: float) -> NDArray[np.float32]:
    """The transform of a Moffat of unit radius, 2 (k/2)^ν K_ν(k) / Γ(ν) with ν = β − 1."""
    k, nu = np.arange(TABLE_STEP, TABLE_END, TABLE_STEP), beta - 1
    return np.array([1, *(2 * (k / 2) ** nu * scipy.special.kv(nu, k) / math.gamma(nu)), 0, 0], np.float32)


def _moffat(psfs: Psfs, kx: Floats, ky: Floats) -> NDArray[np.float32]:
    table = _moffat_table(psfs.beta)
    steps = np.minimum(np.sqrt(_sheared_k2(kx, ky, psfs.radius / TABLE_STEP, psfs.shear)), len(table) - 2)
    below = np.floor(steps)
    index = below.astype(np.intp)
    return table.take(index) + (steps - below) * np.diff(table).take(index)


def _sheared_k2(kx: Floats, ky: Floats, scale: Floats, shear: Pairs) -> NDArray[np.float32]:
    """|k|² as a round profile of unit size sees it, once scaled and sheared: (n, ky, kx)."""
    norm = scale / np.sqrt(1 - np.abs(shear) ** 2)
    xx, xy, yy = (_per_star(norm * term) for term in (1 + shear.real, shear.imag, 1 - shear.real))
    u, v = kx.astype(np.float32), ky.astype(np.float32)[:, None]
    return (xx * u + xy * v) ** 2 + (xy * u + yy * v) ** 2


def _optics(psfs: Psfs, step: float, half: int) -> NDArray[np.complex64]:
    """The optical transfer function: the autocorrelation of the pupil, whose phase is the coma."""
    radius = math.pi / float(psfs.diffraction) / step  # of the pupil, in modes
    u = np.arange(-math.ceil(radius), math.ceil(radius) + 1, dtype=np.float32) / radius
    r = np.hypot(u, u[:, None])
    pupil = np.clip(radius * (1 - r) + 0.5, 0, 1)  # the share of each cell that is open
    cx, cy = _per_star(psfs.coma.real), _per_star(psfs.coma.imag)
    phase = 2 * math.pi * math.sqrt(8) * (3 * r**2 - 2) * (cx * u + cy * u[:, None])
    width = scipy.fft.next_fast_len(max(u.size, half + 1) + half, real=True)
    amplitude = scipy.fft.fft2(pupil * (np.cos(phase) + 1j * np.sin(phase)), s=(width, width))
    transfer = scipy.fft.rfft2(amplitude.real**2 + amplitude.imag**2)
    return transfer[:, np.arange(-half, half + 1), : half + 1] / transfer[:, :1, :1].real


def _per_star(values: Floats) -> NDArray[np.float32]:
    """Ready to multiply arrays of (n, ky, kx), which single precision makes twice as fast."""
    return values.astype(np.float32)[:, None, None]


def _pixels(k: Floats, size: int) -> NDArray[np.complex64]:
    """The mean of each wave over each pixel of one axis: (size, k)."""
    waves = np.exp(1j * np.outer(np.arange(size) - size // 2, k))
    return (waves * np.sinc(k / (2 * math.pi))).astype(np.complex64)


def _move_centroids(
    spectra: NDArray[np.complex64], kx: Floats, ky: Floats, dx: Floats, dy: Floats, window: int
) -> None:
    """Shift each profile, in place, until its first moment in the window is (dx, dy)."""
    powers = np.vander(np.arange(window) - window // 2, 2, increasing=True).T.astype(np.float32)
    along_x, along_y = powers @ _pixels(kx, window), powers @ _pixels(ky, window)
    x, y = dx, dy
    for _ in range(4):  # the wings that cross the window's edge leave about 2% of each step undone
        ramp_x, ramp_y = _ramp(x, kx), _ramp(y, ky)
        moments = ((along_y * ramp_y) @ spectra @ (along_x * ramp_x).mT).real
        x, y = x + dx - moments[:, 0, 1] / moments[:, 0, 0], y + dy - moments[:, 1, 0] / moments[:, 0, 0]
    spectra *= ramp_x
    spectra *= ramp_y.mT


def _ramp(shift: Floats, k: Floats) -> NDArray[np.complex64]:
    """The phases that move each of n profiles along one axis: (n, 1, k)."""
    return np.exp(-1j * np.outer(shift, k)).astype(np.complex64)[:, None]


def first_moments(stamps: NDArray[np.floating]) -> tuple[Floats, Floats]:
    """(x, y) of noise-free stamps, in stamp pixels: the definition of the centroid."""
    columns, rows = stamps.sum(axis=-2, dtype=float), stamps.sum(axis=-1, dtype=float)
    flux = rows.sum(axis=-1)
    return columns @ np.arange(columns.shape[-1]) / flux, rows @ np.arange(rows.shape[-1]) / flux
