"""What each visit needs, and why. Planning reads the store and never changes it."""

import dataclasses
import functools
import json
import os
import pickle
from collections.abc import Sequence
from typing import Any

from fpfpipe.config import REVISIONS, Config
from fpfpipe.graph.clashes import turn_away
from fpfpipe.graph.names import plain_name
from fpfpipe.graph.scan import gather
from fpfpipe.graph.settle import kept_records, public_settings, status_of
from fpfpipe.graph.stored import Stored
from fpfpipe.graph.work import Job, Member, Order, Request, Verdict, Work
from fpfpipe.inputs.finding.fingerprints import MISSING, fingerprint_files
from fpfpipe.inputs.finding.listing import with_sides
from fpfpipe.store.records import CENTROIDS, FORMAT_VERSION, Record, StageRecord
from fpfpipe.store.root import published_key

# Below this size a lone visit is done sooner in the client's process than worker processes take to start.
_SMALL_BYTES = 200e6
_SMALL_CCDS = 16  # the same, where its stamps are stored
_REVISED = "this release has corrected the {} stage"


def plan_visits(work: Work, requests: Sequence[Request]) -> list[Verdict]:
    return list(work.store.map(_Planner(work).plan, requests))


class _Planner:
    """Compares each visit's record with the files, the settings and the objects that are there now."""

    def __init__(self, work: Work) -> None:
        self._work = work
        self._settings = {stage: public_settings(work.config, stage) for stage in work.stages}
        self._catalog = {key: value for key, value in work.tables.items() if key == "catalog"}

    def plan(self, request: Request) -> Verdict:
        members = {member.exposure: member for packed in request.members for member in pickle.loads(packed)}
        stored = Stored(self._work.store, request, members)
        away = []
        if request.identity:
            own = {name: record for name, record in stored.previous.items() if name not in stored.moves}
            away = turn_away(request.identity, members, own)
            gone = {assignment.member.exposure for assignment in away}
            members = {name: _noted(member, request) for name, member in members.items() if name not in gone}
            if away and not members:
                return Verdict(None, None, gather(away))
            stored = Stored(self._work.store, request, members)
        job = self._job(dataclasses.replace(request, members=()), members, stored)
        records = kept_records(job, stored)
        is_idle = stored.damage and not members  # there is no telling what its objects are
        if self._work.lease is None or is_idle or not self._must_write(job, stored, records):
            return Verdict(None, status_of(self._work, job, stored, records), gather(away))
        return Verdict(_order(job), None, gather(away))

    def _job(self, request: Request, members: dict[str, Member], stored: Stored) -> Job:
        strays = tuple(stored.strays)
        staying = [record for record in stored.previous.values() if record.stages]
        regrouped = bool(staying) and (
            any(record.stages for record in stored.leaving)
            or any(r.exposure in stored.moves for r in staying)
        )
        if request.only_tidy and not regrouped:
            return Job(request, strays=strays)
        members = {name: each._replace(inputs=each.inputs | self._catalog) for name, each in members.items()}
        whole = not members and not request.only_tidy
        cut = {
            name: reason
            for name in stored.names
            if (reason := self._why_cut(stored, name, members.get(name), whole))
        }
        unnamed = {name: self._from_record(stored.previous[name]) for name in cut if name not in members}
        if regrouped:
            stages, reason = self._work.stages, "its visit has other files than before"
        else:
            stages, reason = self._stale(stored)
        n_ccds = {
            name: len(record.detectors or "1") if name in cut else len(record.ccds)
            for name in stored.names
            for record in [stored.refreshed(name)]
        }
        return Job(request, members | unnamed, cut, stages, reason, n_ccds, strays, bool(members))

    def _why_cut(self, stored: Stored, exposure: str, member: Member | None, whole: bool) -> str:
        """Why an exposure must be read from FITS, if it must. `whole` is true in a run with no inputs."""
        record = stored.previous.get(exposure)
        if record is None:
            return "its record is damaged" if stored.damage else "new"
        stamps = record.stages.get("stamps")
        if stamps is None:
            return "failed before" if member or whole else ""
        reason = ""
        if member or (whole and self._work.reextract):
            readable = {key: value for key, value in self._catalog.items() if value != MISSING}
            reason = self._change("stamps", stamps, member.inputs if member else stamps.inputs | readable)
        if reason := reason or stored.missing(stamps):
            return reason
        return "some CCDs failed before" if member and _some_failed([record], "stamps") else ""

    def _stale(self, stored: Stored) -> tuple[tuple[str, ...], str]:
        """The stages after the stamps that are to be done, from the first that is stale."""
        records = [stored.refreshed(name) for name, record in stored.previous.items() if record.stages]
        for first, stage in enumerate(self._work.stages[1:] if records else (), 1):
            if (done := records[0].stages.get(stage)) is None:
                failed = any(failure.stage == stage for record in records for failure in record.failures)
                reason = "failed before" if failed else f"no {stage} yet"
            else:
                inputs = {key: value for key, value in done.inputs.items() if key != "colors"}
                if stage == "psf" and "colors" in self._work.tables:
                    inputs["colors"] = self._work.tables["colors"]
                reason = self._change(stage, done, inputs) or stored.missing(done)
                if not reason and _some_failed(records, stage):
                    reason = "some CCDs failed before"
                if not reason and any(map(_is_renamed, records)):
                    reason = "its detectors have other names"
            if reason:
                return self._work.stages[first:], reason
        return (), "up to date"

    def _change(self, stage: str, done: StageRecord, inputs: dict[str, str]) -> str:
        if done.revision < REVISIONS[stage]:
            return _REVISED.format(stage)
        # A setting that is newer than the record had its default there.
        before, now = _defaults(stage) | done.settings, self._settings[stage]
        if changed := [key for key in now if now[key] != before[key]]:
            return ", ".join(f"{key} changed from {before[key]!r} to {now[key]!r}" for key in changed)
        changed = [key for key in {**inputs, **done.inputs} if inputs.get(key) != done.inputs.get(key)]
        return f"input changed ({', '.join(changed)})" if changed else ""

    def _from_record(self, record: Record) -> Member:
        """A stored exposure's file, with the side files that it has now."""
        files = with_sides(record.source, self._work.config.input, self._work.token)
        inputs = fingerprint_files(files) | self._catalog
        return Member(record.exposure, files, inputs, record.seen, None, None)

    def _must_write(self, job: Job, stored: Stored, records: list[Record]) -> bool:
        if job.cut or job.stages or job.strays or stored.leaving or stored.moves:
            return True
        if (visit := stored.record) is None:
            return False
        table = stored.found.get(visit.key(CENTROIDS)) if "centroids" in visit.stages else None
        return (
            records != visit.exposures
            or job.request.identity not in (None, visit.identity)
            or visit.format_version < FORMAT_VERSION
            or self._work.store.objects.size(published_key(visit.visit)) != table
        )


def _noted(member: Member, request: Request) -> Member:
    """Say so where a visit could not have the name that its headers give."""
    name = plain_name(json.loads(request.identity or "")[0])
    if member.note or member.detectors is None or name == request.visit:
        return member
    return member._replace(
        note=f"its headers name visit {name}, but differ from those of the visit so called"
    )


def _some_failed(records: list[Record], stage: str) -> bool:
    return any(each.stage == stage and each.ccd is not None for r in records for each in r.failures)


def _is_renamed(record: Record) -> bool:
    return any(record.detectors.get(ccd.hdu, ccd.detector) != ccd.detector for ccd in record.ccds)


@functools.cache
def _defaults(stage: str) -> dict[str, Any]:
    return Config().settings_of(stage)


def _order(job: Job) -> Order:
    n_ccds = max(1, sum(job.n_ccds.values())) if job.cut or job.stages else 0
    images = [job.members[name].files.image for name in job.cut]
    is_small = n_ccds <= _SMALL_CCDS
    if images:
        is_small = all(map(os.path.isfile, images)) and sum(map(os.path.getsize, images)) < _SMALL_BYTES
    reasons = {*job.cut.values(), job.reason}
    revised = tuple(stage for stage in REVISIONS if _REVISED.format(stage) in reasons)
    n_files = len(job.members if job.is_named else job.n_ccds)
    return Order(job.request.visit, pickle.dumps(job), n_files, n_ccds, is_small, revised)
