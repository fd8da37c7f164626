"""A store as a whole: its format version, its config, and the records of its exposures."""

import json
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import Any, Self, TypeVar

from fpfpipe import __version__
from fpfpipe.config import Config
from fpfpipe.errors import StoreError
from fpfpipe.inputs.files.urls import redact
from fpfpipe.stages.settings import suggest
from fpfpipe.store.objects import SCRATCH, Objects
from fpfpipe.store.records import Record

FORMAT_VERSION = 1
MANIFEST = "fpfpipe.json"

# What a folder may hold and still count as empty: a killed first run's lease, and file systems' own litter.
_LITTER = {SCRATCH, "lost+found", ".DS_Store"}
# Requests to an object store wait on the network, so this many go out together.
_CONCURRENT_REQUESTS = 32

Item = TypeVar("Item")
Result = TypeVar("Result")


class DamagedRecord(StoreError):
    """A record that cannot be parsed."""


class Store:
    """A store, or the empty place where one is about to be."""

    def __init__(self, url: str | os.PathLike[str]) -> None:
        url = os.fspath(url)
        try:
            self.objects = Objects(url)
        except (ImportError, OSError, ValueError) as error:
            raise StoreError(f"{redact(url)}: {redact(str(error))}") from None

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
        if config.catalog.path:
            sections["catalog"]["path"] = redact(config.catalog.path)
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

    def exposures(self) -> list[str]:
        """The names of the exposures that have a record, failed ones included."""
        return sorted(name[:-5] for name in self.objects.names("records") if name.endswith(".json"))

    def find_record(self, exposure: str) -> Record | None:
        key = record_key(exposure)
        try:
            return Record.decode(self.objects.read(key))
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError) as error:
            raise DamagedRecord(f"{self}/{key}: is damaged ({error!r}): run that exposure again") from None

    def record(self, exposure: str) -> Record:
        record = self.find_record(exposure)
        if record is None:
            names = self.exposures()
            hint = f": {suggest(exposure, names)}" if 0 < len(names) <= 20 else ""
            raise StoreError(f"{self}: has no exposure {exposure!r}{hint}")
        return record

    def records(self, stage: str | None = None) -> Iterator[Record]:
        """The records in order of name; with `stage`, only of the exposures that completed it."""
        records = self.map(self.record, self.exposures())
        return (record for record in records if stage is None or stage in record.stages)

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Lazily, and in order, apply a function that mostly waits for this store."""
        if self.objects.is_local:
            yield from map(function, items)
            return
        items = iter(items)
        with ThreadPoolExecutor(_CONCURRENT_REQUESTS) as pool:
            while batch := list(islice(items, _CONCURRENT_REQUESTS)):
                yield from pool.map(function, batch)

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


def record_key(exposure: str) -> str:
    return f"records/{exposure}.json"


def exposure_folder(exposure: str) -> str:
    """Where an exposure's results and drafts lie."""
    return f"exposures/{exposure}"
