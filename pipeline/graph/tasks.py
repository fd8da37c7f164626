"""What a worker does with each CCD: read it, call the flow, and put its stamps aside in the store."""

import dataclasses
import functools
import logging
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from fpfpipe.errors import InputError
from fpfpipe.graph.stored import Stored
from fpfpipe.graph.work import KILLED, Job, Work, describe_error
from fpfpipe.inputs.files.urls import redact
from fpfpipe.inputs.fits.layout import CcdLayout, plan_ccds
from fpfpipe.inputs.fits.pixels import read_ccd
from fpfpipe.inputs.wcs.sky_map import SkyMap, read_wcs
from fpfpipe.stages import flow
from fpfpipe.stages.data.stamps import CcdStars, Extraction
from fpfpipe.stages.psf.ccd import MatchedCcd
from fpfpipe.store.centroids import adopted_centroids, centroid_columns, with_visit_columns
from fpfpipe.store.records import CENTROIDS, SOURCES, CcdRecord, Failure, Record, known
from fpfpipe.store.stamps import (
    PartWriter,
    StampsPart,
    name_rejections,
    of_exposure,
    read_stars,
    source_columns,
)
from fpfpipe.store.tables import Columns, read_table
from fpfpipe.store.wcs import footprint, read_ccd_wcs, wcs_columns

log = logging.getLogger("fpfpipe")

Item = TypeVar("Item")


@dataclass
class CcdOutcome:
    """As much as was made of one CCD, short of the fit that it shares with the others."""

    exposure: str
    is_cut: bool  # from FITS, in this job
    record: CcdRecord | None = None
    stamps: StampsPart | None = None
    wcs: Columns | None = None
    centroids: Columns | None = None
    matched: MatchedCcd | None = None
    failure: Failure | None = None  # with no `ccd` if the file could not be opened


class CcdWorker:
    """Takes CCDs of one visit through the stages, one at a time.

    A fault of the store is not caught here: it fails the whole attempt, so that the old result stays whole.
    """

    def __init__(self, work: Work, job: Job, stored: Stored, parts: PartWriter) -> None:
        self._work, self._job, self._stored, self._parts = work, job, stored, parts
        self._objects, self._config = work.store.objects, work.config

    def cut(self, exposure: str, part: range | None = None) -> Iterator[CcdOutcome]:
        """Read an exposure's CCDs from FITS: all, or those of a part of the CCDs that the job expects."""
        try:
            layouts = plan_ccds(self._job.members[exposure].files, self._config.input)
        except Exception as error:
            yield CcdOutcome(exposure, True, failure=failure_of(exposure, "stamps", None, error))
            return
        detectors = self._stored.refreshed(exposure).detectors
        for layout, is_deadly in self._among(exposure, layouts, part):
            try:
                if is_deadly:
                    raise InputError(KILLED)
                stars, extraction, sky, summary = self._extract(layout, len(layouts))
            except Exception as error:
                yield CcdOutcome(exposure, True, failure=failure_of(exposure, "stamps", layout.hdu, error))
                continue
            outcome = CcdOutcome(exposure, True, _named(summary, detectors))
            outcome.stamps = self._parts.add(stars.stamps, source_columns(exposure, stars, extraction.others))
            outcome.wcs = wcs_columns(exposure, layout.hdu, sky)
            del extraction
            yield self._go_on(outcome, stars, self._work.stages)

    def reuse(
        self, exposure: str, stages: tuple[str, ...], part: range | None = None
    ) -> Iterator[CcdOutcome]:
        """Go on from an exposure's stored stamps. If `stages` has "stamps", they are to be joined anew."""
        record = self._stored.refreshed(exposure)
        for ccd, is_deadly in self._among(exposure, record.ccds, part):
            summary = dataclasses.replace(_named(ccd, record.detectors), psf=None, psf_notes=[])
            outcome = CcdOutcome(exposure, False, summary)
            sky = read_ccd_wcs(self._objects, record, ccd.hdu)
            stars = dataclasses.replace(read_stars(self._objects, record, ccd.hdu), wcs=sky)
            if "stamps" in stages:
                sources = read_table(self._objects, record, SOURCES, ccd.hdu)
                outcome.stamps = self._parts.add(stars.stamps, of_exposure(exposure, sources))
                outcome.wcs = wcs_columns(exposure, ccd.hdu, sky)
            if "centroids" not in stages and "psf" in stages:
                if _failed_in(record, ccd.hdu, "centroids"):
                    yield outcome
                    continue
                outcome.centroids = with_visit_columns(read_table(self._objects, record, CENTROIDS, ccd.hdu))
            if is_deadly and (later := [stage for stage in stages if stage != "stamps"]):
                outcome.failure = Failure(later[0], KILLED, ccd.hdu)
                yield outcome
            else:
                yield self._go_on(outcome, stars, stages)

    def _among(self, exposure: str, ccds: list[Item], part: range | None) -> Iterator[tuple[Item, bool]]:
        """The CCDs of a part, each with whether it kills workers. The job's count of them may be wrong."""
        expected = max(1, self._job.n_ccds[exposure])
        for number, ccd in enumerate(ccds):
            counted = number * expected // len(ccds)
            if part is None or counted in part:
                yield ccd, (exposure, counted) in self._job.deadly

    def _go_on(self, outcome: CcdOutcome, stars: CcdStars, stages: tuple[str, ...]) -> CcdOutcome:
        assert outcome.record is not None
        config, exposure, ccd = self._config, outcome.exposure, outcome.record
        try:
            if (stage := "centroids") in stages:
                outcome.centroids = centroid_columns(
                    exposure,
                    stars,
                    flow.centre_stars(stars),
                    config.centroid.method,
                    self._job.request.visit,
                    ccd.detector,
                )
            if (stage := "psf") in stages and (table := outcome.centroids):
                colors = color_sky = None
                if config.colors.path:
                    from fpfpipe.inputs.catalogs.colors import open_colors

                    colors, color_sky = _table(open_colors, config.colors, self._work.tables["colors"]).match(
                        table["ra"], table["dec"], ccd.mjd
                    )
                outcome.matched = flow.match_stars(
                    stars, adopted_centroids(table), colors, settings=config.psf, color_sky=color_sky
                )
        except Exception as error:
            outcome.failure = failure_of(exposure, stage, ccd.hdu, error)
        return outcome

    def _extract(
        self, layout: CcdLayout, n_ccds: int
    ) -> tuple[CcdStars, Extraction, SkyMap | None, CcdRecord]:
        notes, catalog = list(layout.notes), self._config.catalog
        try:
            sky = read_wcs(layout)
        except InputError as error:
            sky = None
            notes.append(f"ra and dec are NaN: {error}")
        positions, ids = None, None
        if catalog.path:
            from fpfpipe.inputs.catalogs.catalog import open_catalog

            positions, ids = _table(open_catalog, catalog, self._work.tables["catalog"]).on_ccd(
                layout, sky, n_ccds
            )
        stars, extraction = flow.find_stars(
            read_ccd(layout),
            self._config.extract,
            sky,
            positions,
            ids,
            layout.hdu,
            catalog.vouch_radius,
        )
        return stars, extraction, sky, _summarise(layout, extraction, sky, notes)


def failure_of(exposure: str, stage: str, hdu: int | None, error: Exception) -> Failure:
    log.debug("%s, CCD %s, failed in %s", exposure, hdu, stage, exc_info=error)
    return Failure(stage, describe_error(error), hdu)


@functools.lru_cache(maxsize=2)
def _table(opener: Callable[[Any], Item], settings: Any, fingerprint: str) -> Item:
    """Opened once on each worker. The fingerprint is there to tell an edited file from the cached one."""
    return opener(settings)


def _named(ccd: CcdRecord, detectors: Mapping[int, str]) -> CcdRecord:
    return dataclasses.replace(ccd, detector=detectors.get(ccd.hdu, str(ccd.hdu)))


def _failed_in(record: Record, hdu: int, stage: str) -> bool:
    return any(failure.ccd == hdu and failure.stage == stage for failure in record.failures)


def _summarise(layout: CcdLayout, extraction: Extraction, sky: SkyMap | None, notes: list[str]) -> CcdRecord:
    cut = extraction.stamps
    reasons = Counter([*name_rejections(cut.stars).tolist(), *name_rejections(extraction.others).tolist()])
    return CcdRecord(
        hdu=layout.hdu,
        name=layout.name,
        shape=[int(length) for length in layout.shape],
        bounds=[int(edge) for edge in cut.bounds],
        stamp_size=cut.image.shape[-1],
        n_stars=len(cut.stars),
        n_psf_stars=reasons.pop("", 0),
        rejections=dict(sorted(reasons.items())),
        sky=known(extraction.sky),
        noise=known(extraction.noise),
        fwhm=known(extraction.fwhm),
        gain=known(cut.gain),
        saturation=known(extraction.saturation),
        notes=[redact(note) for note in (*notes, *extraction.notes)],
        mjd=known(math.nan if layout.mjd is None else layout.mjd),
        footprint=footprint(sky, cut.bounds) if sky else None,
    )
