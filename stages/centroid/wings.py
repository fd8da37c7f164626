"""How much the wings add to the offset that the innermost aperture shows, from all of a detector's stars.

Under coma, a third of the offset or more lies in light too faint to see in one star. Its pattern over the
detector is that of the inner offset, so two numbers for each ring fix it: a gain, and its change with size.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from fpfpipe.stages.centroid.field import MEDIAN_CHI2, blank, dot, inlier_weight, median, step
from fpfpipe.stages.numerics import cholesky
from fpfpipe.stages.numerics.arrays import Doubles, Singles


class Wing(NamedTuple):
    """What is known beforehand of one kind of wing. Each pair is a mean and a spread."""

    odds: float
    gain: tuple[float, float]  # what it adds to an innermost offset of one; near 0 for a tracking error
    power: tuple[float, float]  # its lopsided part falls as x (CORE² + r² / width²)^−power
    growth_spread: float  # about GROWTH
    roughness: float  # how far a ring may depart from any such profile


# Coma under seeing, and all else: diffraction's wings reach further, and have rings.
WINGS = Wing(1.0, (0.9, 0.5), (3.22, 0.15), 0.6, 0.05), Wing(0.02, (1.2, 1.0), (2.8, 0.4), 2.0, 0.3)
CORE = 1.5  # widths
GROWTH = 2.0  # the wings' light beyond a given radius goes as this power of the star's width
COMA_GROWTH = 2.3  # times ln(width)², fitted to simulated comas
FAR = 9.0  # widths; further out, diffraction and scattered light may take over from the seeing
RIDGE = 1e-3  # a prior far wider than any gain, which keeps the fit regular when there is no pattern
STEEP_SKY = 1000.0  # where the stars share a sky gradient, its size is taken to be about this many errors


class Rings(NamedTuple):
    """The r differences between the apertures' moments. They have 2 r slopes: on the pattern, and on size."""

    noise: Doubles  # (2, r, r): their covariance under noise of one, and what a shared sky gradient adds
    odds: Doubles  # (w,), for each of WINGS
    mean: Doubles  # (w, 2 r), of the slopes as known beforehand
    covariance: Doubles  # (w, 2 r, 2 r), likewise
    far_share: float  # of the wings' moment, beyond FAR
    sums: Doubles  # (4, 2 r): add up each kind of slope over the whole stamp, and then over a wide aperture


def describe_rings(filters: Doubles, x: Doubles, r2: Doubles, outside: Doubles, sums: Doubles) -> Rings:
    """From the rings' weights on the pixels (r, pixels), and the pixels' x and r² / width².

    `outside` is the weight that the innermost aperture lacks, and the two `sums` of the rings lead from
    it to the last aperture and to the wide one.
    """
    means, covariances, whole = [], [], []
    for kind in WINGS:
        (gain, gain_spread), (power, power_spread) = kind.gain, kind.power
        wing = x * (CORE**2 + r2) ** -power
        profile, change = np.array([wing, wing * np.log(CORE**2 + r2)]) @ filters.T / (wing @ outside)
        change -= profile * change[0] / profile[0]  # with the power, while the first ring stays
        along = np.kron(np.diag([gain_spread, kind.growth_spread]) ** 2, np.outer(profile, profile))
        across = power_spread**2 * np.outer(change, change) + np.diag(kind.roughness * profile) ** 2
        means.append(np.append(gain * profile, 0 * profile))
        covariances.append(along + np.kron(np.diag([gain, GROWTH * gain]) ** 2, across))
        # Stars off the middle of their stamps leave room for less than the whole.
        whole.append((sums[0] @ profile, (wing * outside)[r2 > FAR**2].sum() / (wing @ outside)))
    noise, gradient, (within, far_share) = filters @ filters.T, filters @ x, whole[0]
    return Rings(
        np.array([noise, np.outer(gradient, gradient) * noise[-1, -1] * (STEEP_SKY / gradient[-1]) ** 2]),
        np.array([kind.odds for kind in WINGS]),
        np.array(means),
        np.array(covariances),
        float(far_share),
        np.vstack([np.kron(np.eye(2), each) for each in (sums[0] / within, sums[1])]),
    )


@register_jitable
def growth(size: Any) -> Any:
    """Of the wings' moment with ln(width). Where coma widens a star, it lifts the wings yet more."""
    return np.exp(GROWTH * size) + COMA_GROWTH * size * size


@step
def fit_wings(
    rings: Rings, offsets: Singles, noise2: Singles, pattern: Singles, size: Singles, weights: Singles
) -> tuple[Singles, Singles]:
    """From what each ring adds to each star's offset (2 r, n), where `noise2` scales the rings' covariance.

    `pattern` is the smooth inner offset and `size` the smooth ln(width). `weights` come in as the most that
    each star may have, and leave as they were used. Returns each star's factors on the pattern (to the offset
    in the whole stamp, the variance of that, and to the wide aperture), and each ring's variance over what
    its pixels say.
    """
    r, n = len(offsets) // 2, len(size)
    factors, patterns, work, excess = blank(2, n), blank(4, n), blank(3, n), blank(1, r)[0]
    chi2, worst, spare = work[0], work[1], work[2]
    for star in range(n):
        factors[0, star], factors[1, star] = growth(size[star]), size[star]
        for row in range(4):
            patterns[row, star] = factors[row // 2, star] * pattern[row % 2, star]

    # Outliers are judged first by the prior, which none can lead, then by a fit with nearly equal weights.
    # Faint galaxies and correlated noise make real stars scatter more than their pixels say, so each ring's
    # noise is scaled up to suit the median star.
    slopes, most, inverse = blank(2, r), blank(1, n)[0], (0.0, 0.0, 0.0)
    for star in range(n):
        most[star] = min(1 / noise2[star], weights[star])
    for ring in range(r):
        slopes[0, ring] = rings.mean[0, ring]
    for turn in range(2):
        for ring in range(r):
            alpha, beta, variance = slopes[0, ring], slopes[1, ring], np.float32(rings.noise[0, ring, ring])
            unsure = np.float32(inverse[0] * variance if turn else alpha * alpha / 4)
            for star in range(n):
                x, y = patterns[0, star], patterns[1, star]
                dx = offsets[2 * ring, star] - alpha * x - beta * patterns[2, star]
                dy = offsets[2 * ring + 1, star] - alpha * y - beta * patterns[3, star]
                chi2[star] = (dx * dx + dy * dy) / (variance * noise2[star] + unsure * (x * x + y * y))
            excess[ring] = max(median(chi2, most, spare) / MEDIAN_CHI2, 1)
            for star in range(n):
                worst[star] = max(worst[star] * (ring > 0), chi2[star] / excess[ring])
        ceiling = math.inf if turn else median(most, most, spare)
        for star in range(n):
            weights[star] = inlier_weight(worst[star]) * min(most[star], ceiling)
        inverse = _regress(offsets, patterns, weights, slopes)

    known, gains = _weigh_rings(rings, slopes, inverse, excess), work
    for star in range(n):
        f, g = factors[0, star], factors[1, star]
        gains[0, star], gains[2, star] = (
            1 + known[0, 4] * f + known[1, 4] * g,
            1 + known[2, 4] * f + known[3, 4] * g,
        )
        gains[1, star] = known[0, 0] * f * f + 2 * known[0, 1] * f * g + known[1, 1] * g * g
    return gains, excess


@step
def _regress(
    offsets: Singles, patterns: Singles, weights: Singles, slopes: Singles
) -> tuple[float, float, float]:
    """Fill in each ring's slopes on the two patterns, and return the inverse of their normal matrix."""
    sums = blank(2, 2 + len(offsets) // 2)  # of each pattern with each pattern, and then with each ring
    for a in range(2):
        for row in range(4 + len(offsets)):
            other = patterns[row] if row < 4 else offsets[row - 4]
            sums[a, row // 2] += dot(patterns[2 * a + row % 2], other, weights)
    aa, ab, bb = sums[0, 0] * (1 + 1e-5) + RIDGE, float(sums[0, 1]), sums[1, 1] * (1 + 1e-5) + RIDGE
    inverse = bb / (aa * bb - ab * ab), -ab / (aa * bb - ab * ab), aa / (aa * bb - ab * ab)
    for a in range(2):
        for ring in range(len(offsets) // 2):
            slopes[a, ring] = inverse[a] * sums[0, 2 + ring] + inverse[a + 1] * sums[1, 2 + ring]
    return inverse


@step
def _weigh_rings(
    rings: Rings, slopes: Singles, inverse: tuple[float, float, float], excess: Singles
) -> Doubles:
    """Join the prior and the regression. Returns the covariance of `Rings.sums`, and their means as a column.

    All is Gaussian, given the kind of wing and whether the sky has a gradient. The answers are averaged by
    their evidence.
    """
    r = len(excess)
    total, rows, solved = np.zeros((2 * r, 2 * r)), np.zeros((5, 2 * r)), np.zeros((5, 2 * r))
    cases, evidence = np.zeros((2 * len(rings.odds), 20)), np.zeros((1, 2 * len(rings.odds)))[0]
    for case in range(len(cases)):
        tilted, mean, prior = case % 2, rings.mean[case // 2], rings.covariance[case // 2]
        for a in range(2 * r):
            kind, i = a // r, a % r
            for b in range(a + 1):
                noise = rings.noise[0, i, b % r] * math.sqrt(excess[i] * excess[b % r])
                noise += tilted * rings.noise[1, i, b % r] * excess[r - 1]
                total[a, b] = prior[a, b] + inverse[kind + b // r] * noise
            for row in range(4):
                solved[row, a] = rows[row, a] = _inner(rings.sums[row], prior[a])
            solved[4, a] = rows[4, a] = slopes[kind, i] - mean[a]
        cholesky.factorise(total)
        for row in range(5):
            cholesky.solve(total, solved, row)
        evidence[case] = math.log(rings.odds[case // 2]) - _inner(rows[4], solved[4]) / 2
        for a in range(2 * r):
            evidence[case] += math.log(total[a, a])
        for a in range(4):
            cases[case, 5 * a + 4] = _inner(rings.sums[a], mean) + _inner(rows[a], solved[4])
            for b in range(4):
                cases[case, 5 * a + b] = _inner(rows[a], rings.sums[b]) - _inner(rows[a], solved[b])

    known = np.zeros((4, 5))
    for case in range(len(cases)):
        against = 0.0
        for other in evidence:
            against += math.exp(other - evidence[case])
        for a in range(4):
            for b in range(5):  # with the product of the means, for the variance between the cases
                between = cases[case, 5 * a + 4] * cases[case, 5 * b + 4] if b < 4 else 0.0
                known[a, b] += (cases[case, 5 * a + b] + between) / against
    for a in range(4):
        for b in range(4):
            known[a, b] -= known[a, 4] * known[b, 4]
    return known


@step
def _inner(one: Doubles, other: Doubles) -> float:
    total = 0.0
    for i in range(len(one)):
        total += one[i] * other[i]
    return total
