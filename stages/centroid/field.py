"""Robust fits of smooth fields over a detector, which keep only as much detail as the stars show."""

import math
from typing import NamedTuple

import numpy as np

from fpfpipe.stages.jit import inner, kernel
from fpfpipe.stages.numerics.arrays import Bools, Doubles, Singles

HIGHEST_DEGREE = 5
STARS_PER_TERM = 4  # beyond a plane
MOST_ROUNDS = 5
SETTLED = 0.03  # the rounds end when the weights change by less than this share
INLIER, OUTLIER = 10.0, 20.0  # χ² of a star's two axes: its weight falls from all to none between them
MEDIAN_CHI2 = math.log(4)  # of two axes
EVIDENCE = 1.5  # a degree, or scatter among the stars, counts once it is this many σ above what noise gives

# For the steps of a kernel that make arrays.
step = kernel(no_cpython_wrapper=True, forceinline=False)


class Fields(NamedTuple):
    """Fields of pairs, fitted to n stars. Field f is the rows 2 f and 2 f + 1."""

    basis: Singles  # (terms, n): polynomials by rising degree, orthonormal under the weights
    weights: Singles  # (n,), by the first field's noise; 0 for an outlier in any field, or if not training
    scatter2: Singles  # the variance of real stars about each field, beyond their noise
    pulls: Singles  # (rows, n): each star's departure from the others, over its noise and that scatter


@step
def blank(rows: int, n: int) -> Singles:
    return np.zeros((rows, n), np.float32)


@step
def fit_fields(positions: Doubles, values: Singles, noise2: Singles, training: Bools) -> Fields:
    """Fit the training stars' values (2 k, n), whose noise has the variances (k, n)."""
    k, n = noise2.shape
    work, pulls, unit = blank(6, n), blank(2 * k, n), blank(2, n)
    weights, inliers, freedom, worst, proposed, spare = work[0], work[1], work[2], work[3], work[4], work[5]
    basis, scatter2 = blank(_scale_positions(positions, training, unit), n), blank(1, k)[0]

    # The first fit is a constant, and the weights that it gives are nearly equal, so that a few bright
    # galaxies cannot lead the next.
    for star in range(n):
        inliers[star], freedom[star] = training[star], 1
    for row in range(2 * k):
        typical = median(values[row], inliers, spare)
        for star in range(n):
            pulls[row, star] = values[row, star] - typical
    for field in range(k):
        for star in range(n):
            worst[star] = pulls[2 * field, star] ** 2 + pulls[2 * field + 1, star] ** 2
        scatter2[field] = median(worst, inliers, spare) / MEDIAN_CHI2

    for turn in range(MOST_ROUNDS + 1):
        _standardise(pulls, noise2, scatter2, freedom, worst)
        change = total = 0.0
        for star in range(n):
            inliers[star] = training[star] * inlier_weight(worst[star])
            proposed[star] = inliers[star] / (noise2[0, star] + scatter2[0])
            change, total = change + abs(proposed[star] - weights[star]), total + weights[star]
        if turn == MOST_ROUNDS or (turn and change <= SETTLED * total):
            break
        for star in range(n):
            weights[star] = proposed[star]
        _make_basis(unit, weights, basis, freedom, spare)
        for star in range(n):  # a fit leans towards its own stars, and adds its noise to the others' misfits
            leverage = freedom[star] * (2 * weights[star] - 1 / (noise2[0, star] + scatter2[0]))
            freedom[star] = max(1 - leverage, 0.01)
        for row in range(2 * k):
            for star in range(n):
                pulls[row, star] = values[row, star]
            _take_off(basis, len(basis), weights, pulls[row], spare)
        _measure_scatter(pulls, noise2, freedom, inliers, scatter2)
    return Fields(basis, weights, scatter2, pulls)


@step
def smooth(fields: Fields, values: Singles, noise2: Singles, evidence: float, hidden: float) -> Singles:
    """Fit two rows of values, and shrink each degree as James and Stein do. A third row is the variance.

    The first degree to be dropped adds the share `hidden` of its noise to that.
    """
    basis, weights = fields.basis, fields.weights
    fit, scores = blank(3, len(weights)), blank(2, len(basis))
    total = np.float32(0)
    for weight in weights:
        total += weight
    noise = dot(weights, weights, noise2) / max(float(total), 1e-30) + 1e-30  # the variance of a score
    first, degree, kept = 0, 0, 1.0
    while first < len(basis):
        chi2, freedom, unsure = 0.0, 2 * (degree + 1), hidden * (kept > 0)
        for term in range(first, first + degree + 1):
            for axis in range(2):
                scores[axis, term] = dot(values[axis], basis[term], weights)
                chi2 += scores[axis, term] ** 2 / noise
        kept = 1 - 1 / max(chi2 / (freedom + evidence * math.sqrt(2 * freedom)), 1)
        for term in range(first, first + degree + 1 if kept or unsure else 0):
            x, y = np.float32(kept * scores[0, term]), np.float32(kept * scores[1, term])
            variance = np.float32(max(kept, unsure) * noise)
            for star in range(len(weights)):
                fit[0, star] += x * basis[term, star]
                fit[1, star] += y * basis[term, star]
                fit[2, star] += variance * basis[term, star] * basis[term, star]
        first, degree = first + degree + 1, degree + 1
    return fit


@inner
def inlier_weight(chi2: float) -> float:
    return min(max((OUTLIER - chi2) / (OUTLIER - INLIER), 0.0), 1.0)


@inner
def dot(one: Singles, other: Singles, weights: Singles) -> float:
    total = np.float32(0)
    for star in range(len(one)):
        total += one[star] * other[star] * weights[star]
    return float(total)


@inner
def median(values: Singles, weights: Singles, work: Singles) -> float:
    """`robust.median` for kernels: of the finite values whose weight is not zero, by Hoare's selection."""
    n = 0
    for star in range(len(values)):
        work[max(n, 0)] = values[star]
        n += weights[star] > 0
    low, high, before, after = (n - 1) // 2, n // 2, -math.inf, math.inf
    while n and (low >= 0 or high < n):
        pivot, below, equal = work[n // 2], 0, 0
        for i in range(n):
            below, equal = below + (work[i] < pivot), equal + (work[i] == pivot)
        before, after = pivot if low >= below else before, pivot if high < below + equal else after
        sign = np.float32(1 if low < below else -1)
        if sign < 0:
            if high < below + equal or not equal:
                break
            low, high = low - below - equal, high - below - equal
        count, n = n, 0
        for i in range(count):
            work[max(n, 0)] = work[i]
            n += sign * work[i] < sign * pivot
    return (before + after) / 2


@inner
def _scale_positions(positions: Doubles, training: Bools, unit: Singles) -> int:
    """Map the box of the training stars to ±1, where others stop. Return how many terms they can fix."""
    extent, count = 0.0, 0
    for axis in range(2):
        low, high, count = math.inf, -math.inf, 0
        for star in range(len(training)):
            if training[star]:
                low, high, count = (
                    min(low, positions[star, axis]),
                    max(high, positions[star, axis]),
                    count + 1,
                )
        for star in range(len(training) if high > low else 0):
            scaled = (2 * positions[star, axis] - low - high) / (high - low)
            unit[axis, star] = min(scaled, 1.0) if scaled > -1 else -1.0
        extent += high - low
    degree = HIGHEST_DEGREE
    while degree > 1 and (degree + 1) * (degree + 2) // 2 * STARS_PER_TERM > count:
        degree -= 1
    return (degree + 1) * (degree + 2) // 2 if extent > 0 else 1


@inner
def _make_basis(unit: Singles, weights: Singles, basis: Singles, squares: Singles, work: Singles) -> None:
    """Each degree is the one before times u, and its last term times v. Also sum each star's squares."""
    degree = first = 0
    for term in range(len(basis)):
        if term > first + degree:
            degree, first = degree + 1, term
        axis, parent, new = int(term == first + degree), min(term - degree, first - 1), basis[term]
        for star in range(len(weights)):
            new[star] = unit[axis, star] * basis[parent, star] if term else 1
        _take_off(basis, term, weights, new, work)
        # Stars along a line leave next to nothing of some terms, which then stay small.
        scale = np.float32(1 / math.sqrt(dot(new, new, weights) + 1e-5))
        for star in range(len(weights)):
            new[star] *= scale
            squares[star] = new[star] * new[star] + (squares[star] if term else np.float32(0))


@inner
def _take_off(basis: Singles, terms: int, weights: Singles, values: Singles, weighted: Singles) -> None:
    """Take from the values their projection on the first terms of the basis."""
    for star in range(len(values)):
        weighted[star] = values[star] * weights[star]
    for term in range(terms):
        score = np.float32(0)
        for star in range(len(values)):
            score += weighted[star] * basis[term, star]
        for star in range(len(values)):
            values[star] -= score * basis[term, star]


@inner
def _standardise(
    pulls: Singles, noise2: Singles, scatter2: Singles, freedom: Singles, worst: Singles
) -> None:
    """Divide misfits by their errors, and find each star's largest χ² in any field."""
    for field in range(len(noise2)):
        x, y = pulls[2 * field], pulls[2 * field + 1]
        for star in range(len(worst)):
            error = math.sqrt(freedom[star] * (noise2[field, star] + scatter2[field]))
            x[star], y[star] = x[star] / error, y[star] / error
            chi2 = x[star] * x[star] + y[star] * y[star]
            worst[star] = max(worst[star], chi2) if field else chi2


@inner
def _measure_scatter(
    misfits: Singles, noise2: Singles, freedom: Singles, inliers: Singles, scatter2: Singles
) -> None:
    for field in range(len(noise2)):
        x, y, excess, total = misfits[2 * field], misfits[2 * field + 1], 0.0, 1e-30
        for star in range(len(inliers)):
            precision = inliers[star] / float(noise2[field, star] + scatter2[field]) ** 2
            excess += precision * (
                (x[star] * x[star] + y[star] * y[star]) / 2 - freedom[star] * noise2[field, star]
            )
            total += precision * freedom[star]
        # The other fields serve to find outliers, for which a scatter that is too large is the safer guess.
        excess, margin = excess / total, EVIDENCE / math.sqrt(total)
        scatter2[field] = max(min(2 * (excess - margin), excess + margin) if field else excess - margin, 0)
