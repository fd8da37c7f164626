"""Tables in text: CSV with any separator, ECSV, SExtractor's ASCII_HEAD, and columns set off by spaces.

Arrow's reader takes the rows of a regular table. The code here finds the header, and reads the tables that
people and spreadsheets leave irregular, which no library does: benchmarks/text_forms.py counts them. Every
cell stays text, so that an id keeps all its digits.
"""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute
import pyarrow.csv
from numpy.typing import NDArray

from fpfpipe.errors import UsageError

_SEPARATORS = ("\t", ";", "|", ",", " ")
_SEXTRACTOR_COLUMN = re.compile(r"#\s*(\d+)\s+([A-Za-z]\w*)(?:.*\[([^]]*)\]\s*$)?")
_ECSV_UNIT = re.compile(r"\bname: *'?([^,'\n]+)'?[,\s#]+unit: *'?([^,'}\n]+)")
_UNIT = re.compile(r'|\(?\[?(deg|degrees?|rad|h|hourangle|pix|pixels?|"?[hd]:?m:?s"?)\]?\)?', re.I)
_TOTAL = re.compile(r"(?i)\W*(total|sum)")
# The header row is looked for among this many lines that are not comments.
_TITLE_LINES = 50


@dataclass(frozen=True)
class TextTable:
    names: list[str]
    units: dict[str, str] = field(default_factory=dict)
    lines: list[int] = field(default_factory=list)  # of each row in the file, from 1
    # One string a row: a string a cell would take gigabytes for the 150 columns of a Gaia extract.
    rows: list[str] = field(default_factory=list)

    def add(self, line: int, cells: list[str]) -> None:
        self.lines.append(line)
        self.rows.append("\0".join(cells + [""] * (len(self.names) - len(cells))))

    def column(self, index: int) -> NDArray[Any]:
        return np.array([row.split("\0", index + 1)[index] for row in self.rows], object)


@dataclass(frozen=True)
class RegularTable:
    """A row on each line, and a cell under each name."""

    names: list[str]
    units: dict[str, str]
    lines: Sequence[int]
    cells: pa.Table

    def column(self, index: int) -> NDArray[Any]:
        return np.asarray(self.cells.column(index).to_numpy())


def parse_table(
    text: str, name: str, is_header: Callable[[list[str]], bool], skipped: int = 0
) -> TextTable | RegularTable:
    """The table under the first row of which `is_header` is true.

    If there is none, the table has no rows, and its names are those of the likeliest header. `skipped` lines
    of the file are missing from the text, between its header and its rows.
    """
    lines = text.split("\n")
    if table := _parse_sextractor(lines, name, skipped):
        return table
    widest: list[str] = []
    for row, separator, names in _candidate_headers(lines):
        if is_header(names):
            return _parse_body(lines, row, separator, names, name, skipped)
        if len(names) > len(widest) and not lines[row].startswith("#") and not _has_numbers(names):
            widest = names
    return TextTable(widest)


def ecsv_units(header: str) -> dict[str, str]:
    return dict(_ECSV_UNIT.findall(header))


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "\\"))  # IPAC tables use a backslash


def _has_numbers(cells: list[str]) -> bool:
    return any(re.fullmatch(r"[+\-−]?\.?\d[\d.,: eE+-]*", cell) for cell in cells)


def _candidate_headers(lines: list[str]) -> Iterator[tuple[int, str, list[str]]]:
    """Each way to read each line near the top as a row of names. A comment counts if data follow it."""
    filled = (row for row, line in enumerate(lines) if line.strip() and not _is_comment(line))
    rows = [row for _, row in zip(range(_TITLE_LINES), filled, strict=False)]
    above = [row for row in range(rows[0] if rows else len(lines)) if _is_comment(lines[row])]
    readings = []
    for row in rows + above[::-1][:3]:
        following = next((later for later in rows if later > row), None)
        for separator in _SEPARATORS:
            names = _cells(lines[row].lstrip(" #"), separator)
            below = _cells(lines[following], separator) if following else names
            # A title may hold the words "RA Dec" too, but the line below it does not have as many cells.
            if len(names) > 1:
                readings.append((len(below) != len(names), row, separator, names))
    readings.sort(key=lambda reading: reading[0])
    return (reading[1:] for reading in readings)


def _cells(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return line.split() if separator == " " else [cell.strip() for cell in line.split(separator)]
    line = line.replace("\t", " ").strip() if separator == " " else line
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]


def _records(lines: list[str], start: int, separator: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that hold anything, with their line numbers. A quoted cell may span lines."""
    opened = re.compile(rf'(?:^|{re.escape(separator)}) *"(?:[^"]|"")*\Z')
    numbered = enumerate(lines[start:], start + 1)
    for number, line in numbered:
        if _is_comment(line) and not (line[1:2].isalnum() and separator != " " and separator in line):
            continue
        while line.count('"') % 2 and opened.search(line) and (more := next(numbered, None)):
            line += " " + more[1]
        if line.strip(f'-=+ \t\u00a0"{separator}'):  # neither empty nor a rule
            yield number, _cells(line, separator)


def _parse_regular(lines: list[str], separator: str, names: list[str]) -> pa.Table | None:
    """None if any line needs more than Arrow does."""
    lines = lines[:-1] if lines[-1] == "" else lines
    if separator == " " or _TOTAL.match(lines[-1]):
        return None
    keys = [str(index) for index in range(len(names))]
    # A comment, an empty row or a rule, or a space before a quote.
    irregular = rf'^[\s\pZ]*[#\\]|^[-=+ \t\xa0"{separator}]*$| "'
    try:
        if pa.compute.any(pa.compute.match_substring_regex(pa.array(lines), irregular)).as_py():
            return None
        data = "\n".join(lines).encode()
        cells = pa.csv.read_csv(
            pa.BufferReader(data),
            pa.csv.ReadOptions(column_names=keys, use_threads=False),
            pa.csv.ParseOptions(delimiter=separator),
            pa.csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.string())),
        )
    except (pa.ArrowException, UnicodeError):
        return None
    header = pa.scalar(names[0].encode(errors="replace").decode())
    repeats = pa.compute.equal(pa.compute.utf8_trim_whitespace(cells.column(0)), header)
    is_regular = len(cells) == len(lines) and data.count(b'"') % 2 == 0
    return cells if is_regular and not pa.compute.any(repeats).as_py() else None


def _parse_body(
    lines: list[str], header: int, separator: str, names: list[str], name: str, skipped: int
) -> TextTable | RegularTable:
    while not names[-1]:
        names = names[:-1]
    units = ecsv_units("\n".join(lines[:header])) if lines[0].startswith("# %ECSV") else {}
    table = TextTable(names, units)
    footer = None
    for line, cells in _records(lines, header + 1, separator):
        number = line + skipped
        if cells[: len(names)] == names:  # files were joined end to end
            continue
        if not table.rows and not _has_numbers(cells) and any(map(_UNIT.fullmatch, filter(None, cells))):
            table.units.update(zip(names, cells, strict=False))
        elif footer is None and table.rows and sum(map(bool, cells)) == 1 and len(cells) < len(names):
            footer = number, cells  # such as "(25 rows)"; an error unless it is the last line
        elif footer or any(cells[len(names) :]) or (len(cells) < len(names) and separator == " "):
            number, cells = footer or (number, cells)
            hint = "; a decimal comma needs another separator" if separator == "," and not footer else ""
            raise UsageError(
                f"{name}, line {number}: {len(cells)} values under {len(names)} column names{hint}"
            )
        elif not table.rows and (regular := _parse_regular(lines[line - 1 :], separator, names)) is not None:
            return RegularTable(names, table.units, range(number, number + len(regular)), regular)
        else:
            table.add(number, cells)
    if table.rows and re.match(r"(?i)(total|sum):?\0", table.rows[-1]):  # from a spreadsheet
        del table.rows[-1], table.lines[-1]
    return table


def _parse_sextractor(lines: list[str], name: str, skipped: int) -> TextTable | None:
    """Its header gives each column's number, which skips ahead after a vector such as FLUX_APER(3)."""
    columns = []
    for line in lines:
        if found := _SEXTRACTOR_COLUMN.match(line.strip()):
            columns.append((int(found[1]) - 1, found[2], found[3] or ""))
        elif columns and line.strip():
            break
    indices = [index for index, _, _ in columns]
    if len(columns) < 2 or indices[0] != 0 or indices != sorted(set(indices)):
        return None
    table = TextTable([key for _, key, _ in columns], {key: unit for _, key, unit in columns})
    start = next(row for row, line in enumerate(lines) if _SEXTRACTOR_COLUMN.match(line.strip()))
    for row, cells in _records(lines, start, " "):
        number = row + skipped
        if len(cells) <= indices[-1]:
            raise UsageError(f"{name}, line {number}: {len(cells)} values under {indices[-1] + 1} columns")
        table.add(number, [cells[index] for index in indices])
    return table
