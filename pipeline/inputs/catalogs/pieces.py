"""A table of objects on the sky, of any length, cut into pieces that workers read by themselves."""

import contextlib
import dataclasses
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpfpipe.errors import InputError, UsageError
from fpfpipe.inputs.catalogs import columns
from fpfpipe.inputs.catalogs.colors import color_columns, read_colors
from fpfpipe.inputs.catalogs.dataset import open_dataset, with_own_names
from fpfpipe.inputs.catalogs.names import IDS, find_first, require
from fpfpipe.inputs.catalogs.settings import ColorSettings
from fpfpipe.inputs.catalogs.sky import SkyColumns
from fpfpipe.inputs.catalogs.slices import Slice, file_slices, parquet_slices
from fpfpipe.inputs.catalogs.tables import Table
from fpfpipe.stages.numerics.arrays import Doubles

_IDS = ("id", *IDS, "coaddobjectid")
_WHOLE_NUMBERS = re.compile(r"(?:(?:0|-?[1-9][0-9]{0,18})\n)*+")


@dataclass(frozen=True)
class Objects:
    id: NDArray[Any]  # integers or text, of one type in all pieces; the row's number if the table has none
    ra: Doubles  # ICRS degrees; NaN where the row has none
    dec: Doubles
    color: Doubles | None  # None if the table has none


@dataclass(frozen=True)
class _Columns:
    sky: SkyColumns
    id: str | None
    color: list[str]
    id_is_number: bool = False  # though it is written as text

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.sky.names, *self.color, *filter(None, [self.id])]))


@dataclass(frozen=True)
class Piece:
    """It holds no rows, only where they are."""

    first_row: int
    n_rows: int
    _slice: Slice = field(repr=False)  # a URL may hold a credential
    _columns: _Columns = field(repr=False)

    @property
    def color_name(self) -> str:
        """The column of colour, or the two of magnitudes; "" if there is none."""
        return " - ".join(self._columns.color)

    def read(self, strict: bool = True) -> Objects:
        """Raises UsageError for a bad value, and InputError for a bad file.

        Unless `strict`, an angle that is out of range is no error, and the row has no position.
        """
        wanted = self._columns
        table = dataclasses.replace(self._slice.read(wanted.names), first_row=self.first_row)
        ra, dec = wanted.sky.radec(table, strict).T
        if len(ra) != self.n_rows:
            raise InputError(f"{table.name}: the table changed while it was read")
        ids = self.first_row + np.arange(self.n_rows) if wanted.id is None else _ids(table, wanted.id)
        color = read_colors(table, wanted.color) if wanted.color else None
        return Objects(ids.astype(np.int64) if wanted.id_is_number else ids, ra, dec, color)


def plan_pieces(
    settings: ColorSettings, id: str | None = None, rows: int = 500_000, usual_color: str | None = None
) -> list[Piece]:
    """Pieces of about `rows` at most, in the table's order. Raises UsageError.

    Of Parquet and FITS only the headers are read, and text is read through once. `id` is a column, or "" for
    none. Unless the settings name the colour, it is `usual_color` or "color", if the table has either.
    A `usual_color` of "" is any of the names that [colors] looks for, and a `column` of "" is no colour.
    """
    pieces: list[Piece] = []
    wanted, first_row, are_numbers = None, 0, True
    dataset = open_dataset(settings.path or "")
    settings = with_own_names(settings, dataset)
    try:
        slices = parquet_slices(dataset, rows) if dataset else file_slices(settings, rows)
        for part, n_rows, table in slices:
            wanted = wanted or _find_columns(table, settings, id, usual_color)
            are_numbers = are_numbers and _has_whole_ids(table, wanted.id)
            pieces += [Piece(first_row, n_rows, part, wanted)] if n_rows else []
            first_row += n_rows
    except InputError as error:
        raise UsageError(str(error)) from None
    if wanted is None or not are_numbers:
        return pieces
    wanted = dataclasses.replace(wanted, id_is_number=True)
    return [dataclasses.replace(piece, _columns=wanted) for piece in pieces]


def _find_columns(table: Table, settings: ColorSettings, id: str | None, usual_color: str | None) -> _Columns:
    sky = SkyColumns.find(table, settings, moving=False)
    usual_ids = _IDS if id is None else ()
    index = require(table.name, table.names, id, "id") if id else find_first(table.names, usual_ids)
    color = color_columns(table, settings.column) if settings.column else []
    for name in (usual_color, "color", "colour") if settings.column is None else ():
        with contextlib.suppress(UsageError):
            color = color or ([] if name is None else color_columns(table, name))
    return _Columns(sky, None if index is None else table.names[index], color)


def _has_whole_ids(table: Table, name: str | None) -> bool:
    """Whether a text file's ids are integers that would be written the same again, unlike 007."""
    if name is None or table.lines is None:
        return False
    cells = columns.texts(table, table.names.index(name))
    if not _WHOLE_NUMBERS.fullmatch("\n".join([*cells, ""])):
        return False
    return all(abs(int(cell)) < 2**63 for cell in cells if len(cell) > 18)


def _ids(table: Table, name: str) -> NDArray[Any]:
    index = table.names.index(name)
    column = table.column(index)
    if column.dtype.kind not in "iu" or column.ndim != 1:
        return np.array(columns.texts(table, index), object)
    column = column.astype(np.uint64 if column.dtype.str[1:] == "u8" else np.int64)
    return column if np.ma.is_masked(column) else np.asarray(column)
