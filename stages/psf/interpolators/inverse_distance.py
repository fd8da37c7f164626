"""Inverse distance weighting (Shepard's method): a mean of the stars, in which near ones count most."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fpfpipe.stages.numerics.arrays import Floats
from fpfpipe.stages.psf.interpolators.base import (
    Interpolator,
    Sites,
    Solution,
    cross_validation_score,
    squared_distances,
)

MOST_KNOTS = 400  # the model stores each one
POWERS = (2.0, 4.0, 8.0)
# In mean distances between stars. Without it the model would pass through each star's noise.
SOFTENINGS = (2.0, 1.0, 0.5)


@dataclass(frozen=True)
class InverseDistance(Interpolator):
    """Each star's weight / (r² + softening²)^(power / 2), scaled so that the terms sum to 1."""

    knots: Floats  # (m, 3): u, v and weight
    power: float
    softening: float
    aspect: float

    @classmethod
    def candidates(cls, sites: Sites) -> list[Self]:
        knots = np.column_stack([sites.u, sites.v, sites.share])[sites.best(MOST_KNOTS)]
        spacing = 2 / len(knots) ** 0.5
        return [cls(knots, power, soft * spacing, sites.aspect) for soft in SOFTENINGS for power in POWERS]

    def terms(self, u: Floats, v: Floats) -> Floats:
        softened = squared_distances(u, v, self.knots, self.aspect) + self.softening**2
        pull = self.knots[:, 2] * softened ** (-self.power / 2)
        return pull / pull.sum(axis=1, keepdims=True)

    def solve(self, sites: Sites, values: Floats) -> Solution:
        best = sites.best(len(self.knots))
        others = self.terms(sites.u, sites.v)
        others[best, np.arange(len(best))] = 0
        others /= others.sum(axis=1, keepdims=True)
        misses = values - others @ values[best]
        inflation = 1 + sites.share * (others**2 @ (1 / sites.share[best]))
        score = cross_validation_score(
            sites.share / inflation @ misses**2, np.log(inflation).sum(), len(sites)
        )
        return Solution(values[best], misses, np.broadcast_to(inflation[:, None], misses.shape), score)
