"""Runs of a table's rows that can be read without the rest: of Parquet, of a FITS table, or of text.

Each function here yields a slice, the number of its rows, and a table with at least the columns' names.
"""

import dataclasses
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import pyarrow as pa

from fpfpipe.errors import InputError
from fpfpipe.inputs.catalogs.dataset import Dataset, Footer, RowGroup, read_batches
from fpfpipe.inputs.catalogs.names import find_pair
from fpfpipe.inputs.catalogs.settings import TableSettings
from fpfpipe.inputs.catalogs.sky import sky_names
from fpfpipe.inputs.catalogs.tables import Table, arrow_table, fits_table, read_table, text_table
from fpfpipe.inputs.files.access import File, open_file
from fpfpipe.inputs.files.text import decode
from fpfpipe.inputs.files.urls import locate, redact
from fpfpipe.inputs.fits.hdus import BLOCK, scan

_FITS_BYTES, _TEXT_BYTES = 1 << 26, 1 << 24  # at most, in a slice; text takes ten times its size to parse
_HEAD_BYTES = 1 << 20  # in which a text table's header is looked for
_QUOTED_LINES = 100  # that a quoted cell may span
_EMPTY_PRIMARY = "".join(
    card.ljust(80) for card in (f"SIMPLE  = {'T':>20}", f"BITPIX  = {8:20}", f"NAXIS   = {0:20}", "END")
).ljust(BLOCK)


class Slice(Protocol):
    def read(self, names: list[str]) -> Table:
        """With at least these columns."""


Slices = Iterator[tuple[Slice, int, Table]]


@dataclass(frozen=True)
class _ParquetRows:
    name: str
    runs: tuple[tuple[RowGroup, int, int], ...]  # each with its first row, and that after its last
    units: dict[str, str]

    def read(self, names: list[str]) -> Table:
        parts, footer = [], Footer()
        for group, start, end in self.runs:
            row = 0
            for batch in read_batches(group, names, footer):
                parts += [batch[max(start - row, 0) : end - row]] if row + len(batch) > start else []
                if (row := row + len(batch)) >= end:
                    break
        whole = pa.concat_tables(parts, promote_options="permissive")
        return dataclasses.replace(arrow_table(self.name, whole.schema, whole.column), units=self.units)


def parquet_slices(dataset: Dataset, rows: int) -> Slices:
    """Small row groups are joined, and large ones cut."""
    header, runs, held = dataset.header, list[tuple[RowGroup, int, int]](), 0
    for groups in dataset.row_groups(dataset.partitions.paths):
        for group in groups:
            for start in range(0, group.n_rows, rows):
                end = min(start + rows, group.n_rows)
                if held + end - start > rows:
                    yield _ParquetRows(dataset.name, tuple(runs), header.units), held, header
                    runs, held = [], 0
                runs.append((group, start, end))
                held += end - start
    yield _ParquetRows(dataset.name, tuple(runs), header.units), held, header


@dataclass(frozen=True)
class _FitsRows:
    path: str
    header: tuple[int, int]  # offset and size, in bytes
    data: tuple[int, int]
    n_rows: int

    def read(self, names: list[str]) -> Table:
        """As a table of its own, without the heap, which only columns of arrays need."""
        with open_file(self.path) as file:
            header, data = bytearray(file.read(*self.header)), file.read(*self.data)
            if len(data) < self.data[1]:
                raise OSError("the file is truncated")
            for at in range(0, len(header), 80):
                if (key := header[at : at + 8].decode("ascii", "replace").strip()) in ("NAXIS2", "PCOUNT"):
                    value = self.n_rows if key == "NAXIS2" else 0
                    header[at : at + 80] = f"{key:8}= {value:20}".ljust(80).encode()
            whole = b"".join([_EMPTY_PRIMARY.encode(), header, data, bytes(-len(data) % BLOCK)])
            return fits_table(whole, redact(self.path), lambda _: True)


@dataclass(frozen=True)
class _TextRows:
    settings: TableSettings
    head: int  # bytes before the file's first row
    data: tuple[int, int]  # offset and size, in bytes
    skipped: int  # lines between the two

    def read(self, names: list[str]) -> Table:
        with open_file(self.settings.path or "") as file:
            return _parse(file.read(0, self.head) + file.read(*self.data), self.settings, self.skipped)


@dataclass(frozen=True)
class _AllRows:
    settings: TableSettings

    def read(self, names: list[str]) -> Table:
        settings = self.settings
        return read_table(settings.path or "", lambda found: _is_header(found, settings), settings.encoding)


def file_slices(settings: TableSettings, rows: int) -> Slices:
    """A VOTable, and text in UTF-16 or with a lone CR at each line's end, make one slice."""
    settings = dataclasses.replace(settings, path=locate(settings.path or ""))
    with open_file(settings.path or "") as file:
        start = file.read(0, _HEAD_BYTES)
        if start.startswith(b"SIMPLE  ="):
            slices = _fits_slices(file, settings, rows)
        else:
            slices = _text_slices(file, start, settings, rows)
        if first := next(slices, None):
            yield first
            yield from slices
            return
    table = _AllRows(settings).read([])
    yield _AllRows(settings), len(table.column(0)) if table.names else 0, table


def _is_header(names: list[str], settings: TableSettings) -> bool:
    return find_pair(names, sky_names(settings)) is not None


def _fits_slices(file: File, settings: TableSettings, rows: int) -> Slices:
    path, first = settings.path or "", None
    tables = [hdu for hdu in scan(file) if hdu.is_table]
    for hdu in tables:
        header = hdu.offset, hdu.data_offset - hdu.offset
        table = _FitsRows(path, header, (0, 0), 0).read([])
        if first is None and (_is_header(list(table.names), settings) or hdu is tables[-1]):
            first = table
        if first is None or table.names != first.names:
            continue
        if hdu.problem:
            raise InputError(f"{redact(path)}: {hdu.problem}")
        width, length = (int(hdu.header.number(key)) for key in ("NAXIS1", "NAXIS2"))
        step = max(min(rows, _FITS_BYTES // max(width, 1)), 1)
        for start in range(0, max(length, 1), step):
            n_rows = min(step, length - start)
            data = hdu.data_offset + start * width, n_rows * width
            yield _FitsRows(path, header, data, n_rows), n_rows, first


def _parse(data: bytes, settings: TableSettings, skipped: int = 0) -> Table:
    name = redact(settings.path or "")
    text = decode(data, name, settings.encoding)
    return text_table(text, name, lambda names: _is_header(names, settings), skipped)


def _text_slices(file: File, start: bytes, settings: TableSettings, rows: int) -> Slices:
    if b"\0" in start or re.search(rb"\A\W*<|\r[^\r\n]", start):
        return
    sample = _parse(start[: _last_break(start)] if len(start) == _HEAD_BYTES else start, settings)
    if not sample.lines:
        return
    head = sum(len(line) + 1 for line in start.split(b"\n", sample.lines[0])[: sample.lines[0] - 1])
    size = min(rows * (len(start) - head) // len(sample.lines) + 1, _TEXT_BYTES)
    offset, skipped = head, 0
    while data := file.read(offset, size):
        if len(data) == size:
            if not (end := _last_break(data)):  # within one line
                size *= 2
                continue
            data = data[:end]
        table = _parse(start[:head] + data, settings, skipped)
        yield _TextRows(settings, head, (offset, len(data)), skipped), len(table.lines or ()), table
        offset, skipped = offset + len(data), skipped + data.count(b"\n")


def _last_break(data: bytes) -> int:
    """The length up to the last line's end that is outside quotes. A stray quote, as in 3", spans none."""
    last = end = data.rfind(b"\n") + 1
    quotes = data.count(b'"', 0, end)
    for _ in range(_QUOTED_LINES):
        if quotes % 2 == 0:
            return end
        before = data.rfind(b"\n", 0, end - 1) + 1
        quotes, end = quotes - data.count(b'"', before, end), before
    return last
