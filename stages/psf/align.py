"""Learn the mean star of a CCD, and match every star to it.

A match locates a star's core several times more precisely than its first moment can be measured. So the
stars are stacked by their cores, and the noise of their centroids never blurs the model.
"""

import dataclasses

import numpy as np

from fpfpipe.stages.numerics.arrays import Bools, Floats
from fpfpipe.stages.numerics.gaussian import fit_gaussians
from fpfpipe.stages.numerics.robust import median
from fpfpipe.stages.numerics.stacks import median_stamp
from fpfpipe.stages.psf.aliasing import stack_undersampled
from fpfpipe.stages.psf.denoise import denoise_star
from fpfpipe.stages.psf.interpolators.base import Sites
from fpfpipe.stages.psf.match import (
    FAINTEST,
    MOST_STEPS,
    USUAL_DEPARTURE,
    Match,
    Stars,
    Template,
    match_stars,
    settle,
    step_stars,
)
from fpfpipe.stages.psf.resample import UNDERSAMPLED, refine
from fpfpipe.stages.psf.selection import candidates
from fpfpipe.stages.psf.shift import shift
from fpfpipe.stages.psf.sky import without_common_sky

MEDIAN_STARS = 25  # the brightest, whose median is the first template
MEAN_STARS = 100  # the brightest, whose mean is the last; the model is then fitted to all
ROUNDS = 5  # where aliases or masks leave the mean star and the matches to settle by turns
HARDLY_MASKED = 0.005
VARIETY = 0.01  # stars differ by this much in size at least, so no brighter one says more of their mean
# Stars that differ from their mean by this share of it, as under a colour mosaic, drive the aliases wild.
UNLIKE = 0.12
VARYING_ORDER = 3  # aberrations that vary linearly change the image as their square and cube


def align_stars(stars: Stars, fitted: Bools, fwhm: float) -> Match | None:
    """Match all the stars to the mean of the `fitted` ones, starting from their rough positions.

    Returns None if those hold no star.
    """
    stars, snr = _find_cores(stars, fwhm)
    fitted = fitted & (snr > FAINTEST)
    if not fitted.any():
        return None
    stars = without_common_sky(stars, fitted)
    best = stars[np.flatnonzero(fitted)[np.argsort(-stars.flux[fitted], kind="stable")[:MEAN_STARS]]]
    template = _median_star(best[:MEDIAN_STARS], fwhm)
    complete = template.oversampling == 1 and template.masked(best.good).mean() < HARDLY_MASKED
    for _ in range(1 if complete else ROUNDS):
        match, _ = step_stars(best, template)
        if not match.found.any():
            return None
        best, template = _mean_star(match)
        if _unlikeness(match) > UNLIKE:
            break
    match = match_stars(stars, template)
    if not (found := match.found & fitted).any():
        return None
    match.stars.departure[:] = _departures(match, found)
    # Far from the template one step falls short, and a star's own wings may have passed for neighbours.
    settle(match, stars.good, np.flatnonzero(match.stars.departure > USUAL_DEPARTURE), MOST_STEPS)
    return match if (match.found & fitted).any() else None


def align_to(stars: Stars, template: Template) -> Match:
    """Match any number of stars to a template that is not theirs."""
    if not len(stars):
        return Match(template, stars, stars.pixels, np.zeros(0, bool))
    stars, _ = _find_cores(dataclasses.replace(stars, shape=np.zeros_like(stars.shape)), template.fwhm)
    return match_stars(stars, template)


def _find_cores(stars: Stars, fwhm: float) -> tuple[Stars, Floats]:
    """A first flux, position and signal to noise, from each star's light under a round Gaussian window."""
    middle = stars.pixels.shape[-1] // 2
    width = max(fwhm / 2.2, 1)  # a narrower window would be drawn to the middle of a pixel
    light, x, y, *_ = fit_gaussians(stars.pixels, middle + stars.dx, middle + stars.dy, width, adapt=False)
    light = np.maximum(light, 1)
    cores = dataclasses.replace(stars, flux=2 * light, dx=x - middle, dy=y - middle)
    return cores, light / (width * np.sqrt(np.pi))


def _median_star(stars: Stars, fwhm: float) -> Template:
    centred = shift(stars.pixels, -stars.dx, -stars.dy) / np.float32(stars.flux[:, None, None])
    stack = np.nan_to_num(median_stamp(np.where(stars.good, centred, np.nan))).astype(float)
    oversampling = 2 if fwhm < UNDERSAMPLED else 1
    return Template(refine(stack, oversampling), fwhm, oversampling)


def _mean_star(match: Match) -> tuple[Stars, Template]:
    """A better template, and the stars that were found, with their shapes measured from it."""
    stars, template, fine = match.stars[match.found], match.template, match.template.oversampling
    weight = 1 / (template.shape_variance(stars) + VARIETY**2)
    share = weight / weight.sum()
    variance = share**2 @ stars.flux**-2
    if fine == 1:
        shape, change = stars.shape, np.tensordot(np.float32(share), match.remainders[match.found], 1)
    else:
        # A star's own size and shear would take up the aliases, so it gets those of its part of the CCD.
        sites = Sites(stars.u, stars.v, weight, aspect=1.0)
        shape = _smoothed_shapes(sites, stars.shape, stars)
        residuals, _ = template.residuals(dataclasses.replace(stars, shape=shape))
        # Whatever else changes over the CCD, such as coma, would pass for aliases.
        residuals -= _varying_part(residuals, stars, sites)
        change = stack_undersampled(residuals, stars.dx, stars.dy, share, variance, template.fwhm)
    mean_shape = share @ shape
    image = template.image + np.tensordot(mean_shape, template.modes[3:], 1) + change
    image = denoise_star(image, np.tensordot(share, stars.good, 1) / variance, template.fwhm)
    return dataclasses.replace(stars, shape=stars.shape - mean_shape), Template(image, template.fwhm, fine)


def _departures(match: Match, found: Bools) -> Floats:
    """How far the size and shear of the stars round each star lie from the template's."""
    stars = match.stars
    weight = 1 / (match.template.shape_variance(stars) + VARIETY**2)
    sites = Sites(stars.u[found], stars.v[found], weight[found], aspect=1.0)
    return np.linalg.norm(_smoothed_shapes(sites, stars.shape[found], stars), axis=1)


def _smoothed_shapes(sites: Sites, shape: Floats, stars: Stars) -> Floats:
    """A quadratic through the `shape` at `sites`, where the `stars` are."""
    (quadratic,) = candidates("polynomial", sites, order=2)
    return quadratic.evaluate(stars.u, stars.v, quadratic.solve(sites, shape).coefficients)


def _varying_part(residuals: Floats, stars: Stars, sites: Sites) -> Floats:
    """The part of the stars' residuals that follows a polynomial of position, less its mean."""
    (polynomial,) = candidates("polynomial", sites, order=VARYING_ORDER)
    root = np.sqrt(sites.weight)[:, None]
    trends = np.linalg.qr(root * polynomial.terms(sites.u, sites.v)).Q[:, 1:]
    images = np.tensordot(np.float32(trends * root).T, shift(residuals, -stars.dx, -stars.dy), 1)
    return shift(np.tensordot(np.float32(trends / root), images, 1), stars.dx, stars.dy)


def _unlikeness(match: Match) -> float:
    """The typical bright star's remainder, beyond its sky noise, as a share of the template."""
    remainders, flux = match.remainders[:MEDIAN_STARS], match.stars.flux[:MEDIAN_STARS]
    excess = median(np.sum(remainders**2, axis=(1, 2)) - remainders[0].size / flux**2)
    return float(np.sqrt(max(excess, 0) / np.sum(match.template.light**2)))
