"""Decide which stars the model is fitted to, how much each counts, and which interpolators may compete."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fpfpipe.stages.jit import kernel
from fpfpipe.stages.numerics import robust
from fpfpipe.stages.numerics.arrays import Bools, Floats, Singles
from fpfpipe.stages.psf.bases.deviations import Deviations
from fpfpipe.stages.psf.interpolators.base import Interpolator, Sites
from fpfpipe.stages.psf.match import Match
from fpfpipe.stages.psf.selection import candidates, interpolate
from fpfpipe.stages.psf.settings import PsfSettings

# Stars scatter by more than their noise: with colour, with flux, and with turbulence too fine to follow.
# The scatter is one of these, in log size and shear, or in pixels.
SCATTERS = np.geomspace(0.0005, 0.256, 19)
FIRST_SCATTER = 0.004
TAILS = 8  # degrees of freedom of the Student's t by which it is chosen, so that outliers do not set it

CLIP = 4.5  # σ
FEWEST_TO_CLIP = 5  # among fewer stars there is no majority
MOST_ROUNDS = 6
SCREENING_ORDER = 4  # follows any optics, and its ridge makes it no worse than a lower order
MISFIT = 1.5  # times the median χ² of the stamps, which noise alone moves by a few percent
MISFIT_TOLERANCE = 0.02  # of a pixel's light: sound stars differ by this much

FEWEST_FOR_KRIGING = 30  # with fewer, a polynomial has as many terms as they can bear
SCATTER_FOR_KRIGING = 0.0012  # with less about a polynomial, there is nothing more to follow
ROUGH_ORDER = 5  # at most, beside it: a higher one follows turbulence between the stars, and runs wild beyond


@dataclass(frozen=True)
class Sample:
    """Some of the stars of a CCD."""

    everywhere: Sites  # of all the stars, weighted by their noise alone
    used: Bools
    scatter: float = FIRST_SCATTER  # of the used stars about their interpolator, beyond their noise

    @functools.cached_property
    def sites(self) -> Sites:
        """Of the used stars, weighted by their noise and their scatter."""
        stars, used = self.everywhere, self.used
        weight = 1 / (1 / stars.weight[used] + self.scatter**2)
        return Sites(stars.u[used], stars.v[used], weight, stars.aspect)

    def without(self, bad: Bools, scatter: float) -> "Sample":
        """`bad` has one entry for each used star."""
        used = self.used.copy()
        used[used] = ~bad
        return dataclasses.replace(self, used=used, scatter=scatter)


def choose_sample(
    match: Match, sample: Sample, shape: Floats, settings: PsfSettings
) -> tuple[Sample, Sequence[Interpolator]]:
    """Go on from a sample that is clipped by `shape`. Also return the candidates that the rest can bear."""
    sample = _clip_misfits(match, sample)

    kind = settings.interpolator
    if kind == "auto":
        rough = sample.used.sum() >= FEWEST_FOR_KRIGING and sample.scatter > SCATTER_FOR_KRIGING
        kind = "kriging" if rough and settings.order is None else "polynomial"
    if kind == "polynomial":
        return sample, candidates(kind, sample.sites, settings.order)

    def among(sites: Sites) -> list[Interpolator]:
        simpler = candidates("polynomial", sites, None if settings.interpolator == "auto" else 0)
        return [*simpler[: ROUGH_ORDER + 1], *candidates(kind, sites)]

    # These leave less scatter than a polynomial, and so see outliers that it hid.
    sample = _clip_once(sample, shape, among)
    return sample, among(sample.sites)


def clip_outliers(sample: Sample, values: Floats, order: int | None) -> Sample:
    """Clip the stars whose `values`, (n, k), lie far from a polynomial through the others'."""

    def among(sites: Sites) -> Sequence[Interpolator]:
        return candidates("polynomial", sites, SCREENING_ORDER if order is None else order)

    for _ in range(MOST_ROUNDS):
        previous, sample = sample, _clip_once(sample, values, among)
        if sample.used.sum() == previous.used.sum() and 0.6 < sample.scatter / previous.scatter < 1.6:
            break
    return sample


def _clip_once(sample: Sample, values: Floats, among: Callable[[Sites], Sequence[Interpolator]]) -> Sample:
    sites = sample.sites
    if len(sites) < FEWEST_TO_CLIP:
        return sample
    squares = interpolate(sites, values[sample.used], among(sites)).scatter ** 2
    noise = 1 / sample.everywhere.weight[sample.used]
    scatter = _likeliest_scatter(squares, noise)
    chi2 = squares / (noise[:, None] + scatter**2)
    understated = max(robust.median(chi2.ravel()) / 0.455, 1)  # the median χ² of one degree of freedom
    return sample.without(_worst(chi2.max(axis=1), CLIP**2 * understated), scatter)


def _clip_misfits(match: Match, sample: Sample) -> Sample:
    """Clip the stars whose pixels follow none of the trends, such as those with a companion."""
    for _ in range(MOST_ROUNDS):
        if sample.used.sum() < FEWEST_TO_CLIP:
            break
        chi2 = _misfit(match, sample)
        typical = robust.median(chi2)
        limit = max(MISFIT * typical, typical + CLIP * robust.scatter(chi2 - typical))
        worst = _worst(chi2, limit)
        sample = sample.without(worst, sample.scatter)
        if np.all(chi2[~worst] <= limit):
            break
    return sample


def _misfit(match: Match, sample: Sample) -> Floats:
    """The χ² of each used star's remainder about the trends."""
    sites, used = sample.sites, sample.used
    deviations = Deviations(match.remainders[used], sites, match.stars.shape[used])
    amounts, parts = match.stars.variance(match.template.light, MISFIT_TOLERANCE, used)
    amounts *= sites.weight[:, None]
    # A star's own noise is partly fitted, and the other stars' noise comes in with the trends.
    leverage = deviations.leverage
    amounts += np.outer(leverage / (1 - leverage), amounts.mean(axis=0))
    chi2, fitted = np.empty(len(amounts)), deviations.trends @ deviations.trend_images
    _sum_squares(deviations.weighted, fitted, np.ascontiguousarray(amounts, np.float32), parts, chi2)
    return chi2 / (1 - leverage) ** 2


@kernel(unroll=False)
def _sum_squares(stars: Floats, fitted: Floats, amounts: Singles, parts: Singles, chi2: Floats) -> None:
    """Of the differences, over the variances whose two factors `Stars.variance` gives."""
    for k in range(len(stars)):
        total, a, b, c = np.float32(0), amounts[k, 0], amounts[k, 1], amounts[k, 2]
        for p in range(stars.shape[1]):
            left = stars[k, p] - fitted[k, p]
            total += left * left / (a * parts[0, p] + b * parts[1, p] + c * parts[2, p])
        chi2[k] = total


def _worst(chi2: Floats, limit: float) -> Bools:
    """A gross outlier makes its neighbours look bad too, so only those near the worst go."""
    worst = chi2 > max(limit, chi2.max() / 10)
    return worst & ~worst.all()  # where every star is far off, none is an outlier


def _likeliest_scatter(squares: Floats, noise: Floats) -> float:
    k = squares.shape[1]
    # In float32, whose logarithms are several times as fast.
    variance = np.float32(noise) + np.float32(SCATTERS[:, None] ** 2)
    misses = np.float32(squares @ np.ones(k) / TAILS)
    cost = k * np.log(variance) + (TAILS + k) * np.log(1 + misses / variance)
    return float(SCATTERS[cost.sum(axis=1, dtype=float).argmin()])
