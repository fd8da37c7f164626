"""Match stars to a template: each one's flux, position, size and shear, and what is left over."""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.jit import disjoint, inner, kernel
from fpfpipe.stages.numerics.arrays import Bools, Columns, Doubles, Floats, Singles
from fpfpipe.stages.numerics.stacks import sum_where
from fpfpipe.stages.psf.resample import coarsen, grid_axis, slope_weights
from fpfpipe.stages.psf.shift import shift, shift_sums

# All stars share one map of pixel weights, or a bright star's size and position would mean something else
# than a faint one's. It is that of a star whose photons have this many times the sky's variance at its peak:
# the bright stars, which count most, gain a tenth in precision, and the faint lose little.
PEAK_NOISE = 4.0
HOT_PIXEL = 6.0  # σ above twice the star's own light: a cosmic ray or a neighbour that no mask covers
# In log size and shear. Further from the template, as in the corners of fast optics, a star's wings are many
# times the template's: aberrations add light as their square.
USUAL_DEPARTURE = 0.06
LARGEST_STEP = 0.5  # in flux and shape, and in FWHM for the position: beyond it a linear step means nothing
FAINTEST = 6.0  # signal to noise; noise alone can pass for a fainter star
MOST_MASKED = 0.5  # of a star's signal
MODE_REACH = 3.5  # FWHM; farther out, a slope times a distance is mostly noise
MOST_STEPS = 5
SETTLED = 0.3  # of the noise in a star's shape
ALIASED_SHARE = 0.2  # of a step, that an undersampled star's aliases may get wrong


@dataclass(frozen=True)
class Stars(Columns):
    """Stamps in units of their sky noise, and how a template matches each."""

    pixels: Floats  # (n, size, size); 0 where masked
    good: Bools
    photon: Floats  # a pixel's variance is 1 + photon × its light
    u: Floats  # on the CCD, from −1 to 1
    v: Floats
    flux: Floats
    dx: Floats  # where the template's origin falls, from pixel (size // 2, size // 2)
    dy: Floats
    shape: Floats  # (n, 3): log size, g1 and g2 against the template, to first order
    departure: Floats  # how far those lie from the template for the stars round it: 0 until that is known

    def variance(self, light: Floats, tolerance: float, rows: Bools) -> tuple[Floats, Singles]:
        """Two factors, (n, 3) and (3, pixels), of the variance of some of the stars at unit flux.

        `light` is such a star's. Stars may differ by `tolerance` times that, as well as by their noise.
        """
        light, flux = light.ravel(), self.flux[rows]
        amounts = np.column_stack([flux**-2, self.photon[rows] / flux, np.full(len(flux), tolerance**2)])
        return amounts, np.array([np.ones_like(light), np.maximum(light, 0), light**2], np.float32)


class Template:
    """A star of about unit flux on the model's grid, and how it changes with the six numbers of a match."""

    def __init__(self, image: Floats, fwhm: float, oversampling: int) -> None:
        self.image, self.fwhm, self.oversampling = image, fwhm, oversampling
        self.modes = _modes(image, fwhm, oversampling).astype(np.float32)  # flux, dx, dy, then the shape
        coarse = coarsen(self.modes, oversampling)
        self.light = coarse[0]  # the image in whole pixels
        self.coarse_modes = coarse.reshape(6, -1)
        self.weight = 1 / (1 + PEAK_NOISE * (self.light / self.light.max()).clip(0).ravel())
        weighted = self.coarse_modes * self.weight
        self.projector = np.linalg.pinv(weighted @ self.coarse_modes.T) @ weighted

    @functools.cached_property
    def flattening(self) -> Floats:
        """What charge that repels charge does to the star, ∇·(I ∇I), beyond making it larger.

        It is scaled so that noise gives its amount the error that it gives the size.
        """
        slope = slope_weights(len(self.image))
        spread = (self.image * (self.image @ slope.T)) @ slope.T + slope @ (self.image * (slope @ self.image))
        change = self.without_modes(spread[None])[0]
        power = self.weight @ coarsen(change, self.oversampling).ravel() ** 2
        return change * np.sqrt(self.weight @ self.coarse_modes[3] ** 2 / max(power, np.finfo(float).tiny))

    def flatness(self, remainders: Floats) -> Floats:
        """The amount of `flattening` in each."""
        change = coarsen(self.flattening, self.oversampling).ravel()
        projector = self.weight * change / (self.weight @ self.coarse_modes[3] ** 2)
        return remainders.reshape(-1, len(change)) @ projector.astype(np.float32)

    def shape_variance(self, stars: Stars) -> Floats:
        """The variance that noise gives each number of a star's shape."""
        response = np.mean(self.projector[3:] ** 2, axis=0)
        own = response @ np.maximum(self.light, 0).ravel()
        return response.sum() / stars.flux**2 + own * stars.photon / stars.flux

    def masked(self, good: Bools) -> Floats:
        """The share of each star's signal, Σ light², that its mask hides."""
        power = self.light.ravel() ** 2
        return 1 - sum_where(good, power / power.sum())

    def without_modes(self, changes: Floats) -> Floats:
        """Changes to the image, (k, m, m), less what a match would take for flux, position or shape."""
        amounts = coarsen(changes, self.oversampling).reshape(len(changes), -1) @ self.projector.T
        return changes - np.tensordot(amounts, self.modes, 1)

    def residuals(self, stars: Stars) -> tuple[Floats, Bools]:
        """What the match leaves of each star, in its own pixels and at unit flux, and which pixels count."""
        amplitudes = np.column_stack([np.ones(len(stars.flux)), stars.shape])
        residuals = shift_sums(amplitudes, self.modes[[0, 3, 4, 5]], stars.dx, stars.dy, self.oversampling)
        good = stars.good.copy()
        widening = np.maximum((stars.departure / USUAL_DEPARTURE) ** 2, 1)
        scales = np.array([1 / stars.flux, widening], np.float32)
        _subtract(stars.pixels, scales, self._allowance, good, residuals)
        return residuals, good

    @functools.cached_property
    def _allowance(self) -> Singles:
        """For wings that change over the CCD, a match that is still a pixel off, and the template's noise."""
        return (_widened(self.light) - np.minimum(self.light, 0)).astype(np.float32).ravel()


@kernel(unroll=False)
def _subtract(pixels: Singles, scales: Singles, allowance: Singles, good: Bools, models: Singles) -> None:
    """Replace each model by its star at unit flux less itself, and 0 where a pixel is masked or hot."""
    for star in range(len(pixels)):
        flat = pixels[star].reshape(-1), good[star].reshape(-1), models[star].reshape(-1)
        _subtract_one(*flat, scales[0, star], scales[1, star], allowance)


@disjoint
def _subtract_one(
    pixels: Singles, good: Bools, model: Singles, noise: np.float32, widening: np.float32, allowance: Singles
) -> None:
    for p in range(len(pixels)):
        residual = pixels[p] * noise - model[p]
        good[p] &= residual < widening * allowance[p] + np.float32(HOT_PIXEL) * noise
        model[p] = residual * np.float32(good[p])


@dataclass(frozen=True)
class Match:
    """Each star, centred and of unit flux, is the template, plus its shape modes, plus its remainder."""

    template: Template
    stars: Stars
    remainders: Floats  # (n, size, size); nothing of a masked pixel is in them
    found: Bools  # whether the stamp holds a star like the template


def match_stars(stars: Stars, template: Template) -> Match:
    """Step until each star's match has settled. For most, the first step is enough."""
    match, unsettled = step_stars(stars, template)
    settle(match, stars.good, np.flatnonzero(unsettled), MOST_STEPS - 1)
    return match


def settle(match: Match, good: Bools, rows: NDArray[np.intp], most_steps: int) -> None:
    """Step some stars of a match further, in place. `good` is what the stamps' masks leave of all."""
    for _ in range(most_steps):
        if not len(rows):
            break
        again, unsettled = step_stars(dataclasses.replace(match.stars[rows], good=good[rows]), match.template)
        match.remainders[rows], match.found[rows] = again.remainders, again.found
        for name in ("good", "flux", "dx", "dy", "shape"):
            getattr(match.stars, name)[rows] = getattr(again.stars, name)
        rows = rows[unsettled]


def step_stars(stars: Stars, template: Template) -> tuple[Match, Bools]:
    """One Gauss-Newton step for each star. Also return which stars another would still change.

    A masked pixel is taken to agree with the match, so once that has settled the pixel has no weight.
    """
    n, size = stars.pixels.shape[:2]
    residuals, good = template.residuals(stars)
    remainders = shift(residuals, -stars.dx, -stars.dy).reshape(n, -1)
    scale, wanted = np.array([1, template.fwhm, template.fwhm, 1, 1, 1]), np.empty((n, 6))
    _take_steps(np.array([template.projector, template.coarse_modes], np.float32), scale, remainders, wanted)
    step = np.clip(wanted, -LARGEST_STEP, LARGEST_STEP)
    brighter = 1 + step[:, 0]
    moved = dataclasses.replace(
        stars,
        good=good,
        flux=stars.flux * brighter,
        dx=stars.dx + template.fwhm * step[:, 1] / brighter,
        dy=stars.dy + template.fwhm * step[:, 2] / brighter,
        shape=(stars.shape + step[:, 3:]) / brighter[:, None],
    )
    masked = template.masked(good)
    found = (np.abs(np.hstack([wanted, moved.shape])) < LARGEST_STEP).all(axis=1)
    found &= (moved.flux * np.linalg.norm(template.light) > FAINTEST) & (masked < MOST_MASKED)

    # The match is linear in all but the position, so only a move, a mask or aliasing spoils a step.
    spoilt = np.hypot(step[:, 1], step[:, 2]) + 2 * masked + ALIASED_SHARE * (template.oversampling > 1)
    unsettled = spoilt * np.abs(step).max(axis=1) > SETTLED * np.sqrt(template.shape_variance(moved))
    return Match(template, moved, remainders.reshape(n, size, size), found), unsettled


@kernel(unroll=False)
def _take_steps(modes: Singles, scale: Doubles, remainders: Singles, wanted: Doubles) -> None:
    """Find the step that each remainder wants, and take out as much as is allowed, at the new flux.

    `modes` is (2, 6, pixels): the projector, and the modes.
    """
    for star in range(len(remainders)):
        _take_step(modes[0], modes[1], scale, remainders[star], wanted[star])


@disjoint
def _take_step(by: Singles, modes: Singles, scale: Doubles, left: Singles, wanted: Doubles) -> None:
    a = b = c = d = e = f = np.float32(0)
    for p in range(len(left)):
        a, b, c = a + left[p] * by[0, p], b + left[p] * by[1, p], c + left[p] * by[2, p]
        d, e, f = d + left[p] * by[3, p], e + left[p] * by[4, p], f + left[p] * by[5, p]
    for i, amount in enumerate((a, b, c, d, e, f)):
        wanted[i] = amount / scale[i]
    a, b, c = _allowed(a, scale[0]), _allowed(b, scale[1]), _allowed(c, scale[2])
    d, e, f = _allowed(d, scale[3]), _allowed(e, scale[4]), _allowed(f, scale[5])
    dimmer = np.float32(1 / (1 + a))
    for p in range(len(left)):
        place = a * modes[0, p] + b * modes[1, p] + c * modes[2, p]
        left[p] = (left[p] - place - (d * modes[3, p] + e * modes[4, p] + f * modes[5, p])) * dimmer


@inner
def _allowed(amount: np.float32, scale: float) -> np.float32:
    return np.float32(min(max(float(amount), -LARGEST_STEP * scale), LARGEST_STEP * scale))


def _widened(light: Floats) -> Floats:
    """The most light within a pixel's distance, or 0."""
    padded = np.zeros(np.add(light.shape, 2), light.dtype)
    padded[1:-1, 1:-1] = np.maximum(light, 0)
    rows = np.maximum.reduce([padded[:-2], padded[1:-1], padded[2:]])
    return np.maximum.reduce([rows[:, :-2], rows[:, 1:-1], rows[:, 2:]])


def _modes(image: Floats, fwhm: float, oversampling: int) -> Floats:
    """The image, and its derivatives by dx, dy, log size, g1 and g2."""
    x = grid_axis(len(image), oversampling)
    y = x[:, None]
    slope = oversampling * slope_weights(len(image))
    along_x, along_y = image @ slope.T, slope @ image
    size = x * along_x + y * along_y + 2 * image
    changes = [along_x, along_y, size, x * along_x - y * along_y, x * along_y + y * along_x]
    inside = 1 - (x / x[0]) ** 8  # the image's edge is no slope of the star's
    window = np.exp(-(((x * x + y * y) / (MODE_REACH * fwhm) ** 2) ** 2)) * np.outer(inside, inside)
    return np.array([image, *(-window * changes)])
