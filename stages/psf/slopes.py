"""Fit how the stars change with their colour and their peak, pooled over any number of CCDs.

A star has six values: its log size, g1, g2, flatness, and its x and y from where the table of colours puts
it. Each is a smooth function of position plus a slope times each of three covariates: its colour, whether
that is unknown, and its peak. Colour acts on the sky, through the atmosphere, and the peak acts along a CCD's
rows and columns, so a CCD that is turned sees the first turned and the second not.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from fpfpipe.stages.numerics.arrays import Bools, Floats
from fpfpipe.stages.numerics.polynomial import count_terms, polynomial_terms
from fpfpipe.stages.numerics.robust import median, quantile
from fpfpipe.stages.psf.interpolators.base import Sites
from fpfpipe.stages.psf.placement import Placement

COLOR, UNKNOWN, PEAK = range(3)
SIZE, SHEAR, FLATNESS, SHIFT = [0], [1, 2], [3], [4, 5]
LAYOUT = (3, 6)  # of the slopes: covariate, value

FEWEST_COLORS = 10  # stars
LEAST_SPREAD = 0.1  # magnitudes rms; a slope over less is noise, and a galaxy's colour lies far outside
REDDEST = 9.0  # magnitudes; beyond it 99 or the like stands for "none", unless all are in some other unit
ABSURD = 3.0  # times the span of the colours' middle 80%: so far beyond it, a colour is a mistake
FEWEST_PEAKS = 20  # stars
# Of the highest peak over the faintest tenth's. With less, zero flux is a long way beyond the stars, and
# whatever makes some of them larger, and so of more flux, passes for brighter-fatter.
LEAST_CONTRAST = 3.0

# The χ² by which a slope must improve the fit to be kept, for one value and for a pair. Chance gives it once
# in 370 visits, and then the slope is three times its error, so small slopes cost less than large ones left
# out.
SIGNIFICANT = {1: 9.0, 2: 11.8}
# Where the size does change with the peak, the rest probably does too: 2σ is enough.
LIKELY = {1: 4.0, 2: 6.2}
LARGEST = 1.0  # the prior of each slope; it matters only where the stars leave one open

STARS_PER_TERM = 4  # of the polynomial that is taken out of each CCD
SHAPE_ORDER, SHIFT_ORDER = 4, 3  # at most
TRUST = 4.0  # the stars' weights count as this many degrees of freedom with a χ² of 1


@dataclass(frozen=True)
class Measured:
    """The stars of one CCD that enter the fit, in its own pixels."""

    sites: Sites  # weighted by their noise and their scatter
    values: Floats  # (n, 6)
    shift_weight: Floats  # the inverse variance of the last two; 0 where they are unknown
    color: Floats  # NaN where unknown
    peak: Floats
    placement: Placement | None = None

    @functools.cached_property
    def frame(self) -> Floats:
        """(18, 18): takes the pooled slopes to those along this CCD's axes."""
        frame = np.eye(18)
        if self.placement is not None:
            for covariate in (COLOR, UNKNOWN):
                sky = frame.reshape(*LAYOUT, *LAYOUT)[covariate, :, covariate]
                sky[:3, :3], sky[4:, 4:] = self.placement.shape_turn.T, self.placement.turn.T
        return frame


@dataclass(frozen=True)
class Covariates:
    """What the stars of a group span."""

    colors: tuple[float, float, float] | None  # the median, the lowest and the highest; None for no term
    color_variance: float
    highest_peak: float  # 0 for no term
    why_no_color: str

    @classmethod
    def of(cls, ccds: Sequence[Measured], brighter_fatter: bool) -> Self:
        color = np.concatenate([ccd.color for ccd in ccds])
        peak = np.concatenate([ccd.peak for ccd in ccds])
        enough = len(peak) >= FEWEST_PEAKS and peak.max() > LEAST_CONTRAST * quantile(peak, 0.1)
        highest = float(peak.max()) if brighter_fatter and enough else 0.0
        color = color[np.isfinite(color)]
        if (plausible := np.abs(color) < REDDEST).any():
            color = color[plausible]
        if len(color) >= FEWEST_COLORS:
            low, high = quantile(color, 0.1), quantile(color, 0.9)
            margin = ABSURD * max(high - low, 1)
            color = color[(color > low - margin) & (color < high + margin)]
        if len(color) < FEWEST_COLORS:
            why = f"{len(color)} of the fitted stars have a colour, and it takes {FEWEST_COLORS}"
            return cls(None, 0.0, highest, why)
        if (spread := float(color.std())) < LEAST_SPREAD:
            why = f"the stars' colours span too little: {spread:.2f} rms, and it takes {LEAST_SPREAD}"
            return cls(None, 0.0, highest, why)
        return cls((float(median(color)), float(color.min()), float(color.max())), spread**2, highest, "")

    def at(self, color: Floats, peak: Floats) -> Floats:
        """(n, 3): the colour less the median, 1 for a star without one, and the peak over the highest."""
        covariates = np.zeros((len(color), 3))
        if self.colors is not None:
            known = self.known(color)
            covariates[:, COLOR], covariates[:, UNKNOWN] = np.where(known, color - self.colors[0], 0), ~known
        if self.highest_peak:
            covariates[:, PEAK] = peak / self.highest_peak
        return covariates

    def known(self, color: Floats) -> Bools:
        if self.colors is None:
            return np.isfinite(color)
        _, lowest, highest = self.colors
        return np.abs(color - (lowest + highest) / 2) <= 1.5 * (highest - lowest)


@dataclass(frozen=True)
class Evidence:
    """The normal equations of the pooled slopes, laid end to end."""

    normal: Floats  # (18, 18)
    gradient: Floats

    def with_shapes_from(self, other: "Evidence") -> "Evidence":
        """Take what concerns size and shear from a better fit."""
        shape = np.tile(np.arange(6) < 3, 3)
        normal = np.where(np.outer(shape, shape), other.normal, self.normal)
        return Evidence(normal, np.where(shape, other.gradient, self.gradient))


@dataclass(frozen=True)
class Slopes:
    covariates: Covariates
    pooled: Floats  # (18,)

    def on(self, ccd: Measured) -> Floats:
        """(3, 6), along the CCD's own axes."""
        return (ccd.frame @ self.pooled).reshape(LAYOUT)

    def shapes_without(self, ccd: Measured) -> Floats:
        """(n, 3): the log size, g1 and g2 that its stars would have if faint and of the median colour."""
        return (ccd.values - self.covariates.at(ccd.color, ccd.peak) @ self.on(ccd))[:, :3]


def polynomial_evidence(ccds: Sequence[Measured], covariates: Covariates) -> Evidence:
    """With a free polynomial of position on each CCD, and the stars' scatter about it taken as noise."""
    normal, gradient = np.zeros((18, 18)), np.zeros(18)
    for ccd in ccds:
        columns = np.hstack([covariates.at(ccd.color, ccd.peak), ccd.values])
        own_normal, own_gradient = np.zeros((*LAYOUT, *LAYOUT)), np.zeros(LAYOUT)
        shapes = _products(ccd.sites, ccd.sites.weight, columns, SHAPE_ORDER)
        shifts = _products(ccd.sites, ccd.shift_weight * covariates.known(ccd.color), columns, SHIFT_ORDER)
        for group, (products, left, freedom) in [
            *((g, shapes) for g in (SIZE, SHEAR, FLATNESS)),
            (SHIFT, shifts),
        ]:
            variance = (left[group].mean() + TRUST) / (freedom + TRUST)
            for value in group:
                own_normal[:, value, :, value] = products[:, :3] / variance
                own_gradient[:, value] = products[:, 3 + value] / variance
        frame = ccd.frame
        normal += frame.T @ own_normal.reshape(18, 18) @ frame
        gradient += frame.T @ own_gradient.ravel()
    return Evidence(normal, gradient)


def solve_slopes(evidence: Evidence, covariates: Covariates) -> Slopes:
    """Keep the size's slope with colour, and those others that are significant.

    Brighter-fatter must make stars larger. If it does not, no value depends on the peak.
    """
    index = np.arange(18).reshape(LAYOUT)
    normal = evidence.normal + np.eye(18) / LARGEST**2
    covariance = np.linalg.inv(normal)
    slopes = covariance @ evidence.gradient

    def passes(covariate: int, group: list[int], limits: dict[int, float]) -> bool:
        rows = index[covariate, group]
        chi2 = slopes[rows] @ np.linalg.solve(covariance[np.ix_(rows, rows)], slopes[rows])
        return bool(chi2 > limits[len(group)])

    kept = np.zeros(LAYOUT, bool)
    if covariates.colors is not None:
        kept[COLOR, SIZE] = kept[UNKNOWN, SIZE] = True
        for group in (SHEAR, FLATNESS, SHIFT):
            kept[COLOR, group] = kept[UNKNOWN, group] = passes(COLOR, group, SIGNIFICANT)
    if slopes[index[PEAK, 0]] > 0 and passes(PEAK, SIZE, SIGNIFICANT):
        for group in (SIZE, SHEAR, FLATNESS):
            kept[PEAK, group] = passes(PEAK, group, LIKELY)

    rows, pooled = index[kept], np.zeros(18)
    pooled[rows] = np.linalg.solve(normal[np.ix_(rows, rows)], evidence.gradient[rows])
    return Slopes(covariates, pooled)


def _products(sites: Sites, weight: Floats, columns: Floats, most_order: int) -> tuple[Floats, Floats, int]:
    """Take a polynomial out of the three covariates and the six values.

    Returns the weighted products of the first with both, (3, 9); the χ² that the covariates leave in each
    value; and its degrees of freedom.
    """
    if (n := np.count_nonzero(weight)) < 2:
        return np.zeros((3, 9)), np.zeros(6), 0
    order = max(order for order in range(most_order + 1) if count_terms(order) <= max(n / STARS_PER_TERM, 1))
    root = np.sqrt(weight)[:, None]
    trends = np.linalg.qr(root * polynomial_terms(sites.u, sites.v, order).T).Q
    whitened = root * columns
    whitened -= trends @ (trends.T @ whitened)
    products = whitened[:, :3].T @ whitened
    fitted = np.linalg.solve(products[:, :3] + np.eye(3) / LARGEST**2, products[:, 3:])
    squares = (whitened[:, 3:] - whitened[:, :3] @ fitted) ** 2
    left, lever = squares.sum(axis=0), whitened[:, PEAK] ** 2
    if lever.any():
        # A slope with the peak rests on the few brightest stars. Where those scatter more than the rest, as
        # when one is a blend, their scatter gives its error (MacKinnon and White's HC3).
        lever /= lever.sum()
        left = np.maximum(left, n * (lever / np.maximum(1 - lever, 0.1) ** 2) @ squares)
    return products, left, max(int(n - count_terms(order) - columns[:, :3].any(axis=0).sum()), 0)
