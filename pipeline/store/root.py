"""A store as a whole: its format version, its config, and the records of its visits."""

import contextlib
import dataclasses
import functools
import json
import os
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self

from fpfpipe import __version__
from fpfpipe.config import Config
from fpfpipe.errors import StoreError
from fpfpipe.inputs.files.urls import redact
from fpfpipe.stages.settings import suggest
from fpfpipe.store import index
from fpfpipe.store.objects import SCRATCH, Item, Objects, Result
from fpfpipe.store.records import FORMAT_VERSION, Record, VisitRecord

MANIFEST = "fpfpipe.json"
MOVES = "moves"

# What a folder may hold and still count as empty: a killed first run's lease, and file systems' own litter.
_LITTER = {SCRATCH, "lost+found", ".DS_Store"}
_MOST_SUGGESTED = 20


class DamagedRecord(StoreError):
    """A record that cannot be parsed."""


class Store:
    """A store, or the empty place where one is about to be."""

    def __init__(self, url: str | os.PathLike[str]) -> None:
        url = os.fspath(url)
        self._visit_of: dict[str, str] = {}  # by exposure, once every record has been read
        try:
            self.objects = Objects(url)
        except (ImportError, OSError, ValueError) as error:
            raise StoreError(f"{redact(url)}: {redact(str(error))}") from None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.objects.url,)

    def __str__(self) -> str:
        return str(self.objects)

    @classmethod
    def open(cls, url: str | os.PathLike[str]) -> Self:
        """Open a store that exists."""
        store = cls(url)
        if store._stored_sections() is None:
            raise StoreError(f"{store}: no fpfpipe store is there")
        return store

    def config(self) -> Config | None:
        """The config of the last run; None in an empty place."""
        sections = self._stored_sections()
        return None if sections is None else Config().with_sections(sections, f"{self}/{MANIFEST}")

    def write_config(self, config: Config) -> None:
        sections = config.sections()
        for section in sections.values():
            if section.get("path"):
                section["path"] = redact(section["path"])
        manifest = {"format_version": FORMAT_VERSION, "package_version": __version__, "config": sections}
        self.objects.write(MANIFEST, json.dumps(manifest, indent=2).encode())

    def _stored_sections(self) -> dict[str, Any] | None:
        try:
            names = self.objects.names()
            data = self.objects.read(MANIFEST) if MANIFEST in names else None
        except NotADirectoryError:
            raise StoreError(f"{self}: is a file, and a store is a folder") from None
        except Exception as error:  # object stores raise errors of their own kinds
            raise StoreError(redact(f"{self}: cannot be read: {error}")) from error
        if data is None:
            if foreign := sorted(set(names) - _LITTER):
                raise StoreError(
                    f"{self}: is not an fpfpipe store, and is not empty (it holds {foreign[0]!r})"
                )
            return None
        try:
            manifest = json.loads(data)
            if manifest["format_version"] > FORMAT_VERSION:
                raise StoreError(
                    f"{self}: has format version {manifest['format_version']}, and fpfpipe {__version__} "
                    f"reads up to version {FORMAT_VERSION}: upgrade fpfpipe"
                )
            return dict(manifest["config"])
        except (ValueError, KeyError, TypeError) as error:
            raise StoreError(f"{self}/{MANIFEST}: is damaged or is not fpfpipe's ({error!r})") from None

    def visit_names(self) -> list[str]:
        """The names of the visits that have a record, failed ones included."""
        return sorted(name[:-5] for name in self.objects.names("records") if name.endswith(".json"))

    def find_visit(self, visit: str) -> VisitRecord | None:
        """The record as it is stored."""
        key = record_key(visit)
        try:
            return VisitRecord.decode(self.objects.read(key))
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError) as error:
            raise DamagedRecord(f"{self}/{key}: is damaged ({error!r}): run its files again") from None

    def current_visit(self, visit: str) -> VisitRecord | None:
        """The record without the exposures that have moved to another visit; None if that leaves none."""
        record = self.find_visit(visit)
        if record is None or visit not in self.departures:
            return record
        staying = [each for each in record.exposures if each.exposure not in self.departures[visit]]
        return (
            dataclasses.replace(record, exposures=staying, departed=frozenset(self.departures[visit]))
            if staying
            else None
        )

    @functools.cached_property
    def departures(self) -> dict[str, set[str]]:
        """For each visit, the exposures that it may still list although another visit now holds them."""
        found: dict[str, set[str]] = {}
        for moves in self.map(self._read_moves, self.objects.names(MOVES)):
            for exposure, old_visit in moves.items():
                found.setdefault(old_visit, set()).add(exposure)
        return found

    def _read_moves(self, name: str) -> dict[str, str]:
        with contextlib.suppress(FileNotFoundError, DamagedRecord, ValueError):
            note = json.loads(self.objects.read(f"{MOVES}/{name}"))
            if record := self.find_visit(note["visit"]):  # the note is written first, so it may be premature
                return {exposure: old for exposure, old in note["from"].items() if record.find(exposure)}
        return {}

    def visit(self, visit: str) -> VisitRecord:
        record = self.current_visit(visit) if _is_name(visit) else None
        if record is None:
            raise StoreError(f"{self}: has no visit {visit!r}{_hint(visit, self.visit_names())}")
        return record

    def visits(self, stage: str | None = None) -> Iterator[VisitRecord]:
        """The records in order of name; with `stage`, only of the visits that completed it."""
        records = self.map(self.current_visit, self.visit_names())
        return (record for record in records if record and (stage is None or stage in record.stages))

    def exposures(self) -> list[str]:
        """The names of all exposures, visit by visit. A visit whose record is damaged stands for its own."""
        names = self.visit_names()
        lists = zip(names, self.map(self._exposures_of, names), strict=True)
        self._visit_of = {exposure: visit for visit, exposures in lists for exposure in exposures}
        return list(self._visit_of)

    def _exposures_of(self, visit: str) -> list[str]:
        try:
            record = self.current_visit(visit)
        except DamagedRecord:
            return [visit]
        return [each.exposure for each in record.exposures] if record else []

    def record(self, exposure: str) -> Record:
        for name in self._likely_visits(exposure):
            if name and (visit := self.current_visit(name)) and (record := visit.find(exposure)):
                return record
        raise StoreError(f"{self}: has no exposure {exposure!r}{_hint(exposure, list(self._visit_of))}")

    def _likely_visits(self, exposure: str) -> Iterator[str | None]:
        """Where an exposure may be, the cheapest guess first."""
        yield self._visit_of.get(exposure)
        yield exposure if _is_name(exposure) else None
        yield index.find_visit(self.objects, exposure)
        self.exposures()
        yield self._visit_of.get(exposure)

    def records(self, stage: str | None = None) -> Iterator[Record]:
        """Every exposure, visit by visit; with `stage`, only those that completed it."""
        records = (record for visit in self.visits(stage) for record in visit.exposures)
        return (record for record in records if stage is None or stage in record.stages)

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        return self.objects.map(function, items)

    def require(self, record: Record, stage: str) -> Record:
        """Raise unless the stage is complete and each object that it wrote is still there, whole."""
        if stage not in record.stages:
            why = record.failures[0].cause if record.failures else f"run again with --until {stage}"
            raise StoreError(f"{self}: exposure {record.exposure!r} has no {stage}: {why}")
        found = self.objects.sizes(record.stages[stage].folder)
        for key, size in record.stages[stage].sizes.items():
            if found.get(key) != size:
                state = f"has {found[key]} bytes, not {size}" if key in found else "is missing"
                raise StoreError(f"{self}/{key}: {state}: run that exposure again")
        return record


def record_key(visit: str) -> str:
    return f"records/{visit}.json"


def visit_folder(visit: str) -> str:
    """Where a visit's results and drafts lie."""
    return f"exposures/{visit}"


def published_key(visit: str) -> str:
    """The copy of a visit's centroid table that is there for readers without fpfpipe."""
    return f"centroids/{visit}.parquet"


def _is_name(text: str) -> bool:
    """Whether a caller's text can be part of a key."""
    return (
        isinstance(text, str)
        and bool(re.fullmatch(r"[^/\0\ud800-\udfff]+", text))
        and len(text.encode()) < 250
    )


def _hint(name: str, names: list[str]) -> str:
    return f": {suggest(str(name), names)}" if 0 < len(names) <= _MOST_SUGGESTED else ""
