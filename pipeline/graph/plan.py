"""What each exposure needs, and why. Planning reads the store and never changes it."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from fpfpipe.config import STAGES, Config
from fpfpipe.errors import UsageError
from fpfpipe.graph.fingerprints import MISSING, fingerprint
from fpfpipe.graph.names import name_exposures
from fpfpipe.inputs.files.urls import redact, split
from fpfpipe.inputs.finding.listing import ExposureFiles, find_exposures
from fpfpipe.store.records import Record, StageRecord
from fpfpipe.store.root import DamagedRecord, Store, exposure_folder


@dataclass(frozen=True)
class Job:
    """The plan for one exposure."""

    exposure: str
    files: ExposureFiles
    inputs: dict[str, str]  # the files' fingerprints, taken before they are read
    stages: tuple[str, ...]  # to be done, in order; none if the exposure is up to date
    reason: str
    previous: Record | None
    found: dict[str, int]  # what lies in the exposure's folder


class Planner:
    """Compares each exposure's record with the files, the settings and the objects that are there now.

    `reextract` is False in a run with no inputs whose options leave the extract stage alone: the stored
    stamps then stand, whatever settings they were cut with, and no FITS file is looked at.
    """

    def __init__(self, store: Store, config: Config, until: str, reextract: bool) -> None:
        self._store, self._config, self._reextract = store, config, reextract
        self._wanted = tuple(STAGES)[: list(STAGES).index(until) + 1]
        self._settings = {stage: public_settings(config, stage) for stage in STAGES}
        self._catalog = {"catalog": fingerprint(config.catalog.path)} if config.catalog.path else {}

    def plan_inputs(self, inputs: Sequence[ExposureFiles]) -> Iterator[Job]:
        return self._store.map(lambda named: self._plan_input(*named), name_exposures(self._store, inputs))

    def plan_stored(self, exposures: Sequence[str]) -> Iterator[Job]:
        return self._store.map(self._plan_stored, exposures)

    def _plan_input(self, exposure: str, files: ExposureFiles) -> Job:
        inputs = self._fingerprints(files)
        found = self._store.objects.sizes(exposure_folder(exposure))
        try:
            record = self._store.find_record(exposure)
        except DamagedRecord:
            return Job(exposure, files, inputs, self._wanted, "its record is damaged", None, found)
        return Job(exposure, files, inputs, *self._stale(record, found, inputs), record, found)

    def _plan_stored(self, exposure: str) -> Job:
        record = self._store.record(exposure)
        found = self._store.objects.sizes(exposure_folder(exposure))
        stages, reason = self._stale(record, found, None)
        files, inputs = ExposureFiles(record.source, ()), {}
        if "stamps" in stages:
            files = self._sources.get(record.source, files)
            inputs = self._fingerprints(files)
        return Job(exposure, files, inputs, stages, reason, record, found)

    @functools.cached_property
    def _sources(self) -> dict[str, ExposureFiles]:
        """The stored exposures' files, each with the side files that it has now."""
        with contextlib.suppress(UsageError):  # they are gone, and each exposure will fail by itself
            sources = [record.source for record in self._store.records()]
            return {files.image: files for files in find_exposures(sources, self._config.input)}
        return {}

    def _fingerprints(self, files: ExposureFiles) -> dict[str, str]:
        sides = {split(path)[1]: fingerprint(path) for path in files.sides}
        return {"image": fingerprint(files.image), **sides, **self._catalog}

    def _stale(
        self, record: Record | None, found: dict[str, int], inputs: dict[str, str] | None
    ) -> tuple[tuple[str, ...], str]:
        """The stages to do, from the first that is stale. `inputs` is None in a run that names no files."""
        if record is None:
            return self._wanted, "new"
        for first, stage in enumerate(self._wanted):
            stored = record.stages.get(stage)
            failed = [failure for failure in record.failures if failure.stage == stage]
            if stored is None:
                reason = "failed before" if failed else f"no {stage} yet"
            else:
                reason = self._change(stage, stored, inputs) or _damage(stored, found)
                can_retry = stage != "stamps" or inputs is not None
                if not reason and can_retry and any(failure.ccd is not None for failure in failed):
                    reason = "some CCDs failed before"
            if reason:
                return self._wanted[first:], reason
        return (), "up to date"

    def _change(self, stage: str, stored: StageRecord, inputs: dict[str, str] | None) -> str:
        if stage == "stamps" and not self._reextract:
            return ""
        if changes := changed_settings(stage, stored, self._settings[stage]):
            return ", ".join(changes)
        if stage != "stamps":
            return ""
        if inputs is None:
            inputs = stored.inputs | {key: value for key, value in self._catalog.items() if value != MISSING}
        changed = [key for key in {**inputs, **stored.inputs} if inputs.get(key) != stored.inputs.get(key)]
        return f"input changed ({', '.join(changed)})" if changed else ""


def public_settings(config: Config, stage: str) -> dict[str, Any]:
    """A stage's settings as a record holds them: without the credentials that a URL may carry."""
    settings = config.settings_of(stage)
    return {key: redact(value) if isinstance(value, str) else value for key, value in settings.items()}


@functools.cache
def _defaults(stage: str) -> dict[str, Any]:
    return Config().settings_of(stage)


def changed_settings(stage: str, stored: StageRecord, settings: dict[str, Any]) -> list[str]:
    # A setting that is newer than the record had its default there.
    before = _defaults(stage) | stored.settings
    return [
        f"{key} changed from {before[key]!r} to {new!r}"
        for key, new in settings.items()
        if new != before[key]
    ]


def _damage(stored: StageRecord, found: dict[str, int]) -> str:
    return next(
        (f"{key} is missing or cut short" for key, size in stored.sizes.items() if found.get(key) != size), ""
    )
