"""Errors in the sky level. A tenth of σ over a whole stamp is as much light as a faint star has."""

import dataclasses

import numpy as np

from fpfpipe.stages.numerics.arrays import Bools, Floats, stamp_radii
from fpfpipe.stages.numerics.robust import median, quantile
from fpfpipe.stages.numerics.stacks import flat, rescaled, sum_where
from fpfpipe.stages.psf.match import Stars

SKY_RADIUS = 0.4  # of a stamp's width
FEWEST_STARS = 20  # to tell the sky from the wings
CONTRAST = 2.0  # in flux, between the bright stars and the faint, likewise


def without_common_sky(stars: Stars, fitted: Bools) -> Stars:
    """Take out the level that the stamps share. A star's wings grow with its flux, and the sky does not."""
    flux, level = stars.flux[fitted], _outer_level(stars.pixels, stars.good)[fitted]
    faint, bright = flux <= median(flux), flux >= quantile(flux, 0.75)
    faint_flux, bright_flux = median(flux, faint), median(flux, bright)
    faint_level, bright_level = median(level, faint), median(level, bright)
    if len(flux) >= FEWEST_STARS and bright_flux > CONTRAST * faint_flux:
        wing = np.maximum((bright_level - faint_level) / (bright_flux - faint_flux), 0)
        sky = faint_level - wing * faint_flux
    else:
        sky = np.minimum(bright_level, 0)  # no wing is negative
    return dataclasses.replace(stars, pixels=rescaled(stars.pixels, stars.good, level=sky))


def without_own_sky(remainders: Floats, good: Bools) -> Floats:
    """Take out each stamp's own level, which must not pass for a change of the PSF over the CCD."""
    sky = np.multiply(good, _outer_level(remainders, good)[:, None, None])
    return np.subtract(remainders, sky, out=sky)


def _outer_level(stamps: Floats, good: Bools) -> Floats:
    """The mean of each stamp's outer pixels that are `good`. The others must be 0."""
    outer = (stamp_radii(good.shape[1]).ravel() > SKY_RADIUS * good.shape[1]).astype(np.float32)
    return flat(stamps) @ outer / np.maximum(sum_where(good, outer), 1)
