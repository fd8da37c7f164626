"""The record that an exposure has after a job."""

import dataclasses

from fpfpipe.config import STAGES, Config
from fpfpipe.graph.plan import Job, public_settings
from fpfpipe.graph.work import Draft
from fpfpipe.inputs.files.urls import identity
from fpfpipe.store.records import Failure, Record, StageRecord


def unchanged_record(job: Job, failure: Failure | None = None) -> Record:
    """The old result, if any, with the file's present place and the outcome of this attempt."""
    record = job.previous or Record(job.exposure, "")
    failures = [old for old in record.failures if old.ccd is not None] + ([failure] if failure else [])
    return dataclasses.replace(record, source=identity(job.files.image), failures=failures)


def new_record(job: Job, draft: Draft, config: Config) -> Record:
    """The old stages before those of the job, then the draft's. Old stages after them are stale, and go."""
    if job.stages[0] not in draft.objects:
        first, count = draft.failures[0], len(draft.failures)
        cause = first.cause if count == 1 else f"all {count} CCDs failed; the first: {first.cause}"
        return unchanged_record(job, Failure(first.stage, cause))
    old = unchanged_record(job)
    kept = list(STAGES)[: list(STAGES).index(job.stages[0])]
    stages = {stage: old.stages[stage] for stage in kept}
    for stage in (stage for stage in job.stages if stage in draft.objects):
        inputs = {name: before.fingerprint for name, before in stages.items()} or job.inputs
        stages[stage] = StageRecord(
            inputs, public_settings(config, stage), draft.folder, draft.objects[stage]
        )
    failures = [failure for failure in old.failures if failure.stage in kept] + draft.failures
    return Record(job.exposure, old.source, stages, draft.ccds, failures)
