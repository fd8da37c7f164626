"""Each visit in a few numbers, and which visits stand out."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from fpfpipe.report.camera import Camera, camera_of
from fpfpipe.report.running import BinnedMean
from fpfpipe.report.stars import Stars, ccds_of, median
from fpfpipe.report.terms import terms_of
from fpfpipe.stages.numerics.robust import MAD_TO_SIGMA
from fpfpipe.store.records import VisitRecord, or_nan
from fpfpipe.store.tally import ExposureStatus, Listing, Tally, count

_MIN_RESERVED = 5  # fewer stars give no error to their mean
_MIN_PEERS = 5  # fewer visits of a camera give no scatter to stand out from
_SIGMA = 4.0  # Gaussian scatter passes this once in 16,000 visits
# A mean residual of the reserved stars beyond these, and beyond _SIGMA errors, is ten times a survey's goal.
_MAX_DT = 0.02
_MAX_DE = 0.01
# What is compared between visits: its words, the form of its number, whether by ratio, and a floor for
# its scatter, so that a very even field has no outliers for trifles.
_COMPARED = {
    "fwhm": ("FWHM", "{:.2f} px", True, 0.05),
    "psf_stars": ("PSF stars", "{:,.0f}", True, 0.1),
    "ellipticity": ("ellipticity", "{:.3f}", False, 0.01),
    "chi2": ("χ²", "{:.2f}", True, 0.1),
}


@dataclass
class Summary:
    """One visit. The residuals are those of its reserved stars; what is not known is NaN."""

    visit: str
    files: str = ""  # the name of its one file, or how many there are
    source: str = ""  # the first file's path
    stages: tuple[str, ...] = ()
    counts: Counter[str] = field(default_factory=Counter)  # as `Tally.counts`
    failures: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    camera: Camera = field(default_factory=Camera)
    terms: dict[str, float] = field(default_factory=dict)  # as `terms_of` gives them
    fwhm: float = math.nan  # pixels
    ellipticity: float = math.nan  # the median modulus of the model's
    offset: float = math.nan  # the median distance from core to first moment, in pixels
    dt: float = math.nan
    dt_error: float = math.nan
    de: float = math.nan  # the modulus of the mean
    de_error: float = math.nan
    chi2: float = math.nan  # median
    concerns: list[str] = field(default_factory=list)  # why it is outlying

    @property
    def psf_stars(self) -> int:
        return self.counts["psf_stars"]

    @property
    def state(self) -> str:
        return "failed" if self.failures else "outlying" if self.concerns else "good"

    @classmethod
    def of(cls, visit: VisitRecord, stars: Stars | None = None) -> Self:
        """Without `stars`, only what the record tells."""
        first, n_files = visit.exposures[0], len(visit.exposures)
        tally = Tally.of([ExposureStatus.of(record) for record in visit.exposures])
        # A tally starts each line with the name of its file or visit, which the page has beside it.
        own = f"{first.exposure if n_files == 1 else visit.visit}: "
        summary = cls(
            visit.visit,
            first.exposure if n_files == 1 else count(n_files, "file"),
            first.source,
            tuple(visit.stages),
            tally.counts,
            _lines(tally.failures, own),
            _lines(tally.notes, own),
        )
        if stars is None:
            return summary
        summary.camera, summary.terms = camera_of(visit), terms_of(visit)
        summary.fwhm = median(np.array([or_nan(ccd.fwhm) for _, ccd in ccds_of(visit).values()]))
        summary.ellipticity, summary.offset = median(np.abs(stars.model_e)), median(np.abs(stars.offset))
        reserved, dt, de = stars[stars.reserved], BinnedMean(), BinnedMean()
        dt.add(0, reserved.dt, reserved.weight)
        de.add(0, reserved.de, reserved.weight)
        if dt.count[0] >= _MIN_RESERVED:
            summary.dt, summary.dt_error = dt.mean[0].real, dt.error[0]
            summary.de, summary.de_error = abs(de.mean[0]), de.error[0]
            summary.chi2 = median(reserved.chi2)
        summary.concerns = _own_concerns(summary)
        return summary


def _lines(listing: Listing, prefix: str) -> list[str]:
    rest = listing.count - len(listing.lines)
    return [line.removeprefix(prefix) for line in listing.lines] + ([f"and {rest:,} more"] if rest else [])


def _own_concerns(summary: Summary) -> list[str]:
    """What is wrong with a visit whatever the others are like."""
    n_ccds, concerns = summary.counts["ccds"], []
    if not summary.psf_stars:
        concerns.append("no PSF stars")
    elif "psf" in summary.stages and (missing := n_ccds - summary.counts["models"]):
        concerns.append(f"no model on {missing} of {n_ccds} CCDs" if n_ccds > 1 else "no model")
    if flagged := summary.counts["flagged_models"]:
        concerns.append(f"a flagged model on {flagged} of {n_ccds} CCDs" if n_ccds > 1 else "a flagged model")
    if abs(summary.dt) > max(_MAX_DT, _SIGMA * summary.dt_error):
        concerns.append(f"δT/T is {summary.dt:+.3f} ± {summary.dt_error:.3f}")
    if summary.de > max(_MAX_DE, _SIGMA * summary.de_error):
        concerns.append(f"|δe| is {summary.de:.3f} ± {summary.de_error:.3f}")
    return concerns


def compare(summaries: list[Summary]) -> None:
    """Add to each visit's concerns the ways in which it is far from the others of its camera."""
    cameras = defaultdict(list)
    for summary in summaries:
        if summary.psf_stars:
            cameras[summary.camera].append(summary)
    for peers in cameras.values():
        for name, (words, form, by_ratio, floor) in _COMPARED.items():
            values = np.array([getattr(summary, name) for summary in peers], float)
            if np.count_nonzero(np.isfinite(values)) < _MIN_PEERS:
                continue
            usual = median(values)
            distance = np.abs(np.log(values / usual) if by_ratio else values - usual)
            for row in np.flatnonzero(distance > _SIGMA * max(floor, MAD_TO_SIGMA * median(distance))):
                peers[row].concerns.append(
                    f"{words} {form.format(values[row])} (usually {form.format(usual)})"
                )
