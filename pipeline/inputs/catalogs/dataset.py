"""A Parquet file or data set, of which only the columns and row groups that are needed are read."""

import contextlib
import functools
import hashlib
import os
import threading
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from fpfpipe.errors import FpfpipeError, InputError, UsageError
from fpfpipe.inputs.catalogs import columns
from fpfpipe.inputs.catalogs.partitions import Partitions, find_partitions, is_folder, list_files, system_of
from fpfpipe.inputs.catalogs.settings import TableSettings
from fpfpipe.inputs.catalogs.sky import Cone, SkyColumns
from fpfpipe.inputs.catalogs.tables import Table, arrow_table
from fpfpipe.inputs.files.urls import cause, is_url, is_web, locate, redact
from fpfpipe.inputs.finding.fingerprints import MISSING, fingerprint
from fpfpipe.stages.numerics.arrays import Doubles

# Row groups are kept for the visit's other CCDs up to this many bytes: three of a million rows of Gaia.
_KEPT_BYTES = 150_000_000
_LARGEST_KEPT = 2_000_000  # rows; a larger group is sifted as it streams by
_BATCH_ROWS, _BUFFER_BYTES = 1 << 16, 1 << 22
_REQUESTS = 16  # footers that are asked for at once

Footer = dict[str, pq.FileMetaData]  # of the last file opened, by its path; it may be larger than a row group
SettingsT = TypeVar("SettingsT", bound=TableSettings)


@dataclass(frozen=True)
class RowGroup:
    path: str
    index: int
    n_rows: int
    box: tuple[float, ...] = ()  # the least and greatest ra, then dec, in degrees; NaN if not recorded


@dataclass(frozen=True)
class Dataset:
    name: str  # for messages
    partitions: Partitions
    schema: pa.Schema
    is_folder: bool
    footer: Footer

    @property
    def header(self) -> Table:
        """The names and units, with no rows."""
        return arrow_table(self.name, self.schema, self.schema.empty_table().column)

    def are_numbers(self, *names: str) -> bool:
        kinds = (self.schema.field(name).type for name in names)
        return all(pa.types.is_floating(kind) or pa.types.is_integer(kind) for kind in kinds)

    def table(self, parts: Sequence[pa.Table], name: str | None = None) -> Table:
        with _reading(self.name, UsageError):
            whole = pa.concat_tables(parts or [self.schema.empty_table()], promote_options="permissive")
        return arrow_table(name or self.name, self.schema, whole.column)

    def whole(self) -> Table:
        """A column is read when it is asked for."""

        def column(name: str) -> pa.ChunkedArray:
            parts = []
            for path in _files(self.partitions.paths):
                with open_parquet(path, self.footer, UsageError) as file:
                    parts.append(file.read(_present(file, [name]), use_threads=False))
            with _reading(self.name, UsageError):
                return pa.concat_tables(parts, promote_options="permissive").column(name)

        return arrow_table(self.name, self.schema, column)

    def row_groups(self, paths: Sequence[str], sky: SkyColumns | None = None) -> list[list[RowGroup]]:
        """Those of each path, from the footers; with their boxes if `sky` is given."""
        names = (sky.ra, sky.dec) if sky else ()
        scales = {name: columns.degrees_in(self.header.unit(name)) for name in names}
        with ThreadPoolExecutor(_REQUESTS if is_url(self.partitions.paths[0]) else 1) as pool:
            return list(pool.map(functools.partial(_row_groups, scales=scales, last=self.footer), paths))


def open_dataset(path: str) -> Dataset | None:
    """None for a file that is not Parquet, or that can only be read whole. Raises UsageError."""
    where, footer = locate(path), Footer()
    with _reading(where, UsageError):
        partitions = find_partitions(where) if is_folder(where) else None
    if partitions is None:
        # The reader of whole files says what is wrong with this one, if anything is.
        with contextlib.suppress(InputError):
            if is_url(where) or os.path.isfile(where):
                with open_parquet(where, footer) as file:
                    return Dataset(redact(path), Partitions([where]), file.schema_arrow, False, footer)
        return None
    # Of a HATS catalogue, people often copy only the partitions that they need.
    with _reading(where, UsageError):
        there = (path for path in partitions.paths if system_of(path).exists(path))
        first = _files([next(there, partitions.paths[0])])[0]
    with open_parquet(first, footer, UsageError) as file:
        return Dataset(redact(path), partitions, file.schema_arrow, True, footer)


def version(path: str) -> str:
    """Changes when a table, or any file of a data set, does. As a fingerprint, it is `content@time`."""
    try:
        where = locate(path).rstrip("/")
        if not is_folder(where):
            return fingerprint(path)
        if is_web(where):  # a HATS catalogue, of which each file would cost a request
            files = dict.fromkeys(find_partitions(where).paths, fingerprint(f"{where}/properties"))
        elif is_url(where):
            keys = ("size", "ETag", "etag", "generation", "mtime")
            files = {name: str([*map(about.get, keys)]) for name, about in list_files(where).items()}
        else:
            files = {name: fingerprint(name) for name in list_files(where)}
    except Exception:  # of any file system's kind; opening the table reports the cause
        return MISSING
    marks = [(name[len(where) :], *mark.partition("@")) for name, mark in files.items()]
    content, times = [(name, mark) for name, mark, _, _ in marks], [time for *_, time in marks]
    return "@".join(hashlib.sha256(repr(part).encode()).hexdigest()[:16] for part in (content, times))


class Regions:
    """Some columns of a data set, read a cone at a time. Threads may share it."""

    def __init__(self, dataset: Dataset, sky: SkyColumns, others: Sequence[str]) -> None:
        self._dataset, self._sky = dataset, sky
        self._names = list(dict.fromkeys([*sky.names, *others]))
        self._groups: dict[str, tuple[list[RowGroup], Doubles]] = {}
        self._kept: OrderedDict[tuple[str, int], pa.Table] = OrderedDict()
        self._lock = threading.Lock()

    def near(self, cone: Cone) -> Table:
        """The rows in the cone, in the data set's order."""
        with self._lock:
            parts = [
                self._sift(part, cone, group) for group in self._touching(cone) for part in self._read(group)
            ]
        return self._dataset.table(parts, f"{self._dataset.name} near {cone.ra:.2f}, {cone.dec:+.2f}")

    def _touching(self, cone: Cone) -> list[RowGroup]:
        paths = self._dataset.partitions.near(cone)
        new = [path for path in paths if path not in self._groups]
        for path, groups in zip(new, self._dataset.row_groups(new, self._sky), strict=True):
            self._groups[path] = groups, np.reshape([group.box for group in groups], (-1, 4))
        groups = [group for path in paths for group in self._groups[path][0]]
        boxes = np.concatenate([np.empty((0, 4)), *(self._groups[path][1] for path in paths)])
        return [groups[row] for row in np.flatnonzero(cone.touches(boxes))]

    def _read(self, group: RowGroup) -> Iterator[pa.Table]:
        key = group.path, group.index
        if group.n_rows > _LARGEST_KEPT:
            yield from read_batches(group, self._names, self._dataset.footer)
            return
        if key not in self._kept:
            self._kept[key] = pa.concat_tables(read_batches(group, self._names, self._dataset.footer))
        self._kept.move_to_end(key)
        yield self._kept[key]
        while len(self._kept) > 1 and sum(part.nbytes for part in self._kept.values()) > _KEPT_BYTES:
            self._kept.popitem(last=False)

    def _sift(self, part: pa.Table, cone: Cone, group: RowGroup) -> pa.Table:
        table = self._dataset.table([part], f"{redact(group.path)}, row group {group.index}")
        return part.take(cone.rows(*self._sky.radec(table).T))


def read_batches(group: RowGroup, names: list[str], last: Footer) -> Iterator[pa.Table]:
    with open_parquet(group.path, last) as file:
        for batch in file.iter_batches(_BATCH_ROWS, [group.index], _present(file, names), use_threads=False):
            yield pa.Table.from_batches([batch])


@contextlib.contextmanager
def open_parquet(path: str, last: Footer, error: type[FpfpipeError] = InputError) -> Iterator[pq.ParquetFile]:
    """Whatever goes wrong, now or while it is read, is an `error` that names the file."""
    with _reading(path, error):
        # fsspec would read 50 MB ahead.
        source = system_of(path).open(path, "rb", cache_type="none") if is_url(path) else pa.OSFile(path)
        with source:
            if is_web(path):  # fails if the server ignores ranges, as the footer of a small file would not
                source.seek(1)
                source.read(1)
            file = pq.ParquetFile(
                source, metadata=last.get(path), buffer_size=_BUFFER_BYTES, pre_buffer=False
            )
            last.clear()
            last[path] = file.metadata
            yield file


@contextlib.contextmanager
def _reading(path: str, error: type[FpfpipeError]) -> Iterator[None]:
    try:
        yield
    except (FpfpipeError, MemoryError):
        raise
    except Exception as failure:  # each file system has errors of its own
        raise error(f"{redact(path)}: {cause(failure)}") from None


def _present(file: pq.ParquetFile, names: list[str]) -> list[str]:
    """pyarrow passes over a column that a file lacks."""
    if missing := [name for name in names if name not in file.schema_arrow.names]:
        raise ValueError(f"it lacks the column {missing[0]}, which the data set's first file has")
    return names


def _files(paths: Sequence[str]) -> list[str]:
    return [file for path in paths for file in (list_files(path) if path.endswith("/") else [path])]


def _row_groups(path: str, scales: dict[str, float], last: Footer) -> list[RowGroup]:
    groups = []
    for name in _files([path]):
        with open_parquet(name, last) as file:
            leaves = [file.schema.column(leaf).path for leaf in range(len(file.schema))]
            scale_of = {leaves.index(column): scales[column] for column in _present(file, list(scales))}
            for index in range(file.num_row_groups):
                group, box = file.metadata.row_group(index), list[float]()
                for leaf, scale in scale_of.items():
                    known = group.column(leaf).statistics
                    ends = (known.min, known.max) if known and known.has_min_max else (np.nan, np.nan)
                    box += [scale * end for end in ends]
                groups += [RowGroup(name, index, group.num_rows, tuple(box))] if group.num_rows else []
    return groups


def with_own_names(settings: SettingsT, dataset: Dataset | None) -> SettingsT:
    """A HATS catalogue says which columns are its ra and dec."""
    radec = dataset and dataset.partitions.radec
    return replace(settings, ra=radec[0], dec=radec[1]) if radec and not settings.ra else settings
