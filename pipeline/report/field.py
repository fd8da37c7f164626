"""Fold a store's exposures, one at a time, into all that the report shows of them."""

import gc
import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fpfpipe.errors import StoreError
from fpfpipe.report.focal_plane import FocalPlane
from fpfpipe.report.rho import Rho
from fpfpipe.report.running import BinnedMean, Lowest
from fpfpipe.report.stars import Candidates, Stars, read_exposure
from fpfpipe.report.summary import Camera, Summary, camera_of, compare
from fpfpipe.store.records import Failure, Record
from fpfpipe.store.root import Store
from fpfpipe.store.tally import ExposureStatus

MAX_CAMERAS = 3  # that get maps
MAGNITUDES = np.arange(-60, 60.1, 0.5)  # the edges of the bins: wide enough for any unit of flux

# With this many PSF stars the reserved ones are enough for the maps and the rho statistics on their own.
_STARS_TO_SPARE = 2500
_CANDIDATES_DRAWN = 30_000  # more only blacken the size-magnitude diagram
_STARS_DRAWN = 3000
_WORST_STARS = 4
_RHO_STARS = 500_000  # PSF stars; beyond them the rho statistics take every nth exposure, to bound their time


@dataclass(frozen=True)
class _Entry:
    """What is known of an exposure before its tables are read."""

    exposure: str
    camera: Camera
    n_stars: int
    n_ccds: int  # that have stars


class Field:
    """Some exposures of a store, summed."""

    def __init__(self, store: Store, exposures: Sequence[str], *, with_rho: bool) -> None:
        self.store, self.stacked = store, len(exposures) > 1
        self.summaries: list[Summary] = []
        self.rejections = Counter[str]()
        self.candidates = Lowest[Candidates](_CANDIDATES_DRAWN)
        self.stars = Lowest[Stars](_STARS_DRAWN)
        self.worst = Lowest[Stars](_WORST_STARS)
        self.n_outliers = 0
        # Each residual, of the reserved stars (True) and of the others: overall, and by magnitude.
        self.overall: dict[tuple[str, bool], BinnedMean] = defaultdict(BinnedMean)
        self.by_magnitude: dict[tuple[str, bool], BinnedMean] = defaultdict(
            lambda: BinnedMean(len(MAGNITUDES))
        )
        self.planes: dict[Camera, FocalPlane] = {}
        self.rho: Rho | None = None
        self.lacks_treecorr = False
        self.only_reserved = False  # whether the fitted stars are left out of the residual maps and of rho
        self._random = np.random.default_rng(0)

        entries = [entry for entry in store.map(self._entry, exposures) if entry.n_stars]
        self.n_cameras = len({entry.camera for entry in entries})
        self._prepare(entries, with_rho)
        self._rho_step = math.ceil(sum(entry.n_stars for entry in entries) / _RHO_STARS) or 1
        for exposure in exposures:
            self._add(exposure)
            gc.collect(0)  # TreeCorr and pyarrow leave large cycles, and the command line seldom collects
        compare(self.summaries)

    def _entry(self, exposure: str) -> _Entry:
        try:
            record = self.store.record(exposure)
        except StoreError:  # `_add` meets it again, and reports it
            return _Entry(exposure, ((), ()), 0, 0)
        counts = [ccd.n_psf_stars for ccd in record.ccds]
        return _Entry(exposure, camera_of(record), sum(counts), sum(map(bool, counts)))

    def _prepare(self, entries: list[_Entry], with_rho: bool) -> None:
        """Lay out the cameras with the most stars, each from its fullest exposure."""
        totals = Counter[Camera]()
        for entry in entries:
            totals[entry.camera] += entry.n_stars
        for camera, n_stars in totals.most_common(MAX_CAMERAS):
            own = [entry for entry in entries if entry.camera == camera]
            for entry in sorted(own, key=lambda entry: (-entry.n_ccds, -entry.n_stars)):
                try:
                    record = self.store.record(entry.exposure)
                    _, stars = read_exposure(self.store, record, stacked=self.stacked)
                except StoreError:
                    continue
                if not self.planes:
                    self.only_reserved = n_stars >= _STARS_TO_SPARE and bool(stars.reserved.any())
                    try:
                        self.rho = Rho(stars) if with_rho else None
                    except ImportError:
                        self.lacks_treecorr = True
                self.planes[camera] = FocalPlane(record, stars, n_stars, len(own))
                break

    def _add(self, exposure: str) -> None:
        try:
            record = self.store.record(exposure)
            if not record.stages:
                self.summaries.append(Summary(ExposureStatus.of(record)))
                return
            candidates, stars = read_exposure(self.store, record, stacked=self.stacked)
        except StoreError as error:
            record = Record(exposure, "", failures=[Failure("stamps", str(error))])
            self.summaries.append(Summary(ExposureStatus.of(record)))
            return
        summary = Summary.of(record, stars)
        self.rejections.update(summary.status.rejections)
        self.candidates.add(candidates, self._random.random(len(candidates)))
        modelled = stars[np.isfinite(stars.chi2)]
        self.stars.add(modelled, self._random.random(len(modelled)))
        self.worst.add(modelled, -modelled.chi2)
        self.n_outliers += int(np.count_nonzero(stars.weight == 0))
        self._add_residuals(modelled)

        judges = stars.reserved | (not self.only_reserved)
        if summary.camera in self.planes:
            self.planes[summary.camera].add(stars, judges)
        if self.rho and len(self.summaries) % self._rho_step == 0:
            self.rho.add(stars[judges])
        self.summaries.append(summary)

    def _add_residuals(self, stars: Stars) -> None:
        for reserved in (True, False):
            own = stars[(stars.reserved == reserved) & np.isfinite(stars.magnitude)]
            bins = np.searchsorted(MAGNITUDES, own.magnitude).clip(1, len(MAGNITUDES) - 1) - 1
            for name, values in {"dt": own.dt, "de1": own.de.real, "de2": own.de.imag}.items():
                self.overall[name, reserved].add(0, values, own.weight)
                self.by_magnitude[name, reserved].add(bins, values, own.weight)
