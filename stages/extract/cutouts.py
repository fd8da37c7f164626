"""Cut the stamps, level them, and mark the pixels that are bad in themselves."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.extract.frame import BAD, OUTSIDE, SATURATED, Frame, cut_squares, nearest_pixel
from fpfpipe.stages.extract.measure import Candidates
from fpfpipe.stages.extract.settings import MAX_STAMP_SIZE
from fpfpipe.stages.jit import kernel
from fpfpipe.stages.numerics.arrays import Bools, Doubles, Singles, stamp_radii
from fpfpipe.stages.numerics.robust import MEDIAN_ERROR, median, scatter

DEFAULT_SIZE = 32
FWHM_PER_STAMP = 6.0  # holds 99% of a Moffat profile with β = 3
COLD = 6.0  # a pixel this many σ below the sky is dead
NOISY = 4.0  # a pixel with this many times the sky's variance, photon noise aside, is not worth having
# A pedestal is measured on between this many stars, and removed when it is this many times its error.
MIN_PEDESTAL_STARS, PEDESTAL_STARS, PEDESTAL_SIGNIFICANCE = 15, 100, 4.0


@dataclass(frozen=True)
class Cutouts:
    """Stamps in the making: the steps that follow add to the masks."""

    stars: Candidates
    image: Singles
    mask: NDArray[np.uint8]
    x0: NDArray[np.int64]
    y0: NDArray[np.int64]

    @property
    def size(self) -> int:
        return self.image.shape[-1]

    @property
    def offsets(self) -> Doubles:
        """Each star's x and y from pixel (size // 2, size // 2)."""
        return np.column_stack([self.stars.x - self.x0, self.stars.y - self.y0]) - self.size // 2


def stamp_size(fwhm: float) -> int:
    """The size that suits the seeing: a multiple of 8."""
    wanted = 8 * math.ceil(FWHM_PER_STAMP * fwhm / 8) if math.isfinite(fwhm) else 0
    return min(max(wanted, DEFAULT_SIZE), MAX_STAMP_SIZE)


def cut_stamps(frame: Frame, stars: Candidates, size: int, planes: Doubles, saturation: float) -> Cutouts:
    """`planes` is the local sky."""
    x0, y0 = nearest_pixel(stars.x) - size // 2, nearest_pixel(stars.y) - size // 2
    limits = np.column_stack([-COLD * stars.sigma, saturation - frame.sky_at(stars.x, stars.y)])
    image, mask = cut_squares(frame, x0, y0, size)
    v, u = np.indices((size, size), np.float32).reshape(2, -1) - size // 2
    flat = len(stars), size * size
    _level_and_mark(
        image.reshape(flat), mask.reshape(flat), u, v, planes.astype(np.float32), limits.astype(np.float32)
    )
    return Cutouts(stars, image, mask, x0, y0)


@kernel(unroll=False)
def _level_and_mark(
    images: Singles,
    masks: NDArray[np.uint8],
    u: Singles,
    v: Singles,
    planes: Singles,
    limits: Singles,
) -> None:
    """Take each stamp's plane off its pixels with data, and mask the ones beyond its limits."""
    for k in range(len(images)):
        image, mask, cold, full = images[k], masks[k], limits[k, 0], limits[k, 1]
        level, x_slope, y_slope = planes[k, 0], planes[k, 1], planes[k, 2]
        for i in range(len(image)):
            missing = (image[i] == 0) & (mask[i] & (BAD | OUTSIDE) != 0)
            value = np.float32(0) if missing else image[i] - (level + x_slope * u[i] + y_slope * v[i])
            mask[i] |= (SATURATED if image[i] >= full else 0) | (BAD if value < cold else 0)
            image[i] = value


def remove_pedestal(cutouts: Cutouts, psf_star: Bools, profile: Singles) -> None:
    """Bring the unmasked sky of the stamps to 0, where the faintest stars show that it is not.

    In a crowd the ring of the local sky holds faint sources that a stamp's mask takes out.
    """
    stars, rows = cutouts.stars, cutouts.stars.brightest(psf_star)
    rows = rows[len(rows) // 2 :][-PEDESTAL_STARS:]
    rim = stamp_radii(cutouts.size) > cutouts.size / 3
    good = ((cutouts.mask[rows] == 0) & rim).reshape(len(rows), -1).astype(np.float32)
    excess = np.vecdot(good, cutouts.image[rows].reshape(good.shape)) - stars.flux[rows] * (
        good @ profile.ravel()
    )
    levels = excess / np.maximum(good.sum(axis=1), 1) / stars.sigma[rows]
    level = median(levels)
    error = MEDIAN_ERROR * scatter(levels - level) / math.sqrt(max(len(rows), 1))
    if len(rows) >= MIN_PEDESTAL_STARS and abs(level) > PEDESTAL_SIGNIFICANCE * error:
        pedestal = (level * stars.sigma).astype(np.float32)[:, None, None]
        np.subtract(cutouts.image, pedestal, out=cutouts.image, where=cutouts.image != 0)  # 0 is no data


def apply_variance(cutouts: Cutouts, variance: Singles) -> Cutouts:
    """Mask the pixels that the variance plane calls noisy, and take each star's noise from it.

    The plane resolves what the mesh cannot, such as the seams of a stack, and the mesh gives it its scale.
    """
    steps = np.arange(cutouts.size)
    rows = (cutouts.y0[:, None] + steps).clip(0, variance.shape[0] - 1)
    columns = (cutouts.x0[:, None] + steps).clip(0, variance.shape[1] - 1)
    stamps = variance[rows[:, :, None], columns[:, None, :]]
    stamps[cutouts.mask != 0] = np.nan
    rim = np.concatenate([stamps[:, 0], stamps[:, -1], stamps[:, :, 0], stamps[:, :, -1]], axis=1)
    sky = median(rim).astype(np.float64)
    measured = cutouts.stars.sigma
    sigma = np.sqrt(sky * median(measured**2 / sky))
    sigma = np.where(np.isfinite(sigma), sigma, measured)
    # The sky's noise is at least an electron, so light I adds at most I / σ times the sky's variance.
    photons = np.maximum(cutouts.image, 0) / sigma[:, None, None].astype(np.float32)
    cutouts.mask[stamps / sky[:, None, None].astype(np.float32) > NOISY + photons] |= BAD
    return replace(cutouts, stars=replace(cutouts.stars, sigma=sigma))
