"""Parquet tables, as columns of numpy arrays, with one row group for each CCD."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from fpfpipe.errors import StoreError
from fpfpipe.store.objects import Objects
from fpfpipe.store.records import Record

Columns = dict[str, NDArray[Any]]

# The columns whose least and greatest values tell one CCD's row group from another's.
_KEYS = {"visit", "exposure", "detector", "ccd", "star_id", "ra", "dec"}


def write_table(objects: Objects, key: str, ccds: Iterable[Columns]) -> None:
    """Write at least one CCD's columns. Text and bytes are held in arrays of objects."""
    tables = [pa.Table.from_arrays([_to_arrow(column) for column in ccd.values()], list(ccd)) for ccd in ccds]
    text = [column.name for column in tables[0].schema if column.type == pa.string()]
    keys = [name for name in tables[0].column_names if name in _KEYS]
    with (
        objects.create(key) as file,
        pq.ParquetWriter(
            file, tables[0].schema, use_dictionary=text, write_statistics=keys, write_page_checksum=True
        ) as writer,
    ):
        for table in tables:
            if table.num_rows:
                writer.write_table(table)


def _to_arrow(column: NDArray[Any]) -> pa.Array:
    """Does what `pa.array` does, without making every worker import pandas."""
    if column.dtype == object:
        cells = column.tolist()
        kind = pa.binary() if cells and isinstance(cells[0], bytes) else pa.string()
        buffers = _offsets_and_bytes(cells)
    elif column.dtype == bool:
        kind, buffers = pa.bool_(), [np.packbits(column, bitorder="little")]
    else:
        kind, buffers = pa.from_numpy_dtype(column.dtype), [np.ascontiguousarray(column)]
    return pa.Array.from_buffers(kind, len(column), [None, *map(pa.py_buffer, buffers)])


def _offsets_and_bytes(cells: list[Any]) -> list[Any]:
    distinct = {cell: cell if isinstance(cell, bytes) else cell.encode() for cell in set(cells)}
    if len(distinct) == 1:  # as a CCD's names are
        (cell,) = distinct.values()
        return [np.arange(len(cells) + 1, dtype=np.int32) * len(cell), cell * len(cells)]
    cells = list(map(distinct.__getitem__, cells))
    lengths = np.fromiter(itertools.chain([0], map(len, cells)), np.int32, len(cells) + 1)
    return [lengths.cumsum(dtype=np.int32), b"".join(cells)]


def read_arrow(
    objects: Objects, key: str, columns: list[str] | None = None, where: Mapping[str, Any] | None = None
) -> pa.Table:
    """Read the row groups in which the columns of `where` have its values, or all of them."""
    try:
        with objects.open(key) as file:
            table = pq.ParquetFile(file, page_checksum_verification=True)
            groups = list(range(table.num_row_groups))
            for name, value in (where or {}).items():
                index = table.schema_arrow.names.index(name)  # `schema` would make a reference cycle
                groups = [
                    i for i in groups if table.metadata.row_group(i).column(index).statistics.min == value
                ]
            if not groups:  # which pyarrow 18 takes for an error
                return table.schema_arrow.empty_table().select(columns or table.schema_arrow.names)
            return table.read_row_groups(groups, columns, use_threads=False)
    except (OSError, pa.ArrowInvalid) as error:
        raise StoreError(
            f"{objects}/{key}: is damaged, or was replaced after it was opened: {error}"
        ) from error


def read_table(objects: Objects, record: Record, name: str, ccd: int | None = None) -> Columns:
    """Read SOURCES, WCS, CENTROIDS or SHAPES, for an exposure or for one of its CCDs."""
    where: dict[str, Any] = {"exposure": record.exposure} if record.shares_objects else {}
    return to_columns(
        read_arrow(objects, record.key(name), where=where | ({} if ccd is None else {"ccd": ccd}))
    )


def to_columns(table: pa.Table) -> Columns:
    return {column: np.array(table[column].to_numpy()) for column in table.column_names}
