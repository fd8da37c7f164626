"""A rough PSF for the whole CCD, and how far a star's own light may exceed it.

It serves only to tell a star's light from another source's, so it must cover the coma and spikes of every
star more than it must fit any.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.extract.cutouts import Cutouts
from fpfpipe.stages.extract.measure import Candidates
from fpfpipe.stages.numerics.arrays import Bools, Doubles, Floats, Singles, stamp_radii
from fpfpipe.stages.numerics.filters import banded
from fpfpipe.stages.numerics.gaussian import FWHM_PER_SIGMA
from fpfpipe.stages.numerics.polynomial import polynomial_terms
from fpfpipe.stages.numerics.robust import MAD_TO_SIGMA, MEDIAN_ERROR, median
from fpfpipe.stages.numerics.stacks import median_stamp, rescaled

MAX_STARS = 64  # the brightest
MIN_STARS = 8  # with fewer, a median does not remove their neighbours
# The allowance is this share of the profile, or this many times the stars' scatter about it.
SHARE, SCATTERS = 0.2, 4.0
ROUND_SHARE = 3.0  # of a round profile, which knows nothing of coma
SIGNIFICANCE = 3.0  # of the stack's departure from a round profile
ONE_SIGMA_BELOW = 0.1587  # the share of a Gaussian
# Where the stars' log size and shear are further than this from the typical, as in a corner of fast optics,
# their wings outgrow any multiple of the scatter: aberrations add light as their square.
USUAL_DEPARTURE = 0.06
MOST_WIDENING = 10.0
STARS_FOR_TREND = 20  # over the CCD, a quadratic


class Template(NamedTuple):
    """Per unit of a candidate's flux, centred on pixel (size // 2, size // 2)."""

    profile: Singles
    allowance: Singles  # for the smoothed excess over the profile
    smoothing: Singles  # the taps of that smoothing, along each axis
    noise: float  # what it leaves of a pixel's noise
    widening: Doubles  # of the allowance, for each star: 1, or more where the PSF is far from the typical


def build_template(cutouts: Cutouts, psf_star: Bools, fwhm: float) -> Template:
    sigma = max(0.8 * fwhm / FWHM_PER_SIGMA, 0.8)
    taps = np.exp(-0.5 * (np.arange(-round(2 * sigma), round(2 * sigma) + 1) / sigma) ** 2)
    smoothing = (taps / taps.sum()).astype(np.float32)

    stars = cutouts.stars
    rows = stars.brightest(psf_star)[:MAX_STARS]
    images = rescaled(cutouts.image, cutouts.mask[rows] == 0, 1 / stars.flux[rows], rows=rows)
    aligned = _filter(images, *cubic_taps(-cutouts.offsets[rows].T))
    smoothed = _smooth(aligned, smoothing)

    stack = median_stamp(aligned)
    profile = _round_profile(stack, fwhm)
    typical, rounded = _smooth(np.stack([stack, profile]), smoothing)
    rim = rounded <= median(rounded.ravel())
    if len(rows) >= MIN_STARS:
        spread = (
            np.sqrt(_smooth(median_stamp(abs(smoothed - typical))[None] ** 2, smoothing)[0]) * MAD_TO_SIGMA
        )
        noise = median(spread[rim])
        unseen = SIGNIFICANCE * MEDIAN_ERROR * noise / np.sqrt(len(rows))
        # The stack is used only where it is known to depart from roundness, since its noise, scaled up to the
        # brightest star, would hide that star's neighbours.
        profile = np.where(abs(typical - rounded) > unseen, stack, profile)
        own = typical
        varying = SCATTERS * np.sqrt(np.maximum(spread**2 - (1.5 * noise) ** 2, 0))
        hidden = np.minimum(ROUND_SHARE * rounded, unseen)  # a departure that only the brightest star shows
        allowance = np.max([SHARE * typical - unseen, varying, hidden], axis=0)
    else:
        # What every star shows is their own. A lone star is compared with itself turned round, as its
        # spikes are symmetric and its neighbours are not.
        turned = np.roll(smoothed[0, ::-1, ::-1], 1 - cutouts.size % 2, axis=(0, 1))
        shared = smoothed.min(axis=0) if len(rows) > 1 else np.minimum(smoothed[0], turned)
        own, allowance = rounded, np.maximum(ROUND_SHARE * rounded, 1.5 * shared)

    # Resampling correlates the noise, and then smoothing removes less of it. Sources spare the lower side.
    brightness = (stars.flux / stars.sigma)[rows, None].astype(np.float32)
    excess = ((smoothed - own).reshape(len(rows), -1).compress(rim.ravel(), axis=1) * brightness).ravel()
    low, middle = (np.partition(excess, k)[k] for k in (int(ONE_SIGMA_BELOW * excess.size), excess.size // 2))
    left = max(float(np.sum(smoothing**2)), float(middle - low))
    widening = _widening(stars, psf_star)
    return Template(profile.astype(np.float32), allowance.astype(np.float32), smoothing, left, widening)


def _widening(stars: Candidates, psf_star: Bools) -> Doubles:
    """From the size and shape of the stars round each, so that no blend widens its own allowance."""
    if np.count_nonzero(psf_star) < STARS_FOR_TREND:
        return np.ones(len(stars))
    u, v = (2 * (each - each.min()) / max(np.ptp(each), 1) - 1 for each in (stars.x, stars.y))
    terms = polynomial_terms(u, v, 2).T
    root = 1 / np.hypot(stars.size_error, USUAL_DEPARTURE / 4)[psf_star, None]
    values = np.column_stack([np.log(stars.fwhm), stars.e1 / 2, stars.e2 / 2])[psf_star]
    trend = terms @ np.linalg.lstsq(root * terms[psf_star], root * values)[0]
    departure = np.linalg.norm(trend - median(trend[psf_star], axis=0), axis=1)
    return np.clip((departure / USUAL_DEPARTURE) ** 2, 1, MOST_WIDENING)


def _round_profile(stack: Floats, fwhm: float) -> Floats:
    radius, (radii, pixels) = stamp_radii(len(stack)), _rings(len(stack))
    # A neighbour can lift the median of a ring. A star's own light never rises, and its wings fall as r⁻³.
    slowest = np.maximum(radii, 2 * fwhm) ** -3
    levels = slowest * np.minimum.accumulate(median(np.append(stack, np.nan)[pixels]) / slowest)
    return np.interp(radius, radii, levels.clip(0))


@functools.lru_cache(maxsize=8)
def _rings(size: int) -> tuple[Doubles, NDArray[np.intp]]:
    """The mean radius of each ring of a stamp, and its pixels, padded with −1."""
    radius = stamp_radii(size).ravel()
    rings = [np.flatnonzero(radius.round() == ring) for ring in range(size // 2 + 1)]
    pixels = list(itertools.zip_longest(*rings, fillvalue=-1))
    return np.array([radius[ring].mean() for ring in rings]), np.array(pixels, np.intp).T


def cubic_taps(shift: Doubles) -> Singles:
    """The five taps that move an image by up to a pixel (Keys's cubic, which does not widen it)."""
    distance = np.abs(np.arange(-2, 3) + shift[..., None])
    near = (1.5 * distance - 2.5) * distance**2 + 1
    far = ((-0.5 * distance + 2.5) * distance - 4) * distance + 2
    return np.ascontiguousarray(np.where(distance < 1, near, np.where(distance < 2, far, 0)), np.float32)


def _smooth(images: Floats, taps: Singles) -> Floats:
    return _filter(images, taps, taps)


def _filter(images: Floats, x_taps: Singles, y_taps: Singles) -> Floats:
    """Correlate with one row of taps along each axis, or with one for each image."""
    along_x, along_y = (banded(taps, images.shape[-1]) for taps in (x_taps, y_taps))
    return along_y @ images.astype(np.float32, copy=False) @ along_x.mT.copy()
