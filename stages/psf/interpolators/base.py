"""What an interpolator is: terms that are functions of position, and a way to find their coefficients."""

import abc
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.numerics.arrays import Floats


@dataclass(frozen=True)
class Sites:
    """Where the fitted stars are, and how much each counts."""

    u: Floats  # x, running from −1 to 1 over the CCD
    v: Floats
    weight: Floats  # inverse variance, right up to a factor
    aspect: float  # the CCD's height over its width

    def __len__(self) -> int:
        return len(self.weight)

    @functools.cached_property
    def share(self) -> Floats:
        return self.weight / self.weight.sum()

    def best(self, most: int) -> NDArray[np.intp]:
        """The rows of the stars that count most."""
        return np.argsort(-self.weight, kind="stable")[:most]


@dataclass(frozen=True)
class Solution:
    """A fit to k quantities at n stars, with what leaving out each star in turn shows."""

    coefficients: Floats  # (terms, k)
    misses: Floats  # (n, k): the star's value, less what the other stars predict there
    inflation: Floats  # (n, k): the variance of a miss over that of the star's own value
    score: Floats  # (k,): see `cross_validation_score`


def cross_validation_score(weighted_squares: Floats, log_inflation: Floats, n: int) -> Floats:
    """−2 log of the probability that the other stars give to each star's value, with the noise level free.

    A plain sum of squared misses would be ruled by the few bright stars that no others can predict.
    The arguments are the sums over the stars of weight × miss² / inflation, and of log(inflation).
    """
    return n * np.log(weighted_squares / n + np.finfo(np.float64).tiny) + log_inflation


@dataclass(frozen=True)
class Interpolator(abc.ABC):
    """One candidate, such as a cubic. Its fields are stored with the model: numbers or float arrays."""

    @classmethod
    @abc.abstractmethod
    def candidates(cls, sites: Sites) -> Sequence[Self]:
        """Those that cross-validation may choose from for these stars, simplest first."""

    @abc.abstractmethod
    def terms(self, u: Floats, v: Floats) -> Floats:
        """(n, terms). The interpolated value is this times the coefficients."""

    def evaluate(self, u: Floats, v: Floats, coefficients: Floats) -> Floats:
        """(n, k)."""
        return self.terms(u, v) @ coefficients

    @abc.abstractmethod
    def solve(self, sites: Sites, values: Floats) -> Solution:
        """Fit each column of `values`, which is (n, k)."""


@dataclass(frozen=True)
class Regression(Interpolator):
    """Ridge regression on the terms, the first of which is a free constant."""

    @abc.abstractmethod
    def prior(self) -> Floats:
        """The expected size of each coefficient after the first, up to a common factor."""

    def solve(self, sites: Sites, values: Floats) -> Solution:
        from fpfpipe.stages.psf.interpolators.ridge import solve_ridge  # to draw a model needs no numba

        return solve_ridge(self.terms(sites.u, sites.v).T[1:], self.prior(), sites.share, values)


def squared_distances(u: Floats, v: Floats, knots: Floats, aspect: float) -> Floats:
    """From n positions to m knots, which are (m, 2), in units that give the CCD an area of 4."""
    return np.subtract.outer(u, knots[:, 0]) ** 2 / aspect + np.subtract.outer(v, knots[:, 1]) ** 2 * aspect
