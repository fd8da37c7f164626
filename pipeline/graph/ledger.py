"""The client's book of a run: which names are taken, and which visit holds each file.

It is a temporary SQLite database, which stays in memory while it is small.
"""

import contextlib
import itertools
import sqlite3
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from fpfpipe.graph.names import hashed_name, plain_name
from fpfpipe.inputs.files.urls import identity, is_url
from fpfpipe.inputs.finding.fingerprints import MISSING, content_of, fingerprint
from fpfpipe.inputs.finding.folders import real_path, stem_of, to_bytes, to_text
from fpfpipe.inputs.finding.listing import ExposureFiles
from fpfpipe.store import index
from fpfpipe.store.root import DamagedRecord, Store

# Some file systems ignore letter case, so names that differ only in it are rivals: hence `folded`.
_TABLES = """
CREATE TABLE visits (name PRIMARY KEY, folded, identity, size, position, settled) WITHOUT ROWID;
CREATE INDEX by_folded ON visits (folded);
CREATE INDEX by_identity ON visits (identity);
CREATE TABLE lines (exposure PRIMARY KEY, line) WITHOUT ROWID;
CREATE TABLE files (folded, path, exposure, visit, seen, content, claimed, PRIMARY KEY (folded, path))
    WITHOUT ROWID;
CREATE INDEX unclaimed ON files (folded, content) WHERE claimed = 0;
"""
_ASKED_AT_ONCE = 400  # within the limits of any SQLite
_PAGE = 1000  # rows that are fetched at a time, while their table may change


class Named(NamedTuple):
    """An input file with its name, and what the store knows of it."""

    exposure: str
    image: str
    sides: tuple[str, ...]
    head: str | None
    outright: bool
    visit: str | None = None  # "" for a file that holds no image
    seen: str = ""
    content: str = ""


class Ledger:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._database = sqlite3.connect("", check_same_thread=False)
        self._database.executescript(_TABLES)
        self._sql = self._database.execute
        self._changed = self._has_skipped = False
        self._add_visits(
            (name[:-5], size) for name, size in store.objects.scan("records") if name[-5:] == ".json"
        )
        self._load_lines()
        self._load_files()

    def close(self) -> None:
        self._database.close()

    def _add_visits(self, sizes: Iterable[tuple[str, int | None]]) -> None:
        rows = ((name, name.casefold(), size) for name, size in sizes)
        self._database.executemany("INSERT OR IGNORE INTO visits VALUES (?, ?, NULL, ?, NULL, 0)", rows)

    def _load_lines(self) -> None:
        """Take the index's word for each record that still has its length, and read the others."""
        try:
            entries = index.read_index(self._store.objects)
            for (visit, size), group in itertools.groupby(entries, lambda e: (e.visit, e.record_size)):
                query = "SELECT 1 FROM visits WHERE name = ? AND size = ?"
                if not visit or self._sql(query, (visit, size)).fetchone():
                    self._add_entries(list(group))
                else:
                    self._changed = True
        except ValueError:
            self._database.executescript("DELETE FROM lines; UPDATE visits SET identity = NULL")
        for entries_read in self._store.map(self._read_entries, self._pages("identity IS NULL")):
            self._add_entries(entries_read)
            self._changed = True

    def _read_entries(self, row: tuple[str, int]) -> list[index.Entry]:
        with contextlib.suppress(DamagedRecord):
            if record := self._store.current_visit(row[0]):
                return index.entries_of(record, row[1])
        return []

    def _add_entries(self, entries: list[index.Entry]) -> None:
        self._database.executemany("INSERT OR REPLACE INTO lines VALUES (?, ?)", index.lines_of(entries))
        for entry in entries[:1]:
            key = _key(entry.identity, entry.exposure)
            self._sql("UPDATE visits SET identity = ? WHERE name = ?", (key, entry.visit))
            self._has_skipped |= not entry.visit

    def _load_files(self) -> None:
        entries = (index.parse(line) for (line,) in self._sql("SELECT line FROM lines"))
        rows = (
            (_folded(e.source), _resolved(e.source), e.exposure, e.visit, e.seen, content_of(e.content))
            for e in entries
        )
        self._database.executemany("INSERT OR REPLACE INTO files VALUES (?, ?, ?, ?, ?, ?, 0)", rows)

    def name(self, block: Sequence[ExposureFiles]) -> list[Named]:
        """Name a block of inputs. Those that an earlier block had are left out."""
        plain = [plain_name(files.stem) for files in block]
        folded = [name.casefold() for name in plain]
        rivals = Counter(folded)
        taken = set(self._taken(list(rivals)))
        paths = [_resolved(identity(files.image)) for files in block]
        known = [
            self._claim(stem, path) if stem in taken else None
            for stem, path in zip(folded, paths, strict=True)
        ]
        named, rows = [], []
        for files, name, stem, path, found in zip(block, plain, folded, paths, known, strict=True):
            if found is None:
                contested = stem in taken or rivals[stem] > 1
                found = self._claim_moved(stem, files.image) if stem in taken else None
                found = found or (hashed_name(name, identity(files.image)) if contested else name,)
                rows.append((stem, path, found[0]))
            if found:
                named.append(Named(found[0], files.image, files.sides, files.head, files.named, *found[1:]))
        self._database.executemany("INSERT OR IGNORE INTO files VALUES (?, ?, ?, NULL, '', '', 1)", rows)
        return named

    def _taken(self, names: list[str]) -> Iterator[str]:
        """Those that some file has already. A name may have millions, so only one is looked for."""
        for start in range(0, len(names), _ASKED_AT_ONCE):
            some = names[start : start + _ASKED_AT_ONCE]
            query = f"SELECT column1 FROM (VALUES {', '.join(['(?)'] * len(some))})"
            rows = self._sql(f"{query} WHERE EXISTS (SELECT 1 FROM files WHERE folded = column1)", some)
            yield from (name for (name,) in rows)

    def _claim(self, folded: str, path: bytes) -> tuple[str, ...] | None:
        """What is known of a file: None if nothing, and empty if this run has had it already."""
        query = "SELECT claimed, exposure, visit, seen, content FROM files WHERE folded = ? AND path = ?"
        if (row := self._sql(query, (folded, path)).fetchone()) is None:
            return None
        self._sql("UPDATE files SET claimed = 1 WHERE folded = ? AND path = ?", (folded, path))
        return () if row[0] else row[1:]

    def _claim_moved(self, folded: str, image: str) -> tuple[str, ...] | None:
        """A file that was moved is still the same exposure, and must not be stored twice."""
        query = "SELECT path FROM files INDEXED BY unclaimed WHERE claimed = 0 AND folded = ?"
        if not self._sql(f"{query} LIMIT 1", (folded,)).fetchone():
            return None
        for content in (content_of(fingerprint(image)), ""):
            for (path,) in self._sql(f"{query} AND content = ?", (folded, content)).fetchall():
                if fingerprint(to_text(path)) == MISSING:
                    return self._claim(folded, path)
        return None

    def claim_visit(self, name: str, visit_identity: str, exposure: str) -> str:
        """The name of the visit with that identity, of which `exposure` is a member."""
        key = _key(visit_identity, exposure)
        if row := self._sql("SELECT name FROM visits WHERE identity = ?", (key,)).fetchone():
            return row[0]
        # A name is free if its record is damaged, or is that of this very file by itself.
        query = "SELECT 1 FROM visits WHERE folded = ? AND identity != ?"
        if self._sql(query, (name.casefold(), _key("", exposure))).fetchone():
            name = hashed_name(name, key)
        self._add_visits([(name, None)])
        self._sql("UPDATE visits SET identity = ? WHERE name = ?", (key, name))
        return name

    def position(self, visit: str) -> int | None:
        """Where among the inputs the visit had its last file, if it was closed before."""
        row = self._sql("SELECT position FROM visits WHERE name = ?", (visit,)).fetchone()
        return row[0] if row else None

    def close_visit(self, visit: str, position: int) -> None:
        self._sql("UPDATE visits SET position = ? WHERE name = ?", (position, visit))

    def settle(self, visit: str) -> None:
        """Take note that the visit's folder holds nothing but its result."""
        self._sql("UPDATE visits SET settled = 1 WHERE name = ?", (visit,))

    def record(self, lines: Sequence[tuple[str, str]], skipped: bool = False) -> None:
        """Take the index's new lines for some exposures."""
        self._database.executemany("INSERT OR REPLACE INTO lines VALUES (?, ?)", lines)
        self._changed, self._has_skipped = True, self._has_skipped or skipped

    def n_exposures(self) -> int:
        return self._sql("SELECT count(*) FROM files WHERE visit != ''").fetchone()[0]

    def stored_visits(self) -> Iterator[str]:
        return (name for name, _ in self._pages("size IS NOT NULL"))

    def unsettled_visits(self) -> Iterator[str]:
        self._add_visits((name, None) for name, size in self._store.objects.scan("exposures") if size is None)
        return (name for name, _ in self._pages("settled = 0"))

    def _pages(self, condition: str) -> Iterator[tuple[str, int]]:
        query = (
            f"SELECT name, size FROM visits NOT INDEXED WHERE name > ? AND {condition} ORDER BY name LIMIT ?"
        )
        last = ""
        while rows := self._sql(query, (last, _PAGE)).fetchall():
            yield from rows
            last = rows[-1][0]

    def save_index(self) -> None:
        (n_visits,) = self._sql("SELECT count(*) FROM visits").fetchone()
        if self._changed and (n_visits >= index.FEWEST_VISITS or self._has_skipped):
            lines = (line for (line,) in self._sql("SELECT line FROM lines ORDER BY exposure"))
            index.write_index(self._store.objects, lines)


def _key(visit_identity: str, exposure: str) -> str:
    return visit_identity or f"/{exposure}"


def _folded(source: str) -> str:
    # `identity` may end a URL with a hash of its query.
    return plain_name(stem_of(source.rpartition("#")[0] or source if is_url(source) else source)).casefold()


def _resolved(source: str) -> bytes:
    return to_bytes(source if is_url(source) else real_path(source))
