"""The level at which the CCD saturates. Headers often lack it, and often overstate it."""

import math

import numpy as np

from fpfpipe.stages.extract.measure import Candidates
from fpfpipe.stages.numerics.arrays import Bools, Doubles, Singles
from fpfpipe.stages.numerics.gaussian import FWHM_PER_SIGMA
from fpfpipe.stages.numerics.robust import median

MIN_HEIGHT = 100.0  # in units of the noise; lower down, noise makes flat tops of its own
# After flat-fielding, stars clip at levels that differ by this factor.
SAME_LEVEL = 0.7
# A top is flat with this many times the pixels of a Gaussian's top, and as many more as pixel phase can add.
FLAT_FACTOR, FLAT_EXTRA = 2.0, 3.5
MARGIN = 0.9  # detectors turn non-linear short of the level at which they clip
BELOW_PILE, PILE_CHANCE = 5, 1e-3  # the peaks that a pile is compared with, and how unlikely it must be
MAX_OVERSHOOT = 3.0  # stars this far above the header's level show that it is in other units, or wrong


def find_saturation(found: Candidates, sky: Singles, claimed: float) -> float:
    """The pixel value, sky included, from which a star counts as saturated; NaN when nothing shows one.

    `found` must be free of cosmic rays, which can exceed the level.
    """
    bright = found.peak > MIN_HEIGHT * found.sigma
    top = found.peak + sky
    if len(found) and (top.max() > MAX_OVERSHOOT * claimed or claimed < median(sky + 10 * found.sigma)):
        claimed = math.nan
    if not bright.any():
        return claimed

    gaussian_top = 2 * math.pi * math.log(1 / 0.9) * (found.fwhm / FWHM_PER_SIGMA) ** 2
    highest = found.peak > SAME_LEVEL * found.peak.max()
    # Out of focus, every star is flat.
    usual = np.fmax(median((found.flat_top / (gaussian_top + FLAT_EXTRA))[bright & ~highest]), 1.0)
    flat = found.flat_top > usual * (FLAT_FACTOR * gaussian_top + FLAT_EXTRA)
    flat &= found.middle > SAME_LEVEL * found.peak
    clipped = bright & highest & (flat | _at_last_count(top))
    if median(found.peak, bright) < SAME_LEVEL * found.peak.max():  # or else the stars are just all alike
        clipped |= bright & _piled_up(top, depth=(1 - MARGIN) * found.peak.max())
    if not clipped.any():
        return claimed
    return float(np.fmin(claimed, (sky + MARGIN * np.where(flat, found.middle, found.peak))[clipped].min()))


def _at_last_count(top: Doubles) -> Bools:
    """One clipped pixel makes no flat top, but it may hold the largest number of a converter."""
    whole = np.round(top.max())
    is_last = whole >= 255 and abs(top.max() - whole) < 0.01 and math.log2(whole + 1).is_integer()
    return (top == top.max()) & is_last


def _piled_up(top: Doubles, depth: float) -> Bools:
    """The highest peaks, if they lie closer together than chance allows, given the next few below them."""
    below = top.max() - np.sort(top)[::-1]
    last = np.arange(1, min(int(np.searchsorted(below, depth)), len(top) - BELOW_PILE))
    if not last.size:
        return np.zeros(len(top), bool)
    # Whole numbers tie by chance, so no two peaks count as closer than this.
    resolution = 1.0 if np.allclose(top, top.round(), rtol=0, atol=0.01) else 1e-5 * depth
    share = (below[last] + resolution) / (below[last + BELOW_PILE] + resolution)
    # The chance that `last` of the last + BELOW_PILE - 1 peaks within the span fall in that share of it.
    log_chance = last * np.log(share) + sum(np.log1p(last / k) for k in range(1, BELOW_PILE))
    lowest = top.max() - below[last[log_chance.argmin()]]
    return (top >= lowest) & (log_chance.min() < math.log(PILE_CHANCE))
