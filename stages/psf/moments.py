"""The size and shape of stamps, as adaptive moments of the second and the fourth order."""

import math

import numpy as np

from fpfpipe.stages.jit import kernel
from fpfpipe.stages.numerics.arrays import Doubles, Floats, Singles
from fpfpipe.stages.numerics.gaussian import FWHM_PER_SIGMA, fit_gaussians
from fpfpipe.stages.psf.resample import UNDERSAMPLED, refine

REACH = 5.5  # σ; beyond it the weight, times the fourth power of the distance, is under 3e-4


def size_and_shape(stamps: Floats, fwhm: float) -> tuple[Floats, Floats, Floats]:
    """T = Ixx + Iyy in px², e1 = (Ixx − Iyy) / T and e2 = 2 Ixy / T, or NaN where no Gaussian matches.

    The search starts from a round star of this `fwhm` on pixel (size // 2, size // 2).
    """
    _, fits, fine = _fit(stamps, fwhm)
    return _second(fits, fine)


def second_and_fourth(stamps: Floats, fwhm: float) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats]:
    """T, e1 and e2, then T4 in px², e41 and e42, as Piff defines them.

    With z = x + iy from the centre, and means under the matched Gaussian's weight, T4 = ⟨|z|⁴⟩ / ⟨|z|²⟩ and
    e41 + i e42 = ⟨|z|² z²⟩ / ⟨|z|²⟩² − 3 e. A round Gaussian has T4 = T, and any Gaussian has e4 = 0.
    """
    stamps, fits, fine = _fit(stamps, fwhm)
    sums = np.full((len(stamps), 5), np.nan)
    _fourth_sums(stamps, np.ascontiguousarray(fits.T), sums)
    (t, e1, e2), (square, fourth, along_axes, along_diagonal) = _second(fits, fine), sums.T[1:] / sums.T[0]
    return (
        t,
        e1,
        e2,
        fourth / square / fine**2,
        along_axes / square**2 - 3 * e1,
        along_diagonal / square**2 - 3 * e2,
    )


def log_size_and_shear(image: Floats, fwhm: float, oversampling: int) -> Floats:
    """Of an image on a model's grid, with the size in pixels. A dilation or a shear adds to them."""
    middle = np.full(1, len(image) // oversampling // 2 * oversampling, float)
    fits = fit_gaussians(image[None], middle, middle, oversampling * fwhm / FWHM_PER_SIGMA)
    (t,), (e1,), (e2,) = _second(fits, oversampling)
    root = np.sqrt(1 - e1**2 - e2**2)
    return np.array([np.log(t * root / 2) / 2, e1 / (1 + root), e2 / (1 + root)])


def _fit(stamps: Floats, fwhm: float) -> tuple[Singles, Doubles, int]:
    fine = 2 if fwhm < UNDERSAMPLED else 1  # or the Gaussian may shrink onto one pixel
    middle = np.full(len(stamps), stamps.shape[-1] // 2 * fine, float)
    refined = np.require(refine(stamps, fine), np.float32, ["C", "W"])
    return refined, fit_gaussians(refined, middle, middle, fine * fwhm / FWHM_PER_SIGMA), fine


def _second(fits: Doubles, fine: int) -> tuple[Floats, Floats, Floats]:
    xx, yy, xy = fits[3:] / fine**2
    return xx + yy, (xx - yy) / (xx + yy), 2 * xy / (xx + yy)


@kernel()
def _fourth_sums(stamps: Singles, fits: Doubles, sums: Doubles) -> None:
    """Σ w I times 1, r², r⁴, r² (x² − y²) and 2 r² x y."""
    size = stamps.shape[1]
    for star in range(len(stamps)):
        x, y, xx, yy, xy = fits[star, 1], fits[star, 2], fits[star, 3], fits[star, 4], fits[star, 5]
        if math.isnan(x):
            continue
        slope, width2 = xy / yy, xx - xy * xy / yy  # along a row the weight is a Gaussian about x + slope dy
        decay, reach = math.exp(-1 / width2), REACH * math.sqrt(yy)
        total = square = fourth = along_axes = along_diagonal = 0.0
        for row in range(max(math.ceil(y - reach), 0), min(math.floor(y + reach) + 1, size)):
            dy = row - y
            middle, half = x + slope * dy, math.sqrt(max(REACH**2 - dy * dy / yy, 0.0) * width2)
            first = max(math.ceil(middle - half), 0)
            # Two products a pixel in place of an exponential.
            weight = math.exp(-0.5 * (dy * dy / yy + (first - middle) ** 2 / width2))
            ratio = math.exp(-(first - middle + 0.5) / width2)
            for column in range(first, min(math.floor(middle + half) + 1, size)):
                dx, light = column - x, weight * stamps[star, row, column]
                r2 = dx * dx + dy * dy
                total, square, fourth = total + light, square + light * r2, fourth + light * r2 * r2
                along_axes += light * r2 * (dx * dx - dy * dy)
                along_diagonal += 2 * light * r2 * dx * dy
                weight *= ratio
                ratio *= decay
        sums[star, 0], sums[star, 1], sums[star, 2] = total, square, fourth
        sums[star, 3], sums[star, 4] = along_axes, along_diagonal
