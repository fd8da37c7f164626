"""The record that a visit has after a job, and the ticket by which it is committed."""

import dataclasses
import pickle
from collections.abc import Mapping, Sequence
from typing import Any

from fpfpipe.config import Config
from fpfpipe.graph.stored import Stored
from fpfpipe.graph.work import Draft, Job, Work, describe_error
from fpfpipe.inputs.files.urls import redact
from fpfpipe.store import index
from fpfpipe.store.commit import Ticket, commit, discard, write_ticket
from fpfpipe.store.records import Failure, Record, VisitRecord
from fpfpipe.store.tally import ExposureStatus, VisitStatus


def public_settings(config: Config, stage: str) -> dict[str, Any]:
    """A stage's settings as a record holds them: without the credentials that a URL may carry."""
    settings = config.settings_of(stage)
    return {key: redact(value) if isinstance(value, str) else value for key, value in settings.items()}


def is_in_run(job: Job, exposure: str) -> bool:
    return exposure in job.members or not (job.request.only_tidy or job.is_named)


def kept_records(job: Job, stored: Stored, failures: Mapping[str, Failure] | None = None) -> list[Record]:
    """Each exposure's old result, if any, with its file's present path and the outcome of this attempt."""
    records = []
    for name in stored.names:
        record = stored.refreshed(name)
        if is_in_run(job, name) or name in (failures or {}):
            now = [failures[name]] if failures and name in failures else []
            of_ccds = [failure for failure in record.failures if failure.ccd is not None]
            record = dataclasses.replace(record, failures=of_ccds + now)
        records.append(record)
    return records


def status_of(
    work: Work, job: Job, stored: Stored, records: Sequence[Record], refitted: bool | None = None
) -> VisitStatus | None:
    """Of the exposures that are part of the run. `refitted` is whether the stamps changed, if known."""
    if job.request.only_tidy and not job.stages:
        return None
    if stored.damage and not records:
        return VisitStatus.of_damaged(job.request.visit, stored.damage)
    stages, reason = tuple(stage for stage in job.stages if stage != "stamps"), job.reason
    if job.cut and refitted is not False and len(stages) < len(work.stages) - 1:
        stages, reason = work.stages[1:], "another file of its visit is new or has changed"
    statuses = {each.exposure: each for each in job.request.earlier.exposures} if job.request.earlier else {}
    for record in records:
        plan = (work.stages, job.cut[record.exposure]) if record.exposure in job.cut else (stages, reason)
        if earlier := statuses.get(record.exposure):
            plan = max((earlier.planned, earlier.reason), plan, key=lambda each: len(each[0]))
        if earlier or is_in_run(job, record.exposure):
            statuses[record.exposure] = ExposureStatus.of(record, *plan)
    return VisitStatus.of(job.request.visit, list(statuses.values())) if statuses else None


def finish(work: Work, job: Job, stored: Stored, records: list[Record], status: VisitStatus | None) -> Draft:
    """End a draft whose visit is to have these records."""
    identity = job.request.identity
    if identity is None:
        identity = stored.record.identity if stored.record else ""
    visit = VisitRecord(job.request.visit, identity, records)
    moves = {name: old for name, old in stored.moves.items() if visit.find(name)}
    ticket = write_ticket(work.store.objects, visit, moves)
    lines = index.lines_of(index.entries_of(visit, ticket.size))
    lines = [line for line in lines if line[0] not in job.request.leaving or line[0] in job.members]
    left = frozenset(name for name in job.request.leaving if name in job.members or not visit.find(name))
    return Draft(ticket, status, lines, left)


def keep_result(work: Work, job: Job, stored: Stored, failures: Mapping[str, Failure] | None = None) -> Draft:
    """A draft that has no new results, only a new record."""
    records = kept_records(job, stored, failures)
    status = status_of(work, job, stored, records, refitted=False)
    # Without new objects, an exposure that has stamps can neither come nor go, unless all of them go.
    records = [record for record in records if not (record.stages and record.exposure in stored.moves)]
    if any(record.stages for record in records):
        records += [record for record in stored.leaving if record.stages]
    if stored.record and stored.record.format_version == 1:
        from fpfpipe.store.upgrade import upgraded

        records = [upgraded(work.store.objects, record) for record in records]
    return finish(work, job, stored, sorted(records, key=lambda record: record.exposure), status)


def write_records(work: Work, jobs: Sequence[bytes]) -> list[Draft]:
    """The task for jobs that compute nothing."""

    def write(job: Job) -> Draft:
        return keep_result(work, job, Stored(work.store, job.request, job.members))

    return list(work.store.map(write, map(pickle.loads, jobs)))


def record_failure(work: Work, packed: bytes, cause: str) -> Draft:
    """The draft of a job whose attempt failed as a whole."""
    job: Job = pickle.loads(packed)
    stored = Stored(work.store, job.request, job.members)
    discard(work.store.objects, stored.strays)  # first, since the disk may be full of them
    failures = dict.fromkeys(job.cut, Failure("stamps", cause))
    if job.stages:
        done = [name for name, record in stored.previous.items() if record.stages]
        failures = dict.fromkeys(done, Failure(job.stages[0], cause)) | failures
    return keep_result(work, job, stored, failures)


def commit_drafts(work: Work, tickets: Sequence[Ticket]) -> list[str | None]:
    """The task that commits accepted drafts. Returns for each what went wrong, if anything."""

    def attempt(ticket: Ticket) -> str | None:
        try:
            commit(work.store.objects, ticket, work.lease or "")
        except Exception as error:  # of any file system's kind
            return describe_error(error)
        return None

    return list(work.store.map(attempt, tickets))
