"""Errors in the sky level. A tenth of σ over a whole stamp is as much light as a faint star has."""

import dataclasses

import numpy as np

from fpfpipe.stages.numerics.arrays import Bools, Floats, stamp_radii
from fpfpipe.stages.numerics.robust import median, quantile
from fpfpipe.stages.psf.match import Stars

SKY_RADIUS = 0.4  # of a stamp's width
FEWEST_STARS = 20  # to tell the sky from the wings
CONTRAST = 2.0  # in flux, between the bright stars and the faint, likewise


def without_common_sky(stars: Stars, fitted: Bools) -> Stars:
    """Take out the level that the stamps share. A star's wings grow with its flux, and the sky does not."""
    flux, pixels = stars.flux[fitted], stars.good.astype(np.float32)
    level = _outer_level(stars.pixels, pixels)[fitted]
    faint, bright = flux <= median(flux), flux >= quantile(flux, 0.75)
    faint_flux, bright_flux = median(flux, faint), median(flux, bright)
    faint_level, bright_level = median(level, faint), median(level, bright)
    if len(flux) >= FEWEST_STARS and bright_flux > CONTRAST * faint_flux:
        wing = np.maximum((bright_level - faint_level) / (bright_flux - faint_flux), 0)
        sky = faint_level - wing * faint_flux
    else:
        sky = np.minimum(bright_level, 0)  # no wing is negative
    pixels *= -np.float32(sky)
    pixels += stars.pixels
    return dataclasses.replace(stars, pixels=pixels)


def without_own_sky(remainders: Floats, good: Bools) -> Floats:
    """Take out each stamp's own level, which must not pass for a change of the PSF over the CCD."""
    sky = good.astype(np.float32)
    sky *= _outer_level(remainders, sky)[:, None, None]
    return np.subtract(remainders, sky, out=sky)


def _outer_level(stamps: Floats, good: Floats) -> Floats:
    """The mean of each stamp's outer pixels where `good` is 1. The others must be 0."""
    n, size, _ = good.shape
    outer = (stamp_radii(size).ravel() > SKY_RADIUS * size).astype(np.float32)
    return stamps.reshape(n, -1) @ outer / np.maximum(good.reshape(n, -1) @ outer, 1)
