"""What the workers do. A task may run twice, so each run of it writes under a name of its own."""

import dataclasses
import functools
import logging
from collections import Counter

from fpfpipe.errors import InputError
from fpfpipe.graph.work import CcdOutcome, Draft, Work, describe_error
from fpfpipe.inputs.catalogs.catalog import Catalog, read_catalog
from fpfpipe.inputs.catalogs.settings import CatalogSettings
from fpfpipe.inputs.files.urls import redact
from fpfpipe.inputs.finding.listing import ExposureFiles
from fpfpipe.inputs.fits.layout import CcdLayout, plan_ccds
from fpfpipe.inputs.fits.pixels import read_ccd
from fpfpipe.inputs.wcs.sky_map import read_wcs
from fpfpipe.stages import flow
from fpfpipe.stages.data.stamps import CcdStars, Extraction
from fpfpipe.store.centroids import adopted_centroids, centroid_columns
from fpfpipe.store.models import psf_part, write_models
from fpfpipe.store.objects import new_token
from fpfpipe.store.records import CENTROIDS, STAGE_OF, CcdRecord, Failure, known
from fpfpipe.store.root import exposure_folder
from fpfpipe.store.stamps import name_rejections, read_stars, write_part, write_stamps
from fpfpipe.store.tables import read_table, write_table

log = logging.getLogger("fpfpipe")


def find_ccds(work: Work, files: ExposureFiles) -> list[CcdLayout]:
    return plan_ccds(files, work.config.input)


def process_ccd(work: Work, ccd: CcdLayout | CcdRecord, n_ccds: int) -> CcdOutcome:
    """Take one CCD through the stages, from its pixels or from its stored stamps."""
    objects, outcome, stage = work.store.objects, CcdOutcome(), "stamps"
    # A fault of the store is outside the `try`s: it fails the whole attempt, so the old result stays whole.
    if isinstance(ccd, CcdLayout):
        try:
            stars, extraction, summary = _extract(work, ccd, n_ccds)
        except Exception as error:
            return CcdOutcome(failure=_failure(work, stage, ccd.hdu, error))
        outcome.stamps = write_part(objects, work.exposure, stars, extraction)
    else:
        record = work.store.record(work.exposure)
        stars, summary = (
            read_stars(objects, record, ccd.hdu),
            dataclasses.replace(ccd, psf=None, psf_notes=[]),
        )
        if "centroids" not in work.stages:
            table = read_table(objects, record, CENTROIDS, ccd.hdu)
    try:
        if (stage := "centroids") in work.stages:
            measured = flow.centre_stars(stars)
            table = outcome.centroids = centroid_columns(
                work.exposure, stars, measured, work.config.centroid.method
            )
        if (stage := "psf") in work.stages:
            matched = flow.match_stars(stars, adopted_centroids(table), settings=work.config.psf)
            (fit,) = flow.fit_models([matched], work.config.psf)
            outcome.psf = psf_part(ccd.hdu, fit, table)
            description = None if fit.model is None else fit.model.describe()
            summary = dataclasses.replace(summary, psf=description, psf_notes=list(fit.notes))
    except Exception as error:
        outcome.failure = _failure(work, stage, ccd.hdu, error)
    outcome.record = summary
    return outcome


def write_draft(work: Work, *ccds: CcdOutcome) -> Draft:
    """Join the CCDs' outcomes in a new folder."""
    objects, folder = work.store.objects, f"{exposure_folder(work.exposure)}/{new_token()}"
    if parts := [ccd.stamps for ccd in ccds if ccd.stamps]:
        write_stamps(objects, folder, work.exposure, parts)
    if tables := [ccd.centroids for ccd in ccds if ccd.centroids]:
        write_table(objects, f"{folder}/{CENTROIDS}", tables)
    if fits := [ccd.psf for ccd in ccds if ccd.psf]:
        write_models(objects, folder, fits)
    written: dict[str, dict[str, int]] = {}
    for key, size in sorted(objects.sizes(folder).items()):
        name = key.removeprefix(f"{folder}/")
        written.setdefault(STAGE_OF[name.partition("/")[0]], {})[name] = size
    records, failures = (
        [ccd.record for ccd in ccds if ccd.record],
        [ccd.failure for ccd in ccds if ccd.failure],
    )
    return Draft(folder, written, records, failures)


def _failure(work: Work, stage: str, hdu: int, error: Exception) -> Failure:
    log.debug("%s, CCD %d, failed in %s", work.exposure, hdu, stage, exc_info=error)
    return Failure(stage, describe_error(error), hdu)


@functools.lru_cache(maxsize=1)
def _catalog(settings: CatalogSettings, fingerprint: str | None) -> Catalog:
    """Read once on each worker. The fingerprint is there to tell an edited file from the cached one."""
    return read_catalog(settings)


def _extract(work: Work, layout: CcdLayout, n_ccds: int) -> tuple[CcdStars, Extraction, CcdRecord]:
    notes = list(layout.notes)
    try:
        sky = read_wcs(layout)
    except InputError as error:
        sky = None
        notes.append(f"ra and dec are NaN: {error}")
    positions, ids = None, None
    if work.config.catalog.path:
        positions, ids = _catalog(work.config.catalog, work.catalog_fingerprint).on_ccd(layout, sky, n_ccds)

    stars, extraction = flow.find_stars(
        read_ccd(layout), work.config.extract, sky, positions, ids, layout.hdu
    )
    return stars, extraction, _summarise(layout, extraction, notes)


def _summarise(layout: CcdLayout, extraction: Extraction, notes: list[str]) -> CcdRecord:
    cut = extraction.stamps
    reasons = Counter([*name_rejections(cut.stars), *name_rejections(extraction.others)])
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
    )
