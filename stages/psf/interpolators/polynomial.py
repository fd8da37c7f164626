"""A polynomial of position, as in PSFEx and Piff."""

import functools
from dataclasses import dataclass
from typing import Self

from fpfpipe.stages.numerics.arrays import Floats
from fpfpipe.stages.numerics.polynomial import count_terms, polynomial_terms, term_degrees
from fpfpipe.stages.psf.interpolators.base import Regression, Sites
from fpfpipe.stages.psf.settings import MAX_ORDER

STARS_PER_TERM = 3  # with fewer, leaving one out says little about a fit
DECAY = 0.4  # each degree is expected to add this much of what the one before it did


@dataclass(frozen=True)
class Polynomial(Regression):
    """Products of Legendre polynomials Pi(u) Pj(v) with i + j <= order, sorted by i + j and then by j."""

    order: int

    @classmethod
    def candidates(cls, sites: Sites) -> list[Self]:
        most_terms = max(len(sites) // STARS_PER_TERM, 1)
        return [cls(order) for order in range(MAX_ORDER + 1) if count_terms(order) <= most_terms]

    def terms(self, u: Floats, v: Floats) -> Floats:
        return polynomial_terms(u, v, self.order).T

    def prior(self) -> Floats:
        return _prior(self.order)


@functools.cache
def _prior(order: int) -> Floats:
    return DECAY ** term_degrees(order).sum(axis=0)[1:]
