"""The stellar locus: the size and shape that stars have at each position on the CCD.

Stars are the smallest sources that come through the optics, and all alike. So the locus is seeded at the
size that many sources share and few fall below, and then grown into a polynomial over the CCD. Its cuts are
symmetric about that polynomial, which keeps the choice unbiased in size, and keeps the widest stars.
"""

from dataclasses import dataclass

import numpy as np

from fpfpipe.stages.data.ccd import Box
from fpfpipe.stages.extract.measure import Candidates
from fpfpipe.stages.numerics.arrays import Bools, Doubles
from fpfpipe.stages.numerics.polynomial import count_terms, polynomial_terms, scaled_positions
from fpfpipe.stages.numerics.robust import median, scatter, weighted_median

CLEAR_SNR = 50.0  # from here up, a star is told from a galaxy by its size alone
SIZE_CUT, SHAPE_CUT = 2.8, 3.7  # in standard deviations
MAX_GALAXY_SHARE = 0.1  # of the faintest stars kept

VOTERS = 1000  # the brightest sources, which choose the seed
SEED_WIDTH = 0.04  # in log FWHM
# The first standard deviations of log FWHM, e1 and e2. A narrow start keeps galaxies out; a wide one joins
# stars that are too few for the locus to creep from one to the next across a varying PSF.
NARROW_START, WIDE_START = (0.03, 0.04, 0.04), (0.06, 0.08, 0.08)
ROUNDS, SETTLED = 8, 0.01  # of growth, which ends sooner if no more than this share of the stars changes
STARS_FOR_ORDER = 1, 6, 20, 50  # needed for a polynomial of order 0, 1, ...
# The stars' scatter about the polynomial, noise aside, is measured between these bounds. It has longer tails
# than noise has.
MIN_SCATTER, MAX_SCATTER, TAILS = 0.002, 0.08, 1.4
FEW_STARS_SCATTER = 0.03  # the upper bound for a few stars, which cannot tell scatter from a galaxy
# However tight the locus, a standard deviation is at least the first figure plus the second over √stars.
MIN_WIDTH, FEW_STARS_WIDTH = 0.012, 0.025

# What makes a locus credible. Galaxies seldom agree in size as well as TIGHT, and stars seldom differ by
# LOOSE. Fewer than SEVERAL stars must be clear and round, which few galaxies and cosmic rays are.
TIGHT, LOOSE, SEVERAL, ROUND = 0.02, 0.05, 5, 0.3
WELL_SAMPLED = 3.0  # a FWHM; below it, a star's position within its pixel scatters its size and shape
THIN = 1.8  # a FWHM; among many cosmic rays, a few are this wide and round
LOOSE_NEIGHBOURS = 0.2  # the other sources allowed beside a loose locus, for each star in it


@dataclass(frozen=True)
class Locus:
    """Where each candidate lies against the stars near it."""

    fwhm: Doubles  # of a star at its position
    size_pull: Doubles  # in standard deviations; positive when larger than a star
    shape_pull: Doubles
    scatter: Doubles  # of the stars' log FWHM, e1 and e2, noise aside

    @property
    def members(self) -> Bools:
        return (abs(self.size_pull) < SIZE_CUT) & (self.shape_pull < SHAPE_CUT)

    def clear_stars(self, snr: Doubles, clean: Bools) -> int:
        return int(np.count_nonzero(clean & self.members & (snr >= CLEAR_SNR)))

    def is_firm(self, snr: Doubles, clean: Bools) -> bool:
        """Whether several clear sources agree in size as only stars do."""
        return self.clear_stars(snr, clean) >= SEVERAL and bool(self.scatter[0] < TIGHT)

    @property
    def flank(self) -> Bools:
        """The sources that are only just too large, whose number tells how many galaxies slipped in."""
        return (abs(self.size_pull - 1.5 * SIZE_CUT) < SIZE_CUT / 2) & (self.shape_pull < SHAPE_CUT)


def find_locus(found: Candidates, clean: Bools, bounds: Box, seed: Doubles | None = None) -> Locus | None:
    """Fit the locus to the `clean` candidates, if there are any. `is_credible` says if they are stars.

    `seed` is the stars' log FWHM, e1 and e2, if they are known.
    """
    if not clean.any():
        return None
    snr = found.snr
    values = _values(found)
    errors = found.size_error[:, None] * [1, 2, 2]
    terms = polynomial_terms(*scaled_positions(found.x, found.y, bounds), len(STARS_FOR_ORDER) - 1).T
    first = seed_locus(found[found.brightest(clean)[:VOTERS]]) if seed is None else seed

    def grow(start: tuple[float, float, float], cautious: bool) -> Locus:
        locus, members = (
            _against(first, values, np.sqrt(errors**2 + np.square(start)), np.array(start)),
            np.zeros_like(clean),
        )
        for _ in range(ROUNDS):
            previous, members = members, clean & locus.members & (snr >= faint_limit(locus, snr, clean))
            changed = np.count_nonzero(members != previous)
            if not members.any() or changed <= SETTLED * np.count_nonzero(members):
                break
            few = cautious and np.count_nonzero(members) <= SEVERAL
            locus = _fit(terms, values, errors, members, FEW_STARS_SCATTER if few else MAX_SCATTER)
        return locus

    locus = grow(NARROW_START, cautious=True)
    if (count := locus.clear_stars(snr, clean)) < STARS_FOR_ORDER[-1]:
        wider = grow(WIDE_START, cautious=False)
        if wider.clear_stars(snr, clean) > max(count, SEVERAL) and wider.scatter[0] < TIGHT:
            locus = wider
    return locus


def faint_limit(locus: Locus, snr: Doubles, clean: Bools) -> float:
    """The SNR, at most CLEAR_SNR, below which noise lets too many small galaxies into the locus."""
    members, flank = snr[clean & locus.members], snr[clean & locus.flank]
    edges = CLEAR_SNR * 0.8 ** np.arange(9)
    counts = [(-np.diff(np.sort(group).searchsorted(edges))).tolist() for group in (members, flank)]
    surplus = 0.0  # carried down from bin to bin, so that a sparse field also has a limit
    for high, stars, galaxies in zip(edges[:-1], *counts, strict=True):
        surplus = max(surplus + galaxies - MAX_GALAXY_SHARE * stars, 0)
        if surplus > 1:
            return float(high)
    return 0.0


def _values(found: Candidates) -> Doubles:
    return np.column_stack([np.log(found.fwhm), found.e1, found.e2])


def seed_locus(voters: Candidates) -> Doubles:
    """The log FWHM, e1 and e2 of the most star-like group."""
    values, ellipticity = _values(voters), np.hypot(voters.e1, voters.e2)
    # A vote counts for less from a faint source, an elongated one, or one as thin as cosmic rays can be.
    votes = np.log1p((voters.snr / CLEAR_SNR) ** 2) / 2
    votes *= 1 / (1 + (ellipticity / 0.15) ** 2)
    votes *= np.interp(voters.minor_fwhm, [1.6, 2.4], [0.1, 1.0])

    size, variance = values[:, 0], (SEED_WIDTH**2 + voters.size_error**2).astype(np.float32)
    trials = np.arange(size.min(), size.max() + 0.02, 0.02).astype(np.float32)
    pulls = (size.astype(np.float32) - trials[:, None]) / np.sqrt(variance)
    alike = np.exp(np.maximum(-0.5 * pulls**2, -50))  # the bound spares it the slow, denormal numbers
    smaller, votes = (pulls < -3).astype(np.float32), votes.astype(np.float32)
    best = np.argmax((alike @ votes) / (0.5 + smaller @ votes))
    return np.array([weighted_median(column, alike[best] * votes) for column in values.T])


def _fit(
    terms: Doubles,
    values: Doubles,
    errors: Doubles,
    members: Bools,
    max_scatter: float,
) -> Locus:
    """Fit the polynomials to the members, and measure their scatter about them."""
    count = int(members.sum())
    order = sum(count >= needed for needed in STARS_FOR_ORDER) - 1
    n_terms = count_terms(order)
    design, noise = terms[members, :n_terms], errors[members]
    weighted = design.T / (noise[:, 0] ** 2 + TIGHT**2)
    # A weak prior, of 20% on each slope, keeps the polynomial tame where there are no stars.
    prior = np.diag([0.0] + [1 / 0.2**2] * (n_terms - 1))
    expected = terms[:, :n_terms] @ np.linalg.solve(weighted @ design + prior, weighted @ values[members])

    residuals = (values - expected)[members] * np.sqrt(count / max(count - n_terms, 1))
    # The brighter stars show the scatter: try each value, and take the first that explains it.
    bright = np.argsort(noise[:, 0], kind="stable")[: max(count // 2, 2 * SEVERAL)]
    trials = MIN_SCATTER * (max_scatter / MIN_SCATTER) ** (np.arange(12) / 11)
    pulls = scatter(
        residuals[bright].T[:, None] / np.sqrt(noise[bright].T[:, None] ** 2 + trials[:, None] ** 2)
    )
    intrinsic = np.array([np.interp(-1, -pull, trials) for pull in pulls])
    width = np.maximum(
        np.sqrt(errors**2 + (TAILS * intrinsic) ** 2), MIN_WIDTH + FEW_STARS_WIDTH / np.sqrt(count)
    )
    return _against(expected, values, width, intrinsic)


def _against(
    expected: Doubles,
    values: Doubles,
    width: Doubles,
    intrinsic: Doubles,
) -> Locus:
    size, e1, e2 = ((values - expected) / width).T
    return Locus(
        np.exp(np.broadcast_to(expected, values.shape)[:, 0]), size, np.sqrt(e1**2 + e2**2), intrinsic
    )


def is_credible(locus: Locus, found: Candidates, clean: Bools, sharp: Bools) -> bool:
    """Whether these are stars, and not the edge of a spread of galaxies, or of stars too sharp to measure.

    The `sharp` candidates were taken for cosmic rays.
    """
    members = found[clean & locus.members]
    clear = members.snr >= CLEAR_SNR
    if len(members) < SEVERAL and not np.any(clear & (np.hypot(members.e1, members.e2) < ROUND)):
        return False
    if locus.is_firm(found.snr, clean):
        return True
    if len(members) < SEVERAL and median(members.fwhm) < THIN and np.count_nonzero(sharp) > 3 * len(members):
        return False
    # Otherwise the stars must stand out from the sources of nearly their size and of like brightness.
    typical = median(members.snr)
    bright = found.snr >= (max(CLEAR_SNR, typical / 3) if clear.any() else typical)
    stars = int(np.sum(bright & clean & locus.members))
    beside = int(np.sum(bright & clean & ~locus.members & (abs(locus.size_pull) < 2 * SIZE_CUT)))
    if locus.scatter[0] > LOOSE:
        if locus.scatter.min() > LOOSE and median(members.fwhm) > WELL_SAMPLED:
            return False
        return beside + int(np.sum(bright & sharp & locus.members)) <= LOOSE_NEIGHBOURS * stars
    return beside <= max(stars, 2)  # beside a lone star, two may be stars where the PSF differs
