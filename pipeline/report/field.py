"""Fold a store's visits, one at a time, into all that the report shows of them."""

import contextlib
import functools
import gc
import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fpfpipe.errors import StoreError
from fpfpipe.report.camera import MAX_DETECTORS, Camera, anchors_of, camera_of, lay_out
from fpfpipe.report.focal_plane import FocalPlane
from fpfpipe.report.rho import Rho
from fpfpipe.report.running import BinnedMean, Lowest
from fpfpipe.report.stars import Candidates, Stars, ccds_of, read_visit
from fpfpipe.report.summary import Summary, compare
from fpfpipe.stages.data.ccd import Box
from fpfpipe.stages.data.focal_plane import Pairs
from fpfpipe.stages.numerics.arrays import Doubles
from fpfpipe.store.records import VisitRecord
from fpfpipe.store.root import Store

MAX_CAMERAS = 3  # that get maps
# What residuals are binned by, and the edges of the bins: wide enough for any unit of flux.
EDGES = {
    "magnitude": np.arange(-60, 60.1, 0.5),
    "color": np.arange(-10, 10.1, 0.2),
    "peak": 10 ** np.arange(-24, 24.1, 0.2),
}

# With this many PSF stars the reserved ones are enough for the maps and the rho statistics on their own.
_STARS_TO_SPARE = 2500
_CANDIDATES_DRAWN = 30_000  # more only blacken the size-magnitude diagram
_STARS_DRAWN = 3000
_WORST_STARS = 4
_RHO_STARS = 500_000  # PSF stars; beyond them the rho statistics take every nth visit, to bound their time


@dataclass
class _Census:
    """What is known of a camera's visits before their tables are read."""

    n_stars: int = 0
    n_visits: int = 0
    bounds: dict[str, Box] = field(default_factory=dict)  # of each detector
    # For each detector, the visit with it that has the most CCDs, and then the most stars.
    fullest: dict[str, tuple[int, int, str]] = field(default_factory=dict)


@dataclass(frozen=True)
class Stack:
    """A camera's visits on its focal plane."""

    example: str  # one of the visits
    n_visits: int
    by_wcs: bool  # whether that placed the detectors
    plane: FocalPlane
    fine: FocalPlane | None  # of the stars that count towards the residuals, if they are many


class Field:
    """Some visits of a store, summed."""

    def __init__(self, store: Store, visits: Sequence[str], *, with_rho: bool) -> None:
        self.store, self.stacked = store, len(visits) > 1
        self.summaries: list[Summary] = []
        self.rejections = Counter[str]()
        self.candidates = Lowest[Candidates](_CANDIDATES_DRAWN)
        self.stars = Lowest[Stars](_STARS_DRAWN)
        self.worst = Lowest[Stars](_WORST_STARS)
        self.n_outliers = 0
        self.overall: dict[str, BinnedMean] = defaultdict(BinnedMean)  # the reserved stars' residuals
        # Each residual by each of EDGES: of the "fitted" stars, the "reserved", and all "without" the term.
        self.binned: dict[str, dict[tuple[str, str], BinnedMean]] = {
            axis: defaultdict(functools.partial(BinnedMean, len(edges) - 1)) for axis, edges in EDGES.items()
        }
        self.stacks: dict[Camera, Stack] = {}
        self.rho: Rho | None = None
        self.lacks_treecorr = False
        self.only_reserved = False  # whether the fitted stars are left out of the residual maps and of rho
        self._random = np.random.default_rng(0)

        cameras = self._count(visits)
        self.n_cameras = len(cameras)
        for camera in sorted(cameras, key=lambda camera: -cameras[camera].n_stars)[:MAX_CAMERAS]:
            self._prepare(camera, cameras[camera], with_rho)
        self._rho_step = math.ceil(sum(census.n_stars for census in cameras.values()) / _RHO_STARS) or 1
        for visit in visits:
            self._add(visit)
            gc.collect(0)  # TreeCorr and pyarrow leave large cycles, and the command line seldom collects
        compare(self.summaries)

    def _count(self, visits: Sequence[str]) -> dict[Camera, _Census]:
        def read(name: str) -> VisitRecord | None:
            with contextlib.suppress(StoreError):  # `_add` meets it again, and reports it
                return self.store.current_visit(name)
            return None

        cameras: dict[Camera, _Census] = defaultdict(_Census)
        for visit in filter(None, self.store.map(read, visits)):
            ccds = {name: ccd for name, (_, ccd) in ccds_of(visit).items()}
            if n_stars := sum(ccd.n_psf_stars for ccd in ccds.values()):
                census, rank = cameras[camera_of(visit)], (len(ccds), n_stars, visit.visit)
                census.n_stars, census.n_visits = census.n_stars + n_stars, census.n_visits + 1
                for name, ccd in ccds.items():
                    if name in census.bounds or len(census.bounds) < MAX_DETECTORS:
                        census.bounds.setdefault(name, Box(*ccd.bounds))
                        census.fullest[name] = max(rank, census.fullest.get(name, rank))
        return cameras

    def _prepare(self, camera: Camera, census: _Census, with_rho: bool) -> None:
        """Lay out a camera from its fullest visits. The first camera also sets the scale of rho."""
        anchors, names = [], [name for *_, name in sorted(set(census.fullest.values()), reverse=True)]
        reserved_share = 0.0
        for name in names:
            with contextlib.suppress(StoreError):
                visit = self.store.visit(name)
                _, stars = read_visit(self.store, visit, stacked=self.stacked)
                anchors.append(anchors_of(self.store.objects, visit, stars))
                reserved_share = max(reserved_share, stars.reserved.sum() / max(len(stars), 1))
                if with_rho and self.rho is None and len(stars):
                    try:
                        self.rho = Rho(stars)
                    except ImportError:
                        self.lacks_treecorr = True
        if not self.stacks:
            self.only_reserved = census.n_stars >= _STARS_TO_SPARE and reserved_share > 0
        order = sorted(
            census.bounds, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(9), name)
        )
        placed, by_wcs = lay_out({name: census.bounds[name] for name in order}, anchors)
        plane = FocalPlane(placed, census.n_stars)
        fine = plane.finer(round(census.n_stars * (reserved_share if self.only_reserved else 1)))
        self.stacks[camera] = Stack(names[0], census.n_visits, by_wcs, plane, fine)

    def _add(self, name: str) -> None:
        try:
            if (visit := self.store.current_visit(name)) is None:  # its files have all moved to others
                return
            if not visit.stages:
                self.summaries.append(Summary.of(visit))
                return
            candidates, stars = read_visit(self.store, visit, stacked=self.stacked)
        except StoreError as error:
            self.summaries.append(Summary(name, failures=[str(error)]))
            return
        summary = Summary.of(visit, stars)
        for _, ccd in ccds_of(visit).values():
            self.rejections.update(ccd.rejections)
        self.candidates.add(candidates, self._random.random(len(candidates)))
        modelled = stars[np.isfinite(stars.chi2)]
        self.stars.add(modelled, self._random.random(len(modelled)))
        self.worst.add(modelled, -modelled.chi2)
        self.n_outliers += int(np.count_nonzero(stars.weight == 0))
        self._add_residuals(modelled)

        counted = stars[stars.reserved] if self.only_reserved else stars
        if stack := self.stacks.get(summary.camera):
            stack.plane.add(stars, self.only_reserved)
            if stack.fine:
                stack.fine.add(counted)
        if self.rho and len(self.summaries) % self._rho_step == 0:
            self.rho.add(counted)
        self.summaries.append(summary)

    def _add_residuals(self, stars: Stars) -> None:
        own = residuals(stars.dt, stars.de)
        for name, values in own.items():
            self.overall[name].add(0, values, stars.weight * stars.reserved)
        for axis, edges in EDGES.items():
            along = getattr(stars, axis)
            bins = np.searchsorted(edges, along) - 1
            weight = stars.weight * (along > edges[0]) * (along < edges[-1])
            series = {"fitted": (own, weight * ~stars.reserved), "reserved": (own, weight * stars.reserved)}
            if axis != "magnitude":
                t, e = getattr(stars, f"{axis}_t"), getattr(stars, f"{axis}_e")
                series["without"] = residuals(stars.dt + t, stars.de + e), weight
            for kind, (values_of, weights) in series.items():
                for name, values in values_of.items():
                    self.binned[axis][name, kind].add(bins, values, weights)


def residuals(dt: Doubles, de: Pairs) -> dict[str, Doubles]:
    return {"dt": dt, "de1": de.real, "de2": de.imag}
