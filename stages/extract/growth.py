"""Stars that grow with their flux, as on a photographic plate or a detector that saturates gently.

Their locus is a curve that starts level. Galaxies also grow with their flux, but keep to no curve.
"""

from typing import NamedTuple

import numpy as np

from fpfpipe.stages.extract.locus import ROUND, seed_locus
from fpfpipe.stages.extract.measure import MAX_SIGMA, Candidates
from fpfpipe.stages.numerics.arrays import Bools, Doubles
from fpfpipe.stages.numerics.gaussian import FWHM_PER_SIGMA
from fpfpipe.stages.numerics.robust import median

BIN_STARS, BIN_RANGE = 6, 1.3  # a bin holds at least this many sources, and spans this ratio of SNR
BIN_VOTERS = 100
FEWEST_BINS = 3
# In log FWHM. Brighter-fatter, which the PSF stage fits, stays under the first.
GROWN, LEVEL = 0.08, 0.025
# Of the sources as bright as the grown stars, this share is so near them in log FWHM. On a plate, the sky
# also decides how much a star grows, so they scatter by a share of their growth too.
NEAR_SHARE, NEAR_CURVE, NEAR_GROWTH = 0.65, 0.12, 0.4
GROWN_ELLIPTICITY = 0.12  # their median at most; a star grows rounder, and galaxies have more
GROWN_RANGE = 2.0  # of SNR, that the grown stars span at least
LEVEL_STARS = 20  # are kept even if some have begun to grow, but never over half of all


class Growth(NamedTuple):
    factor: Doubles  # for each candidate: the FWHM of a star as bright, over that of a faint one
    limit: float  # the SNR up to which size counts as level
    most: float  # the factor of the brightest stars


def find_growth(found: Candidates, clean: Bools) -> Growth | None:
    """None if the `clean` stars keep their size."""
    if np.count_nonzero(clean) < FEWEST_BINS * BIN_STARS:
        return None
    e1, e2 = found.e1 - median(found.e1, clean), found.e2 - median(found.e2, clean)
    rows = found.brightest(clean & (np.hypot(e1, e2) < ROUND) & (found.fwhm < FWHM_PER_SIGMA * MAX_SIGMA))
    size, snr = np.log(found.fwhm[rows]), found.snr[rows]
    top = np.sort(size[: max(BIN_STARS, len(rows) // 20)])
    # Stars are the smallest sources, so a lower quartile is a star's. Nearly every CCD leaves here.
    if len(rows) < FEWEST_BINS * BIN_STARS or top[len(top) // 4] - np.sort(size)[len(rows) // 4] < GROWN:
        return None

    bins = _bins(snr)[::-1]
    if len(bins) < FEWEST_BINS:
        return None
    nodes = np.array([median(np.log(snr[each])) for each in bins])
    curve = np.array([_star_size(found[rows[each][:BIN_VOTERS]]) for each in bins])
    # Only galaxies and noise can make fainter sources larger, or the very faintest smaller.
    curve = np.minimum.accumulate(curve[::-1])[::-1]
    curve = np.maximum(curve - curve[:2].mean(), 0) + (level := curve[:2].mean())
    growth = np.interp(np.log(snr), nodes, curve) - level
    grown, near = growth > GROWN, abs(size - level - growth) < NEAR_CURVE + NEAR_GROWTH * growth
    if np.count_nonzero(grown & near) < max(BIN_STARS, NEAR_SHARE * np.count_nonzero(grown)):
        return None
    if median(np.hypot(e1, e2)[rows], grown & near) > GROWN_ELLIPTICITY:
        return None
    # Blends of the brightest stars are a little brighter still, and larger.
    if snr[0] < GROWN_RANGE * snr[grown][-1]:
        return None
    # A curve leaves the level part by degrees. Bright galaxies beyond the last star make a step.
    if np.min(curve[curve > level + LEVEL]) > level + 3 * GROWN:
        return None

    stars = snr[near][::-1]
    enough = stars[min(LEVEL_STARS, len(stars) // 2)]
    limit = max(float(np.exp(np.interp(level + LEVEL, curve, nodes))), enough)
    factor = np.exp(np.interp(np.log(np.maximum(found.snr, 1)), nodes, curve) - level)
    return Growth(factor, limit, float(np.exp(curve[-1] - level)))


def _star_size(alike: Candidates) -> float:
    """The log FWHM of the stars among sources of like brightness. The seed lies at their lower edge."""
    seed, size = seed_locus(alike)[0], np.log(alike.fwhm)
    return float(median(size, abs(size - seed) < NEAR_CURVE + 2 * alike.size_error))


def _bins(snr: Doubles) -> list[slice]:
    """Runs of the falling `snr`. The faintest few join the last."""
    edges = [0]
    while edges[-1] + BIN_STARS <= len(snr):
        spanned = int(np.searchsorted(-snr, -snr[edges[-1]] / BIN_RANGE))
        edges.append(max(edges[-1] + BIN_STARS, spanned))
    return [slice(start, stop) for start, stop in zip(edges, [*edges[1:-1], len(snr)], strict=False)]
