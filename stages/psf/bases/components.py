"""The principal components of the stars: the few images in which a PSF really varies.

Those of the raw stamps would be mostly noise. So the stamps are first summed along the trends that a
PSF can follow, and cleaned, which finds components several times fainter.
"""

from collections.abc import Sequence

import numpy as np

from fpfpipe.stages.numerics.arrays import Floats
from fpfpipe.stages.psf.bases.deviations import Deviations
from fpfpipe.stages.psf.denoise import Noise, denoise
from fpfpipe.stages.psf.expansion import Layer
from fpfpipe.stages.psf.interpolators.base import Interpolator
from fpfpipe.stages.psf.resample import grid_axis
from fpfpipe.stages.psf.selection import interpolate

FEWEST_STARS = 20  # with fewer, one star's faint neighbour passes for a component
NOISE_EXAMPLES = 24
SIGNIFICANT_TREND = 2.5  # σ; the images of the other trends would only dilute the search
ROUNDING = 1e-5  # of the stars' power in a pixel; less cannot be told from what the trends take
WEAKEST = 15.0  # χ² of a component that has been cleaned; noise leaves less


def principal_components(deviations: Deviations, among: Sequence[Interpolator]) -> tuple[Layer, ...]:
    """Find the components that stand above the noise, and interpolate each one's amplitude."""
    n, size = deviations.images.shape[:2]
    if n < FEWEST_STARS:
        return ()
    images = np.float32(_levelling(deviations)) @ deviations.trend_images[1:]  # the first is the mean
    images = images.reshape(-1, size, size)
    whole, followed = (
        np.einsum("ip,ip->p", each, each) for each in (deviations.weighted, deviations.trend_images)
    )
    variance = np.maximum(whole - followed, ROUNDING * whole).astype(float) / (n - 1 - len(images))
    variance = np.maximum(variance, 1e-6 * variance.max() + np.finfo(np.float32).tiny).reshape(size, size)
    images = images[_excess_power(images**2 / variance) > SIGNIFICANT_TREND]
    if not len(images):
        return ()

    noise = Noise.like(_noise_examples(deviations).reshape(-1, size, size))
    whitened = (denoise(images, noise) / np.sqrt(variance)).reshape(len(images), -1)
    power, mixes = np.linalg.eigh(whitened @ whitened.T)
    cleaned = (denoise(image[None], noise)[0] for image in np.tensordot(mixes.T[power > WEAKEST], images, 1))
    components = np.array([image for image in cleaned if np.sum(image**2 / variance) > WEAKEST][::-1])
    if not len(components):
        return ()

    flat = components.reshape(len(components), -1)
    weighted = flat / variance.ravel()
    projector = np.linalg.pinv(weighted @ flat.T) @ weighted
    amplitudes = deviations.images.reshape(n, -1) @ np.float32(projector.T)
    return interpolate(deviations.sites, amplitudes, among).layers(components)


def _levelling(deviations: Deviations) -> Floats:
    """(t − 1, t − 1): shrinks any mix of the trends' images whose noise is above that of what they leave.

    Where the stars scatter, a faint one counts nearly as much as a bright one. If it stands alone, some mix
    of the trends follows it alone, and its noise would pass for a component.
    """
    stamps, trends = deviations.weighted.reshape(deviations.images.shape), deviations.trends[:, 1:]
    rims = stamps[:, [0, 1, -2, -1]].reshape(len(stamps), -1)
    noise = np.vecdot(rims, rims).astype(float) / rims.shape[1]
    power, mixes = np.linalg.eigh(trends.T * noise @ trends)
    usual = np.average(noise, weights=(1 - deviations.leverage) ** 2) + np.finfo(float).tiny
    return mixes / np.sqrt(np.maximum(power / usual, 1)) @ mixes.T


def _excess_power(chi2: Floats) -> Floats:
    """By how many σ the middle of each image, given as its pixels' χ², holds more than noise."""
    size = chi2.shape[-1]
    bell = np.exp(-0.5 * (grid_axis(size) / (size / 8)) ** 2)  # a stamp is some eight FWHM wide
    window = np.outer(bell, bell)
    return np.tensordot(chi2 - 1, window, 2) / np.sqrt(2 * np.sum(window**2))


def _noise_examples(deviations: Deviations) -> Floats:
    """What a trend's image would be without the trend: the stars' leftovers, summed with random signs.

    Unlike a variance, these know of errors in the sky, of faint neighbours and of resampled pixels.
    """
    leverage = deviations.leverage
    signs = np.random.default_rng(0).choice([-1, 1], (NOISE_EXAMPLES, len(leverage)))
    mixes = (signs * np.sqrt(leverage / leverage.sum() / (1 - leverage))).astype(np.float32)
    return (mixes - mixes @ deviations.trends @ deviations.trends.T) @ deviations.weighted
