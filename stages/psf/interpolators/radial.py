"""Radial basis functions: a plane, and a Gaussian on each of the best stars."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fpfpipe.stages.numerics.arrays import Floats
from fpfpipe.stages.psf.interpolators.base import Regression, Sites, squared_distances

WIDTHS = (1.2, 0.6, 0.3, 0.15)  # in units that give the CCD an area of 4
MOST_KNOTS = 200  # the cost rises as their cube


@dataclass(frozen=True)
class RadialBasis(Regression):
    """1, u, v, then exp(−r² / 2 width²) about each knot."""

    knots: Floats  # (m, 2): u and v
    width: float
    aspect: float

    @classmethod
    def candidates(cls, sites: Sites) -> list[Self]:
        knots = np.column_stack([sites.u, sites.v])[sites.best(MOST_KNOTS)]
        return [cls(knots, width, sites.aspect) for width in WIDTHS]

    def terms(self, u: Floats, v: Floats) -> Floats:
        bumps = np.exp(-0.5 * squared_distances(u, v, self.knots, self.aspect) / self.width**2)
        return np.column_stack([np.ones_like(u), u, v, bumps])

    def prior(self) -> Floats:
        # A random sum of m bumps of this width has an rms of about width × √m, and the plane gets as much.
        bump = 1 / (self.width * np.sqrt(len(self.knots)))
        return np.concatenate([[1, 1], np.full(len(self.knots), bump)])
