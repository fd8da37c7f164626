"""What a worker does with a visit. A task may run twice, so each run of it writes under names of its own."""

import dataclasses
import itertools
import logging
import pickle
from collections import defaultdict
from collections.abc import Iterable, Sequence

from fpfpipe.config import REVISIONS
from fpfpipe.graph.settle import finish, keep_result, kept_records, public_settings, status_of
from fpfpipe.graph.stored import Stored
from fpfpipe.graph.tasks import CcdOutcome, CcdWorker, failure_of
from fpfpipe.graph.work import Draft, Job, Work, describe_error
from fpfpipe.stages import flow
from fpfpipe.stages.psf.fit import PsfFit
from fpfpipe.store.commit import discard
from fpfpipe.store.models import PsfPart, psf_part, write_models
from fpfpipe.store.objects import new_token
from fpfpipe.store.records import CENTROIDS, STAGE_OF, WCS, Failure, Record, StageRecord
from fpfpipe.store.root import visit_folder
from fpfpipe.store.stamps import PartWriter, write_stamps
from fpfpipe.store.tables import write_table

log = logging.getLogger("fpfpipe")


def process_visits(work: Work, jobs: Sequence[bytes]) -> list[Draft | str]:
    """The task for whole visits. Returns for each its draft, or why there is none."""
    return [join_shares(work, job)[0] for job in jobs]


def process_share(work: Work, packed: bytes, start: int, stop: int) -> list[CcdOutcome]:
    """The task for a stretch of a visit's CCDs, counted as the job expects them."""
    job: Job = pickle.loads(packed)
    stored, outcomes = Stored(work.store, job.request, job.members), list[CcdOutcome]()
    with PartWriter(work.store.objects, job.request.visit) as parts:
        worker = CcdWorker(work, job, stored, parts)
        for exposure, part in job.stretch(start, stop):
            if exposure in job.cut:
                outcomes += worker.cut(exposure, part)
            else:
                outcomes += worker.reuse(exposure, work.stages if job.cut else job.stages, part)
    return outcomes


def probe(work: Work, packed: bytes, number: int) -> None:
    """The task that shows whether one CCD kills its worker."""
    process_share(work, packed, number, number + 1)


def join_shares(work: Work, packed: bytes, *shares: list[CcdOutcome]) -> list[Draft | str]:
    """The task that ends a visit. It does whatever the shares have not, which without any is everything."""
    job: Job = pickle.loads(packed)
    try:
        discard(work.store.objects, job.strays)
        return [_Visit(work, job, itertools.chain(*shares)).draft()]
    except Exception as error:  # of any file system's kind
        log.debug("%s failed", job.request.visit, exc_info=error)
        return [describe_error(error)]


class _Visit:
    def __init__(self, work: Work, job: Job, done: Iterable[CcdOutcome]) -> None:
        self._work, self._job, self._objects = work, job, work.store.objects
        self._stored = Stored(work.store, job.request, job.members)
        self._folder = f"{visit_folder(job.request.visit)}/{new_token()}"
        self._ccds: defaultdict[str, list[CcdOutcome]] = defaultdict(list)
        for ccd in done:  # a task's arguments must stay as they are, since it may run again
            self._ccds[ccd.exposure].append(dataclasses.replace(ccd))
        self._failed: dict[str, Failure] = {}  # the files of which nothing could be read
        self._stages = job.stages

    def draft(self) -> Draft:
        work, job, stored = self._work, self._job, self._stored
        with PartWriter(self._objects, job.request.visit) as parts:
            self._complete(CcdWorker(work, job, stored, parts))
        ccds = [ccd for name in stored.names for ccd in self._ccds[name]] if self._stages else []
        models = self._fit(ccds)
        written = self._write(ccds, models)
        parts.delete()
        if not self._stages or self._stages[0] not in written:
            failures = {
                name: _summed_up(own) for name, own in self._ccds.items() if any(c.failure for c in own)
            }
            return keep_result(work, job, stored, failures | self._failed)
        records = self._records(written)
        status = status_of(work, job, stored, records, refitted="stamps" in self._stages)
        return finish(work, job, stored, records, status)

    def _complete(self, worker: CcdWorker) -> None:
        """Cut what is to be cut. The stored neighbours are done again only if that gave anything."""
        for name in self._job.cut:
            ccds = self._ccds[name] = self._ccds[name] or list(worker.cut(name))
            if any(ccd.stamps for ccd in ccds):
                self._stages = self._work.stages
            else:
                self._failed[name] = _summed_up(self._ccds.pop(name))
        for name, record in self._stored.previous.items():
            is_usable = record.stages and not self._stored.missing(record.stages["stamps"])
            if self._stages and is_usable and not self._ccds[name]:
                self._ccds[name] = list(worker.reuse(name, self._stages))

    def _fit(self, ccds: list[CcdOutcome]) -> list[PsfPart]:
        # The order of the detectors is the same however the CCDs are packed into files.
        matched = sorted((c for c in ccds if c.matched), key=lambda c: c.record.detector if c.record else "")
        fits = dict(zip(map(id, matched), self._fit_together(matched), strict=True))
        models = []
        for ccd in ccds:
            if (fit := fits.get(id(ccd))) is None or ccd.record is None or ccd.centroids is None:
                continue
            try:
                models.append(psf_part(ccd.exposure, ccd.record.hdu, fit, ccd.centroids))
                description = None if fit.model is None else fit.model.describe()
                ccd.record = dataclasses.replace(ccd.record, psf=description, psf_notes=list(fit.notes))
            except Exception as error:
                ccd.failure = failure_of(ccd.exposure, "psf", ccd.record.hdu, error)
        return models

    def _fit_together(self, ccds: list[CcdOutcome]) -> list[PsfFit | None]:
        """If that fails, each CCD is fitted by itself, so that a bad one fails alone."""
        try:
            matched = [ccd.matched for ccd in ccds if ccd.matched]
            return [*flow.fit_models(matched, self._work.config.psf)] if matched else []
        except Exception as error:
            if len(ccds) == 1 and ccds[0].record:
                ccds[0].failure = failure_of(ccds[0].exposure, "psf", ccds[0].record.hdu, error)
                return [None]
            note = f"it was fitted by itself, since the visit's fit failed: {describe_error(error)}"
        fits = [self._fit_together([ccd])[0] for ccd in ccds]
        return [fit and dataclasses.replace(fit, notes=(*fit.notes, note)) for fit in fits]

    def _write(self, ccds: list[CcdOutcome], models: list[PsfPart]) -> dict[str, dict[str, int]]:
        """Returns for each stage that came through the lengths of its objects."""
        objects, folder = self._objects, self._folder
        if "stamps" in self._stages and (parts := [ccd.stamps for ccd in ccds if ccd.stamps]):
            write_stamps(objects, folder, self._job.request.visit, parts)
            write_table(objects, f"{folder}/{WCS}", [ccd.wcs for ccd in ccds if ccd.wcs])
        if "centroids" in self._stages and (tables := [ccd.centroids for ccd in ccds if ccd.centroids]):
            write_table(objects, f"{folder}/{CENTROIDS}", tables)
        if models:
            write_models(objects, folder, models)
        written: dict[str, dict[str, int]] = {}
        for key, size in sorted(objects.sizes(folder).items()):
            name = key.removeprefix(f"{folder}/")
            written.setdefault(STAGE_OF[name.partition("/")[0]], {})[name] = size
        return written

    def _records(self, written: dict[str, dict[str, int]]) -> list[Record]:
        """The old stages before the job's, then the draft's. Old stages after them are stale, and go."""
        records, first_star = [], 0
        summaries = [ccd.record for ccds in self._ccds.values() for ccd in ccds if ccd.record]
        stamp_size = max(ccd.stamp_size for ccd in summaries)
        later: dict[str, StageRecord] = {}
        for old in kept_records(self._job, self._stored, self._failed):
            ccds = self._ccds[old.exposure]
            is_cut = any(ccd.is_cut for ccd in ccds)
            redone = [stage for stage in self._stages if is_cut or stage != "stamps"]
            failures = [each for each in old.failures if each.ccd is None or each.stage not in redone]
            record = dataclasses.replace(
                old,
                stages={},
                ccds=[ccd.record for ccd in ccds if ccd.record],
                failures=failures + [ccd.failure for ccd in ccds if ccd.failure],
            )
            if record.ccds:
                stamps = self._stamps_stage(old, is_cut, written)
                later = later or self._later_stages(old, stamps, written)
                record = dataclasses.replace(record, stages={"stamps": stamps} | later)
            if "stamps" in self._stages:
                record = dataclasses.replace(record, first_star=first_star, stamp_size=stamp_size)
            records.append(record)
            first_star += record.n_stars
        return records

    def _stamps_stage(self, old: Record, is_cut: bool, written: dict[str, dict[str, int]]) -> StageRecord:
        if is_cut:
            return self._new_stage("stamps", self._job.members[old.exposure].inputs, written)
        if "stamps" in self._stages:
            return dataclasses.replace(old.stages["stamps"], folder=self._folder, objects=written["stamps"])
        return old.stages["stamps"]

    def _later_stages(
        self, old: Record, stamps: StageRecord, written: dict[str, dict[str, int]]
    ) -> dict[str, StageRecord]:
        stages = {"stamps": stamps}
        for stage in self._work.stages[1:]:
            if stage not in self._stages:
                stages[stage] = old.stages[stage]
            elif stage in written:
                inputs = {name: before.fingerprint for name, before in stages.items()}
                if stage == "psf" and "colors" in self._work.tables:
                    inputs["colors"] = self._work.tables["colors"]
                stages[stage] = self._new_stage(stage, inputs, written)
        del stages["stamps"]
        return stages

    def _new_stage(
        self, stage: str, inputs: dict[str, str], written: dict[str, dict[str, int]]
    ) -> StageRecord:
        settings = public_settings(self._work.config, stage)
        return StageRecord(inputs, settings, self._folder, written[stage], revision=REVISIONS[stage])


def _summed_up(ccds: list[CcdOutcome]) -> Failure:
    """The failure of an exposure, all of whose CCDs have failed."""
    first, *others = failures = [ccd.failure for ccd in ccds if ccd.failure]
    if others and first.ccd is not None:
        return Failure(first.stage, f"all {len(failures)} CCDs failed; the first: {first.cause}")
    return Failure(first.stage, first.cause)
