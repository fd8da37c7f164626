"""A Gaussian process, which follows the atmosphere's random pattern where a polynomial cannot.

The process is expanded in the standing waves of a box round the CCD (Solin and Särkkä 2020), whose
amplitudes are independent. That makes it a ridge regression, at a cost linear in the number of stars.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fpfpipe.stages.numerics.arrays import Floats
from fpfpipe.stages.psf.interpolators.base import Regression, Sites
from fpfpipe.stages.psf.interpolators.polynomial import Polynomial

# Matérn covariances, as (correlation length, smoothness ν), in units that give the CCD an area of 4.
# The last is von Kármán's, for a short exposure; the wind smooths a long one.
COVARIANCES = ((0.7, 8.0), (0.35, 8.0), (0.18, 8.0), (0.7, 5 / 6))
MOST_WAVES = 160  # a few hundred stars resolve no more
WEAKEST_WAVE = 0.005  # of the strongest; weaker ones are left out
MARGIN = 0.35  # between the CCD and the box, at whose walls every wave is flat
TREND = Polynomial(2)  # for the optics
TREND_SIZE = 3.0  # its prior, in units of the strongest wave's


@dataclass(frozen=True)
class Kriging(Regression):
    """The terms of a quadratic, then cos(ku (u + reach_u)) cos(kv (v + reach_v)) for each wave."""

    waves: Floats  # (m, 3): ku, kv and the expected amplitude
    reach_u: float  # the box spans −reach to reach
    reach_v: float

    @classmethod
    def candidates(cls, sites: Sites) -> list[Self]:
        stretch = np.sqrt([1 / sites.aspect, sites.aspect])  # from (u, v) to units that are alike in x and y
        reach = 1 + MARGIN / stretch
        k = np.indices((MOST_WAVES // 4,) * 2).reshape(2, -1).T[1:] * np.pi / (2 * reach)
        k2 = ((k / stretch) ** 2).sum(axis=1)
        lowest = np.argsort(k2, kind="stable")[: min(MOST_WAVES, len(sites))]
        found = []
        for length, smoothness in COVARIANCES:
            amplitude = (1 + k2[lowest] * length**2 / (2 * smoothness)) ** (-(smoothness + 1) / 2)
            waves = np.column_stack([k[lowest], amplitude / amplitude[0]])
            found.append(cls(waves[waves[:, 2] > WEAKEST_WAVE], *reach.tolist()))
        return found

    def terms(self, u: Floats, v: Floats) -> Floats:
        across = _standing_waves(u + self.reach_u, self.waves[:, 0])
        along = _standing_waves(v + self.reach_v, self.waves[:, 1])
        return np.hstack([TREND.terms(u, v), across * along])

    def evaluate(self, u: Floats, v: Floats, coefficients: Floats) -> Floats:
        """One axis at a time, which spares the products."""
        (ku, across), (kv, along) = (np.unique(k, return_inverse=True) for k in self.waves.T[:2])
        trend, grid = len(coefficients) - len(self.waves), np.zeros((len(kv), len(ku), coefficients.shape[1]))
        np.add.at(grid, (along, across), coefficients[trend:])
        rows = np.cos(np.outer(v + self.reach_v, kv)) @ grid.reshape(len(kv), -1)
        waves = np.einsum(
            "nu,nuk->nk", np.cos(np.outer(u + self.reach_u, ku)), rows.reshape(len(v), *grid.shape[1:])
        )
        return TREND.evaluate(u, v, coefficients[:trend]) + waves

    def prior(self) -> Floats:
        return np.concatenate([TREND_SIZE * TREND.prior(), self.waves[:, 2]])


def _standing_waves(distance: Floats, wavenumbers: Floats) -> Floats:
    distinct, which = np.unique(wavenumbers, return_inverse=True)
    return np.cos(np.outer(distance, distinct))[:, which]
