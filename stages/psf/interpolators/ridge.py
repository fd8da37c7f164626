"""Ridge regression, where each quantity gets the penalty that predicts a left-out star best."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fpfpipe.stages.jit import disjoint, inner, kernel
from fpfpipe.stages.numerics.arrays import Doubles, Floats
from fpfpipe.stages.psf.interpolators.base import Solution, cross_validation_score

# Penalties, as shares of the largest eigenvalue: from "a constant" down to "plain least squares".
RIDGES = 10.0 ** np.array([4, *np.arange(0.4, -7, -0.6)])
MOST_INFLATION = 1e12
FACTORS = 24  # of that size at most, whose product a float still holds

_score: Callable[..., Any] = inner(cross_validation_score)  # of single numbers


def solve_ridge(terms: Floats, prior: Floats, share: Floats, values: Floats) -> Solution:
    """Fit a free constant and the terms, (m, n), to each column of `values`, (n, k).

    One decomposition serves all the columns and penalties. The stars run along the last axis of each array.
    """
    root, mean_term, mean_value = np.sqrt(share), terms @ share, share @ values
    design = np.multiply(terms - mean_term[:, None], root, order="C")
    power, axes = np.linalg.eigh(design @ design.T * (prior * prior[:, None]))
    axes *= prior[:, None]
    design, misses = axes.T @ design, np.multiply(values.T - mean_value[:, None], root, order="C")

    gains = 1 / (power + RIDGES[:, None] * power.max(initial=1e-12))  # (ridges, m)
    leverage, fitted = gains @ (design * design), misses @ design.T
    inflation, scores = np.empty_like(misses), np.empty(len(misses))
    work = np.empty((3, max(len(share), len(RIDGES))))
    _choose(design, gains, leverage, root, work, fitted, misses, inflation, scores)
    coefficients = np.empty((len(terms) + 1, len(misses)))
    np.matmul(axes, fitted.T, out=coefficients[1:])
    coefficients[0] = mean_value - mean_term @ coefficients[1:]
    return Solution(coefficients, misses.T, inflation.T, scores)


@kernel(unroll=False)
def _choose(
    design: Doubles,
    gains: Doubles,
    leverage: Doubles,
    root: Doubles,
    work: Doubles,
    fitted: Doubles,
    misses: Doubles,
    inflation: Doubles,
    scores: Doubles,
) -> None:
    """Rows of `misses` come in as the targets, and rows of `fitted` as their projections on the design."""
    n, left, kept, logs = len(root), work[0], work[1], work[2]
    for ridge in range(len(gains)):
        logs[ridge] = _inflate(root, leverage[ridge])
    for column in range(len(misses)):
        best, target = 0, misses[column]
        for ridge in range(len(gains)):
            squares = _residuals(design, gains[ridge], fitted[column], target, leverage[ridge], left)
            score = _score(squares, logs[ridge], n)
            if ridge == 0 or score < scores[column]:
                best, scores[column], left, kept = ridge, score, kept, left
        for term in range(len(design)):
            fitted[column, term] *= gains[best, term]
        for star in range(n):
            inflation[column, star] = leverage[best, star]
            target[star] = kept[star] / root[star] * leverage[best, star]


@disjoint
def _inflate(root: Doubles, leverage: Doubles) -> float:
    """Replace each leverage h, the constant's included, by 1 / (1 − h). Return the sum of their logs."""
    for star in range(len(root)):
        leverage[star] = 1 / max(1 - root[star] * root[star] - leverage[star], 1 / MOST_INFLATION)
    logs = 0.0
    for start in range(0, len(root), FACTORS):
        product, some = 1.0, leverage[start : start + FACTORS]
        for star in range(len(some)):
            product *= some[star]
        logs += math.log(product)
    return logs


@disjoint
def _residuals(
    design: Doubles, gains: Doubles, projection: Doubles, target: Doubles, inflation: Doubles, left: Doubles
) -> float:
    """Fill `left` with what one penalty's fit leaves of the target, and return Σ inflation × left²."""
    for star in range(len(target)):
        left[star] = target[star]
    for term in range(0, len(design), 2):  # two at a time halve the stores
        other = min(term + 1, len(design) - 1)
        a, b = gains[term] * projection[term], gains[other] * projection[other] * (other > term)
        first, second = design[term], design[other]
        for star in range(len(target)):
            left[star] -= a * first[star] + b * second[star]
    squares = 0.0
    for star in range(len(target)):
        squares += inflation[star] * left[star] * left[star]
    return squares
