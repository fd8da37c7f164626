"""The cells of a catalogue's column as numbers, angles or ids, however they were spelled."""

import contextlib
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpfpipe.errors import UsageError
from fpfpipe.inputs.catalogs.tables import Table
from fpfpipe.inputs.files.text import is_decoded

_MISSING = {"", "-", "--", "nan", "null", "none", "n/a", "na", "#n/a", "indef"}
_SPELLINGS = str.maketrans("−–\u00a0\u202f", "--  ")
_SEXAGESIMAL = re.compile(
    r"(?P<sign>[+-]?) *(\d+) *(?P<mark>[:hd°º ]) *(\d+(?:\.\d*)?) *"
    r"(?:[:m'′’ ] *(?:(\d+(?:\.\d*)?) *[s\"″”']*)?)?"
)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(?P<group>[,.' ])\d{3}((?P=group)\d{3})*(?!(?P=group))[.,]\d+")
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_DEGREES = {
    **dict.fromkeys(("rad", "radian", "radians"), math.degrees(1)),
    **dict.fromkeys(("h", "hour", "hours", "hourangle"), 15.0),
    **{"arcmin": 1 / 60, "arcsec": 1 / 3600, "mas": 1 / 3.6e6},
}


def numbers(table: Table, index: int) -> NDArray[np.float64]:
    """NaN for an empty cell."""
    return _parse(table, index, _number, "a number")


def years(table: Table, index: int) -> NDArray[np.float64]:
    """As `numbers`, but 2016.0 may be written J2016.0."""
    return _parse(table, index, lambda cell: _number(cell.lstrip("Jj")), "a year")


def degrees_in(unit: str) -> float:
    """An angle in no unit that is known is taken to be in degrees."""
    return _DEGREES.get(unit.lower(), 1.0)


def degrees(table: Table, index: int, is_ra: bool, strict: bool = True) -> NDArray[np.float64]:
    """Decimal cells are in the column's unit or in degrees; sexagesimal right ascensions are in hours.

    A number that is no such angle, as -999, is an error if `strict`, and else NaN.
    """
    name = table.names[index]
    scale = degrees_in(table.unit(name))

    def angle(cell: str) -> float:
        found = _SEXAGESIMAL.fullmatch(cell.replace(",", ".").lower())
        if found is None:
            return _number(cell.rstrip("°º"))
        whole, minutes, seconds = float(found[2]), float(found[4]), float(found[5] or 0)
        if minutes > 60 or seconds > 60:
            raise ValueError
        in_hours = is_ra and found["mark"] not in "d°º"
        size = (whole + minutes / 60 + seconds / 3600) * (15 if in_hours else 1) / scale
        return -size if found["sign"] == "-" else size

    values = _parse(table, index, angle, "an angle") * scale
    beyond = np.flatnonzero(np.abs(values) > (360 if is_ra else 90))
    if beyond.size and strict:
        kind = "a right ascension" if is_ra else "a declination"
        raise UsageError(f"{table.where(beyond[0])}: {name} = {values[beyond[0]]:g} degrees is not {kind}")
    values[beyond] = np.nan
    return values


def texts(table: Table, index: int) -> list[str]:
    """Each cell as text with all its digits; "" for an empty one."""
    column = _column(table, index)
    cells = _cells(column)
    if column.dtype.kind in "iu":
        return cells
    if column.dtype.kind == "f":
        exact = 2.0 ** (np.finfo(column.dtype).nmant + 1)
        lost = [abs(value) >= exact for value in np.ma.filled(column, 0).tolist()]
        cells = ["" if cell == "nan" else cell.removesuffix(".0") for cell in cells]
    else:  # a spreadsheet keeps 15 digits, and writes 4.29581E+18
        lost = ["+" in cell and bool(re.fullmatch(r"\d[.,]\d+[eE]\+\d\d", cell)) for cell in cells]
    if any(lost):
        row = lost.index(True)
        raise UsageError(
            f"{table.where(row)}: {table.names[index]} = {cells[row]} has lost digits as a floating-point "
            'number; save the column as text, or set id = "" in [catalog]'
        )
    if not is_decoded("".join(cells)):
        row = next(row for row, cell in enumerate(cells) if not is_decoded(cell))
        raise UsageError(
            f"{table.where(row)}: {table.names[index]} is in an unknown encoding; save the file as UTF-8, "
            'or set encoding in [catalog], for example to "cp1252"'
        )
    return cells


def _column(table: Table, index: int) -> NDArray[Any]:
    column = table.column(index)
    if column.ndim != 1:
        raise UsageError(f"{table.name}: column {table.names[index]} holds arrays, not single values")
    return column


def _cells(column: NDArray[Any]) -> list[str]:
    values = (
        value.decode("utf-8", "surrogateescape") if isinstance(value, bytes) else value
        for value in column.tolist()
    )
    return ["" if value is None else str(value).strip() for value in values]


def _parse(table: Table, index: int, parse: Callable[[str], float], kind: str) -> NDArray[np.float64]:
    column = _column(table, index)
    if column.dtype.kind in "iuf":
        return np.asarray(np.ma.filled(column.astype(np.float64), np.nan))
    if not np.ma.is_masked(column):
        with contextlib.suppress(ValueError, TypeError):  # some need more than float()
            return np.array(column.tolist(), np.float64)
    cells = _cells(column)
    values = np.empty(len(cells))
    for row, cell in enumerate(cells):
        try:
            values[row] = np.nan if cell.lower() in _MISSING else parse(cell.translate(_SPELLINGS))
        except ValueError:
            raise UsageError(f"{table.where(row)}: {table.names[index]} = {cell!r} is not {kind}") from None
    _check_marks(table, index, cells)
    return values


def _number(cell: str) -> float:
    if grouped := _THOUSANDS.fullmatch(cell):
        cell = cell.replace(grouped["group"], "")
    elif re.fullmatch(r"[+-]?\d{1,3}([ ']\d{3})+", cell):
        cell = re.sub("[ ']", "", cell)
    return float(cell.replace(",", ".").lower().replace("d", "e"))


def _check_marks(table: Table, index: int, cells: list[str]) -> None:
    """A comma or a point before three digits must be the decimal mark that the column's other cells use."""
    ambiguous = [row for row, cell in enumerate(cells) if _AMBIGUOUS.fullmatch(cell)]
    clear = (cell for cell in cells if not _AMBIGUOUS.fullmatch(cell))
    mark = "," if any(cell.rfind(",") > cell.rfind(".") for cell in clear) else "."
    if (row := next((row for row in ambiguous if mark not in cells[row]), None)) is not None:
        raise UsageError(
            f"{table.where(row)}: in {table.names[index]} = {cells[row]}, the mark may be for decimals or "
            "thousands; save the file with decimal points and no thousands separator"
        )
