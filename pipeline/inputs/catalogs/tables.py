"""A catalogue file of any format as named columns. The format is told by the content, not by the name."""

import bz2
import gzip
import io
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpfpipe.errors import UsageError
from fpfpipe.inputs.catalogs.delimited import ecsv_units, parse_table
from fpfpipe.inputs.files.text import decode, read_bytes
from fpfpipe.inputs.files.urls import cause, redact

IsHeader = Callable[[list[str]], bool]


@dataclass(frozen=True)
class Table:
    name: str  # of the file, for messages
    names: Sequence[str]
    column: Callable[[int], NDArray[Any]]  # by position; numbers or text, masked where a cell is empty
    units: dict[str, str] = field(default_factory=dict)
    lines: Sequence[int] | None = None  # of each row, in a text file
    parts: Sequence[int] = ()  # the number of rows for each CCD, in a FITS_LDAC file
    first_row: int = 0  # of the file, where this is a piece of it

    def unit(self, name: str) -> str:
        """As the file states it, or the column's name in brackets; "" if neither does."""
        stated = re.search(r"[(\[] *([\w/]+) *[)\]]$", name)
        return (self.units.get(name) or (stated[1] if stated else "")).strip("()[] ")

    def where(self, row: int) -> str:
        if self.lines:
            return f"{self.name}, line {self.lines[row]}"
        return f"{self.name}, row {self.first_row + row + 1}"


def read_table(path: str, is_header: IsHeader, encoding: str | None = None) -> Table:
    """The table whose column names satisfy `is_header`, or else the first. Raises UsageError."""
    name, data = redact(path), read_bytes(path)
    try:
        if data.startswith((b"\x1f\x8b", b"BZh")):
            data = gzip.decompress(data) if data[0] == 0x1F else bz2.decompress(data)
        if data.startswith(b"SIMPLE  ="):
            return fits_table(data, name, is_header)
        if data.startswith(b"PAR1"):
            return _read_parquet(data, name)
        if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise UsageError(f"{name}: a spreadsheet or a zip archive; save the table as CSV")
        text = decode(data, name, encoding)
        if not text.strip():
            raise UsageError(f"{name}: the file is empty")
        if text.lstrip().startswith("<"):
            return _read_votable(data, text, name, is_header)
        return text_table(text, name, is_header)
    except (UsageError, MemoryError):
        raise
    except Exception as error:  # each reader has errors of its own
        raise UsageError(f"{name}: the catalogue is damaged or truncated: {cause(error)}") from None


def text_table(text: str, name: str, is_header: IsHeader, skipped: int = 0) -> Table:
    table = parse_table(text, name, is_header, skipped)
    return Table(name, table.names, table.column, table.units, table.lines)


def fits_table(data: bytes, name: str, is_header: IsHeader) -> Table:
    from astropy.io import fits

    with warnings.catch_warnings(action="ignore"):
        hdus = fits.HDUList.fromstring(data, uint=True)
        tables = [hdu for hdu in hdus if type(hdu) in (fits.BinTableHDU, fits.TableHDU)]
        if not tables:
            raise UsageError(f"{name}: a FITS file with no table in it")
        first = next((hdu for hdu in tables if is_header(hdu.columns.names)), None)
        first = first or max(tables, key=lambda hdu: len(hdu.columns))
        # SExtractor writes a table for each image HDU.
        parts = [hdu.data for hdu in tables if hdu.columns.names == first.columns.names]

    def column(index: int) -> NDArray[Any]:
        values = np.concatenate([np.asarray(part.field(index)) for part in parts])
        null = first.columns[index].null
        return np.ma.masked_equal(values, null) if null is not None and values.dtype.kind == "i" else values

    units = {column.name: column.unit or "" for column in first.columns}
    return Table(name, first.columns.names, column, units, parts=[len(part) for part in parts])


def _read_parquet(data: bytes, name: str) -> Table:
    import pyarrow
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data))
    return arrow_table(name, file.schema_arrow, lambda column: file.read([column]).column(0))


def arrow_table(name: str, schema: Any, read: Callable[[str], Any]) -> Table:
    """`read` gives the Arrow column of a name."""
    import pyarrow as pa

    def column(index: int) -> NDArray[Any]:
        values = read(schema.names[index])
        if pa.types.is_floating(values.type):
            return np.asarray(values.to_numpy())
        if pa.types.is_integer(values.type):  # with nulls, they would become floats
            return np.ma.masked_array(values.fill_null(0).to_numpy(), values.is_null().to_numpy())
        if pa.types.is_string(values.type) or pa.types.is_large_string(values.type):
            return np.asarray(values.fill_null("").to_numpy())
        cells = ("" if value is None else value for value in values.to_pylist())
        return np.array([cell if isinstance(cell, bytes) else str(cell) for cell in cells], dtype=object)

    # astropy keeps units in an ECSV header, and others in each field.
    units = ecsv_units((schema.metadata or {}).get(b"table_meta_yaml", b"").decode(errors="replace"))
    stated = {each.name: (each.metadata or {}).get(b"unit") for each in schema}
    units |= {key: unit.decode(errors="replace") for key, unit in stated.items() if unit}
    return Table(name, schema.names, column, units)


def _read_votable(data: bytes, text: str, name: str, is_header: IsHeader) -> Table:
    from astropy.io import votable

    if "VOTABLE" not in text[:10_000]:
        raise UsageError(f"{name}: HTML or XML, but not a VOTable")
    if "<STREAM" in text and "href" in text.partition("<STREAM")[2].partition(">")[0]:
        raise UsageError(f"{name}: the VOTable only links to its data, which fpfpipe does not follow")
    if "\udc80" <= max(text) <= "\udcff":  # the parser knows a code page that the file declares
        content = data.lstrip()
    else:
        content = b'<?xml version="1.0"?>' + text[max(text.find("<VOTABLE"), 0) :].encode()
    with warnings.catch_warnings(action="ignore"):
        tables = list(votable.parse(io.BytesIO(content), verify="ignore").iter_tables())
    if not tables:
        raise UsageError(f"{name}: a VOTable with no table in it")
    table = next((t for t in tables if is_header([column.name for column in t.fields])), tables[0])
    units = {column.name: str(column.unit or "") for column in table.fields}
    return Table(name, list(units), lambda index: table.array[table.array.dtype.names[index]], units)
