import pkgutil

import numpy as np
import pytest

from fpfpipe.stages.psf.interpolators import ridge
from fpfpipe.stages.psf.interpolators.base import Sites
from fpfpipe.stages.psf.settings import INTERPOLATORS

RNG = np.random.default_rng(0)
SITES = Sites(*RNG.uniform(-1, 1, (2, 40)), RNG.uniform(1, 30, 40), aspect=2.0)
VALUES = np.sin([3 * SITES.u, SITES.u + 2 * SITES.v]).T + RNG.normal(0, 0.1, (40, 2))


def candidates(kind):
    return pkgutil.resolve_name(INTERPOLATORS[kind]).candidates(SITES)


@pytest.mark.parametrize("kind", [kind for kind in INTERPOLATORS if kind != "idw"])
def test_a_regressions_misses_are_those_of_refitting_without_each_star(kind, monkeypatch):
    monkeypatch.setattr(ridge, "RIDGES", np.array([1e-3]))
    candidate = candidates(kind)[-1]
    terms, prior = candidate.terms(SITES.u, SITES.v), candidate.prior()
    spread = np.cov((terms[:, 1:] * prior).T, aweights=SITES.weight, ddof=0)
    penalty = np.diag([0, *(1e-3 * np.linalg.eigvalsh(spread).max() * SITES.weight.sum() / prior**2)])

    def refit(weight):
        return np.linalg.solve(terms.T * weight @ terms + penalty, terms.T * weight @ VALUES)

    solution = candidate.solve(SITES, VALUES)
    misses = [VALUES[i] - terms[i] @ refit(SITES.weight * (np.arange(40) != i)) for i in range(40)]
    np.testing.assert_allclose(solution.coefficients, refit(SITES.weight), atol=1e-8)
    np.testing.assert_allclose(solution.misses, misses, atol=1e-8)


def test_inverse_distance_misses_are_those_of_the_other_stars_mean():
    candidate = candidates("idw")[-1]
    others = candidate.terms(SITES.u, SITES.v) * (candidate.knots[:, 0] != SITES.u[:, None])
    misses = [VALUES[i] - np.average(VALUES[SITES.best(40)], axis=0, weights=others[i]) for i in range(40)]
    np.testing.assert_allclose(candidate.solve(SITES, VALUES).misses, misses)
