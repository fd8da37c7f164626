"""The gain, from the photon noise on the brightest stars.

A fourth difference along both axes removes a star and leaves its noise, whose variance is that of the sky
plus I / gain. What leaks through of the star itself, and of errors in the flat field, goes as I², and is
fitted beside it.
"""

import math

import numpy as np

from fpfpipe.stages.extract.cutouts import Cutouts
from fpfpipe.stages.numerics.arrays import Bools, Singles
from fpfpipe.stages.numerics.filters import banded
from fpfpipe.stages.numerics.robust import median

MAX_STARS = 64
MIN_FWHM = 2.8  # pixels; a sharper star passes through the differences
REACH = 2.5  # in FWHM: the part of each stamp that is used
ORDER = 4
_TAPS = np.array([(-1) ** k * math.comb(ORDER, k) for k in range(ORDER + 1)], np.float32)
# The sum of the squared correlations between the differences: the pixels to one independent value.
PIXELS_PER_SAMPLE = (math.comb(4 * ORDER, 2 * ORDER) / math.comb(2 * ORDER, ORDER) ** 2) ** 2
MIN_SAMPLES = 100
OUTLIER = 16.0  # times the expected square
ROUNDING = 1e-6  # of float32's sums; it keeps the fit defined where two of its terms are alike
MAX_ERROR = 0.3  # a gain known less well than this is unknown
# The header is believed unless it is off by this factor, and by this many standard errors more.
TOLERANCE, SIGNIFICANCE = 1.3, 4.0


def find_gain(cutouts: Cutouts, psf_star: Bools, fwhm: float, claimed: float, of_sky: float) -> float:
    """The first that the stars allow of the header's gain, the sky's and their own; or NaN.

    `of_sky` is the sky's level over its variance: precise, unless a bias was left in or the sky taken out.
    """
    claimed = claimed if claimed > 0 else math.nan
    if not (psf_star.any() and fwhm >= MIN_FWHM):
        return claimed
    inverse, error = _inverse_gain(cutouts, psf_star, fwhm)
    low, high = 1 / (claimed * TOLERANCE), TOLERANCE / claimed
    if low - SIGNIFICANCE * error <= inverse <= high + SIGNIFICANCE * error:
        return claimed
    if of_sky > 0 and abs(inverse - 1 / of_sky) < 2 * error < 1 / of_sky:
        return of_sky
    return 1 / inverse if error < MAX_ERROR * inverse else math.nan


def _inverse_gain(cutouts: Cutouts, psf_star: Bools, fwhm: float) -> tuple[float, float]:
    """1 / gain and its standard error."""
    stars = cutouts.stars
    rows = stars.brightest(psf_star)[:MAX_STARS]
    unit = float(median(stars.sigma[rows]))
    margin = max(cutouts.size // 2 - round(REACH * fwhm) - ORDER // 2, 0)
    part = rows, slice(margin, cutouts.size - margin), slice(margin, cutouts.size - margin)
    masked = cutouts.mask[part] != 0
    images = np.where(masked, np.float32(0), cutouts.image[part] / np.float32(unit))
    # The weights are those with which the pixels enter a difference's variance.
    weights = _TAPS**2 / np.sum(_TAPS**2)
    hidden, light, light2 = _filter(np.array([masked, images, images**2], np.float32), weights)
    good = hidden == 0
    squares = (_filter(images, _TAPS)[good] / np.sum(_TAPS**2)) ** 2
    sky = np.repeat((stars.sigma[rows] / unit) ** 2, good.sum(axis=(1, 2)))
    design = np.array([sky, light[good], light2[good]], np.float32)
    if len(squares) < MIN_SAMPLES:
        return 0.0, math.inf

    fitted = np.array([1.0, 1.0, 0.01])  # generous, so that the first clip takes no signal
    for _ in range(4):
        expected = np.maximum(np.float32(fitted.clip(0)) @ design, np.float32(fitted[0]) * design[0])
        ratios = squares / expected
        scaled = design * ((ratios < OUTLIER) / expected)
        normal = np.vecdot(scaled[:, None], scaled).astype(float)
        covariance = np.linalg.inv(normal + np.diag(ROUNDING * normal.diagonal() + 1e-30))
        previous, fitted = fitted, covariance @ (scaled @ np.minimum(ratios, OUTLIER))
        if not fitted[0] > 0:
            return 0.0, math.inf
        if np.all((fitted - previous) ** 2 < covariance.diagonal()):  # a step of a fifth of its error
            break
    # Resampling damps the finest noise of sky and stars alike, so only their ratio is used.
    scale = float(unit / fitted[0])
    return scale * float(fitted[1]), scale * math.sqrt(2 * PIXELS_PER_SAMPLE * abs(covariance[1, 1]))


def _filter(images: Singles, taps: Singles) -> Singles:
    """Along both axes, where all the taps fall within the images."""
    band = banded(taps, images.shape[-1])[ORDER // 2 : -ORDER // 2]
    return band @ np.tensordot(images, band.T, 1)
