"""Robust fits of smooth fields over a detector, which keep only as much detail as the stars show."""

import math
from dataclasses import dataclass

import numpy as np

from fpfpipe.stages.numerics.arrays import Bools, Doubles
from fpfpipe.stages.numerics.polynomial import count_terms, polynomial_terms, term_degrees
from fpfpipe.stages.numerics.robust import median

HIGHEST_DEGREE = 5
STARS_PER_TERM = 4  # beyond a plane
MOST_ROUNDS = 5
INLIER, OUTLIER = 10.0, 20.0  # χ² of a star's two axes: its weight falls from all to none between them
MEDIAN_CHI2 = math.log(4)  # of two axes
EVIDENCE = 1.5  # a degree, or scatter among the stars, counts once it is this many σ above what noise gives

_DEGREES = term_degrees(HIGHEST_DEGREE).sum(axis=0)


@dataclass(frozen=True)
class Field:
    """A fitted vector field, at each star."""

    values: Doubles  # (2, n)
    variance: Doubles  # (n,), on each axis
    scatter2: float  # the variance of real stars about the field, beyond their noise
    chi2: Doubles  # (n,), of each star against the others
    weights: Doubles  # (n,); 0 for outliers and for stars outside the training set


def polynomials(positions: Doubles, training: Bools) -> Doubles:
    """Legendre terms at each star, by rising degree, and as many as the training stars can fix: (terms, n).

    Beyond the box that holds those stars, the terms keep the values that they have on its edge.
    """
    chosen = positions.T.compress(training, axis=1)
    low, high = chosen.min(axis=1, keepdims=True), chosen.max(axis=1, keepdims=True)
    if (low == high).all():
        return np.ones((1, len(positions)))
    unit = (2 * positions.T - (low + high)) / np.where(high > low, high - low, np.inf)
    most_terms = max(chosen.shape[1] / STARS_PER_TERM, 3)
    degree = max(each for each in range(HIGHEST_DEGREE + 1) if count_terms(each) <= most_terms)
    u, v = np.fmin(np.fmax(unit, -1), 1)
    return polynomial_terms(u, v, degree)


def fit_field(terms: Doubles, values: Doubles, noise2: Doubles, training: Bools) -> Field:
    """Fit the training stars' values (2, n), whose noise has the variance `noise2` on each axis."""
    # The first weights are nearly equal, so that a few bright galaxies cannot lead the fit.
    misfit2 = np.square(values - median(values, training)[:, None]).sum(axis=0)
    scatter2 = float(median(misfit2, training)) / MEDIAN_CHI2
    weights = training * inlier_weight(misfit2 / (noise2 + scatter2)) / (noise2 + scatter2)
    for _ in range(MOST_ROUNDS):
        basis = _orthonormal(terms, weights)
        freedom = np.maximum(1 - weights * np.einsum("ij,ij->j", basis, basis), 0.01)
        misfit2 = np.square(values - (values * weights) @ basis.T @ basis).sum(axis=0) / freedom
        precision = weights * freedom / (noise2 + scatter2)
        excess = precision @ (misfit2 / 2 - noise2) / precision.sum()
        scatter2 = max(excess - EVIDENCE / math.sqrt(precision.sum()), 0)
        chi2 = misfit2 / (noise2 + scatter2)
        used, weights = weights, training * inlier_weight(chi2) / (noise2 + scatter2)
        if np.abs(weights - used).sum() < 0.02 * used.sum():
            break
    return Field(*_shrunk_fit(basis, values, used), scatter2, chi2, used)


def smooth_fit(terms: Doubles, values: Doubles, weights: Doubles) -> tuple[Doubles, Doubles]:
    """Fit values (k, n) whose weights are already known. Also return the variance of the fit."""
    return _shrunk_fit(_orthonormal(terms, weights), values, weights)


def robust_weights(misfit2: Doubles, noise2: Doubles, training: Bools) -> Doubles:
    """Weights (..., n) from squared misfits on two axes, without the outliers.

    Faint galaxies and correlated noise make real stars scatter more than their pixels say, so the noise is
    scaled up to suit the median star.
    """
    chi2 = misfit2 / noise2
    excess = np.maximum(median(chi2, training) / MEDIAN_CHI2, 1)[..., None]
    return training * inlier_weight(chi2 / excess) / (noise2 * excess)


def inlier_weight(chi2: Doubles) -> Doubles:
    return np.minimum(np.maximum((OUTLIER - chi2) / (OUTLIER - INLIER), 0), 1)


def _orthonormal(terms: Doubles, weights: Doubles) -> Doubles:
    # The diagonal gains a prior of 1 on each term, for when the stars lie along a line.
    gram = (terms * weights) @ terms.T
    gram.flat[:: len(gram) + 1] += 1 + 1e-12 * gram[0, 0]
    return np.linalg.inv(np.linalg.cholesky(gram)) @ terms


def _shrunk_fit(basis: Doubles, values: Doubles, weights: Doubles) -> tuple[Doubles, Doubles]:
    """Shrink each degree as James and Stein do, with a margin so that pure noise leaves nothing."""
    scores, degrees = (values * weights) @ basis.T, _DEGREES[: len(basis)]
    chi2, freedom = np.bincount(degrees, np.square(scores).sum(axis=0)), len(values) * np.bincount(degrees)
    kept = 1 - 1 / np.maximum(chi2 / (freedom + EVIDENCE * np.sqrt(2 * freedom)), 1)
    # The first degree to be dropped is as likely hidden in its noise as absent.
    unsure = np.maximum(kept, 0.5 * np.append(True, kept[:-1] > 0))
    return (scores * kept[degrees]) @ basis, unsure[degrees] @ np.square(basis)
