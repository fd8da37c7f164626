"""How much the wings add to the offset that the innermost aperture shows, from all of a detector's stars.

Under coma, a third of the offset or more lies in light too faint to see in one star. Its pattern over the
detector is that of the inner offset, so two numbers fix it: a gain, and its change with the star's size.
"""

from typing import NamedTuple

import numpy as np

from fpfpipe.stages.centroid.apertures import WIDE, Apertures
from fpfpipe.stages.centroid.field import robust_weights
from fpfpipe.stages.numerics.arrays import Doubles
from fpfpipe.stages.numerics.robust import median

# The two numbers as known beforehand, as means and spreads. The gain runs from near 0 for a tracking error to
# 1.3 for the coma of a small telescope, and a wider star has more of its light outside the aperture.
PRIOR_MEANS, PRIOR_SPREADS = np.array([0.6, 2.5]), np.array([0.5, 1.5])
ROUGHNESS = 0.1  # how far a real ring may depart from the nearest of the profiles
RIDGE = 1e-3  # a prior far wider than any gain, which keeps the fit regular when there is no pattern
STEEP_SKY = 100.0  # where the stars share a sky gradient, its size is taken to be about this many errors


class Wings(NamedTuple):
    """Factors on the inner offset, for each star."""

    gain: Doubles  # to the offset in the whole stamp
    gain_variance: Doubles
    wide_gain: Doubles  # to the levelled offset in the aperture WIDE


def fit_wings(
    apertures: Apertures, rings: Doubles, noise2: Doubles, pattern: Doubles, size: Doubles, weights: Doubles
) -> Wings:
    """From what each ring adds to each star's offset (rings, 2, n), and its noise (rings, n).

    `pattern` (2, n) is the smooth inner offset, and `weights` are those it was fitted with. `size` is the
    smooth ln(width).
    """
    power = weights * np.square(pattern).sum(axis=0)
    factors = np.array([np.ones(len(size)), size - power @ size / (power.sum() + 1e-9)])
    slopes, variances = _regress(rings, noise2, factors[:, None] * pattern, weights)

    correlation = apertures.ring_covariance
    scale = np.sqrt(variances / correlation.diagonal())
    gains, gain_variances, smooth_rings = _sum_profiles(
        apertures, slopes, correlation * scale[:, :, None] * scale[:, None]
    )
    in_wide = np.cumsum(smooth_rings, axis=1) @ (apertures.levelling[WIDE] - apertures.levelling[0])[1:]
    return Wings(1 + gains @ factors, gain_variances @ factors**2, 1 + in_wide @ factors)


def _regress(rings: Doubles, noise2: Doubles, patterns: Doubles, weights: Doubles) -> tuple[Doubles, Doubles]:
    """Each ring as a sum of the two patterns (2, 2, n): the coefficients (2, rings), and their variances."""
    products, overlaps = (
        np.einsum("akn,bkn->abn", patterns, patterns),
        np.einsum("rkn,akn->ran", rings, patterns),
    )

    def solve(ring_weights: Doubles) -> tuple[Doubles, Doubles]:
        covariance = np.linalg.inv((products @ ring_weights.T).T + RIDGE * np.eye(2))
        return (covariance @ overlaps @ ring_weights[:, :, None])[..., 0], covariance.diagonal(0, 1, 2)

    # The first weights are nearly equal, so that one bright star with a neighbour cannot lead the fit.
    slopes, variances = solve(
        np.minimum(1 / noise2, median(1 / noise2, weights > 0)[:, None]) * (weights > 0)
    )
    misfit2 = np.square(rings - (slopes @ patterns.reshape(2, -1)).reshape(rings.shape)).sum(axis=1)
    slopes, variances = solve(np.minimum(robust_weights(misfit2, noise2, weights > 0), weights))
    return slopes.T, variances.T


def _sum_profiles(
    apertures: Apertures, slopes: Doubles, covariance: Doubles
) -> tuple[Doubles, Doubles, Doubles]:
    """For each pattern: the sum over the whole stamp, its variance, and the rings as smoothed.

    Given a profile, and whether or not the sky has a gradient, all is Gaussian. The answers are averaged by
    how well each case predicts the rings. The axes below are (sky, profile, pattern, ring, ring).
    """
    profiles, gradient = apertures.wings[:, None], np.diff(apertures.gradient)
    expected, spread = PRIOR_MEANS[:, None] * profiles, PRIOR_SPREADS[:, None] * profiles
    bumps = (ROUGHNESS * expected) ** 2
    prior = spread[..., None] * spread[..., None, :] + bumps[..., None] * np.eye(len(gradient))
    tilt = np.outer(gradient, gradient) * (covariance[:, -1:, -1:] / gradient[-1] ** 2)
    total = prior + covariance + np.array([0, STEEP_SKY**2]).reshape(2, 1, 1, 1, 1) * tilt

    shared = PRIOR_SPREADS[:, None] * spread + bumps  # the covariance of the sum with each ring
    pull, echo = np.moveaxis(np.linalg.solve(total, np.stack([slopes - expected, shared], axis=-1)), -1, 0)
    evidence = -0.5 * (np.vecdot(pull, slopes - expected) + np.linalg.slogdet(total)[1])
    odds = np.exp(evidence - evidence.max(axis=(0, 1)))
    odds /= odds.sum(axis=(0, 1))

    sums = PRIOR_MEANS + np.vecdot(shared, pull)
    gains = (odds * sums).sum(axis=(0, 1))
    variances = PRIOR_SPREADS**2 + bumps.sum(axis=-1) - np.vecdot(shared, echo) + (sums - gains) ** 2
    rings = odds[..., None] * (expected + np.vecdot(prior, pull[..., None, :]))
    return gains, (odds * variances).sum(axis=(0, 1)), rings.sum(axis=(0, 1))
