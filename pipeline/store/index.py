"""Which visit holds each exposure, so that neither a run nor a reader need open every record.

The index is one line of JSON for each exposure, in order of name. It is only a hint: the records are the
truth, and each line has its record's length, by which a run tells the lines that are out of date.
"""

import contextlib
import json
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from fpfpipe.store.objects import Objects
from fpfpipe.store.records import VisitRecord

INDEX = "index.jsonl"
FEWEST_VISITS = 33  # a store with fewer has no index, since reading all its records is as quick

_BLOCK = 2**15  # bytes that a search reads at a time: several times the longest line


class Entry(NamedTuple):
    exposure: str
    visit: str  # "" for a file that was passed over, since it holds no image
    identity: str  # the visit's
    source: str
    seen: str
    content: str  # the fingerprint of the image that its stamps were cut from; "" without any
    record_size: int


def entries_of(visit: VisitRecord, record_size: int) -> list[Entry]:
    return [
        Entry(
            record.exposure,
            visit.visit,
            visit.identity,
            record.source,
            record.seen,
            record.stages["stamps"].inputs["image"] if record.stages else "",
            record_size,
        )
        for record in visit.exposures
    ]


def lines_of(entries: Iterable[Entry]) -> list[tuple[str, str]]:
    """Each entry's exposure and line."""
    return [(entry.exposure, json.dumps(entry)) for entry in entries]


def write_index(objects: Objects, lines: Iterable[str]) -> None:
    """`lines` are in order of exposure."""
    with objects.replacing(INDEX) as file:
        file.writelines(f"{line}\n".encode() for line in lines)


def read_index(objects: Objects) -> Iterator[Entry]:
    """Raises ValueError if it is damaged."""
    with contextlib.suppress(FileNotFoundError), objects.open(INDEX) as file:
        yield from map(parse, file)


def find_visit(objects: Objects, exposure: str) -> str | None:
    """Search by halves, which takes some fifteen small reads among five million exposures."""
    low, high = 0, objects.size(INDEX) or 0
    with contextlib.suppress(FileNotFoundError, ValueError, TypeError, IndexError):
        while high - low > _BLOCK:
            middle = (low + high) // 2
            if _lines_from(objects, middle, _BLOCK)[0].exposure <= exposure:
                low = middle
            else:
                high = middle
        near = _lines_from(objects, low, 2 * _BLOCK) if high else []
        return next((entry.visit for entry in near if entry.exposure == exposure), None)
    return None


def _lines_from(objects: Objects, start: int, length: int) -> list[Entry]:
    """The whole lines in a stretch of the index, without the one that it starts in."""
    lines = objects.read(INDEX, start, start + length).split(b"\n")
    return list(map(parse, lines[bool(start) : -1]))


def parse(line: str | bytes) -> Entry:
    try:
        return Entry(*json.loads(line))
    except TypeError as error:
        raise ValueError(error) from None
