"""Choose an interpolator for each quantity, by leaving out one fitted star at a time."""

import functools
import pkgutil
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.numerics.arrays import Floats
from fpfpipe.stages.psf.expansion import Layer
from fpfpipe.stages.psf.interpolators.base import Interpolator, Sites
from fpfpipe.stages.psf.interpolators.polynomial import Polynomial
from fpfpipe.stages.psf.settings import INTERPOLATORS

# By how much a candidate's score, a −2 log probability, must beat that of a simpler one. Among many
# candidates one wins narrowly by chance, and only a polynomial goes into PSFEx's layout without loss.
MARGIN = 3.0
MARGIN_OF_ANOTHER_KIND = 10.0
PATIENCE = 2  # orders in a row that win nothing, after which no higher one is tried
FEWEST_STARS = 9  # for anything but a constant

_find = functools.cache(pkgutil.resolve_name)


@dataclass(frozen=True)
class Choice:
    """The interpolator that won some of the columns."""

    interpolator: Interpolator
    columns: NDArray[np.intp]
    coefficients: Floats  # (terms, columns)


@dataclass(frozen=True)
class Interpolation:
    """The winners for k quantities at n stars."""

    choices: tuple[Choice, ...]
    scatter: Floats  # (n, k): each left-out star's miss, less the part due to the others' noise

    def layers(self, components: Floats) -> tuple[Layer, ...]:
        """Take the quantities as the amplitudes of these k arrays."""
        return tuple(Layer(c.interpolator, c.coefficients, components[c.columns]) for c in self.choices)

    def rivals(self, among: Sequence[Interpolator]) -> Sequence[Interpolator]:
        """The candidates for other quantities. The atmosphere has one pattern, so its losing scales go."""
        winners = [c.interpolator for c in self.choices if not isinstance(c.interpolator, Polynomial)]
        return [*(each for each in among if isinstance(each, Polynomial)), *winners] if winners else among


def candidates(kind: str, sites: Sites, order: int | None = None) -> Sequence[Interpolator]:
    """The interpolators of this kind that the stars can bear, simplest first. `order` picks one."""
    if len(sites) < FEWEST_STARS:
        return [Polynomial(0)] if kind == "polynomial" else []
    found = _find(INTERPOLATORS[kind]).candidates(sites)
    return found if order is None else found[: order + 1][-1:]


def interpolate(sites: Sites, values: Floats, among: Sequence[Interpolator]) -> Interpolation:
    """Fit each column of `values`, (n, k), with the candidate that predicts it best."""
    values = np.asfortranarray(values, np.float64)
    best, winner = np.full(values.shape[1], np.inf), np.zeros(values.shape[1], int)
    scatter, coefficients = np.zeros_like(values), {}
    for index, candidate in enumerate(among):
        if isinstance(candidate, Polynomial) and index > winner.max() + PATIENCE:
            continue
        solution = candidate.solve(sites, values)
        margins = [MARGIN if type(other) is type(candidate) else MARGIN_OF_ANOTHER_KIND for other in among]
        wins = solution.score < best - np.array(margins)[winner]
        if np.count_nonzero(wins) or not index:
            best[wins], winner[wins], coefficients[index] = solution.score[wins], index, solution.coefficients
            np.copyto(scatter, solution.misses / np.sqrt(solution.inflation), where=wins)
    choices = (
        Choice(among[index], np.flatnonzero(winner == index), coefficients[index][:, winner == index])
        for index in sorted(set(winner.tolist()))
    )
    return Interpolation(tuple(choices), scatter)
