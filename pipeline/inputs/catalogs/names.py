"""Finding a table's columns by name, whatever the case and punctuation."""

import re
from collections.abc import Sequence

from fpfpipe.errors import UsageError
from fpfpipe.stages.settings import suggest

Pairs = Sequence[tuple[str | None, str | None]]

IDS = ("sourceid", "id", "starid", "objectid", "objid", "number", "source", "designation", "name")


def plain(name: str) -> str:
    """A column's name without case, punctuation or a unit in brackets: "RA_ICRS (deg)" gives "raicrs"."""
    return re.sub(r"\(.*\)$|\[.*\]$|[\W_]", "", name.strip().lower())


def find(names: Sequence[str], wanted: str | None) -> int | None:
    if not wanted:
        return None
    if wanted in names:
        return names.index(wanted)
    return next((index for index, name in enumerate(names) if plain(name) == plain(wanted)), None)


def require(table: str, names: Sequence[str], wanted: str, key: str) -> int:
    """The column that the setting `key` names."""
    if (index := find(names, wanted)) is None:
        raise UsageError(f"{table}: no column {wanted!r} for {key}: {suggest(wanted, names)}")
    return index


def find_first(names: Sequence[str], wanted: Sequence[str]) -> int | None:
    return next((index for name in wanted if (index := find(names, name)) is not None), None)


def find_pair(names: Sequence[str], pairs: Pairs) -> tuple[int, int] | None:
    present = set(map(plain, names))
    for first, second in pairs:
        if first and second and {plain(first), plain(second)} <= present:
            pair = find(names, first), find(names, second)
            if pair[0] is not None and pair[1] is not None:
                return pair[0], pair[1]
    return None


def listed(names: Sequence[str]) -> str:
    """For a message that says that a column is missing."""
    return f"its columns are {', '.join(names[:30])}" if names else "it has no header row"
