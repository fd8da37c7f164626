"""The contents of folders, local or remote. Each is listed once, and what it holds is kept on disk."""

import functools
import os
import re
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from fpfpipe.errors import UsageError
from fpfpipe.inputs.cameras.conventions import SideRule
from fpfpipe.inputs.files.urls import cause, filesystem, identity, is_url, is_web, redact, split

FITS_SUFFIX = re.compile(r"\.(?:(?:fits|fit|fts)(?:\.fz)?|fz)(?:\.gz|\.bz2)?$", re.I)

_STORE_MARKER = "fpfpipe.json"
_HEAD = ".head"  # an astrometric solution, as SCAMP writes one
_HEAD_RULE = -1

_TABLES = """
CREATE TABLE files (folder, stem, path, PRIMARY KEY (folder, stem, path)) WITHOUT ROWID;
CREATE TABLE sides (folder, image, rule, listed, path, PRIMARY KEY (folder, image, rule, listed, path))
    WITHOUT ROWID;
"""


def stem_of(path: str) -> str:
    """The base name less its FITS and compression suffixes."""
    return _stem(split(path)[1])


def _stem(name: str) -> str:
    return FITS_SUFFIX.sub("", name) or name


def is_fits_name(name: str) -> bool:
    return _fits_suffix(name) is not None


def _fits_suffix(name: str) -> re.Match[str] | None:
    return None if name.startswith(".") else FITS_SUFFIX.search(name)


def to_bytes(text: str) -> bytes:
    """SQLite takes no text with stray bytes in it, which a file's name may have."""
    return text.encode("utf-8", "surrogatepass")


def to_text(data: bytes) -> str:
    return data.decode("utf-8", "surrogatepass")


@dataclass
class _Folder:
    number: int
    subfolders: set[str] = field(default_factory=set)
    is_store: bool = False
    has_sides: bool = False
    problem: str = ""  # why it could not be listed, as is common on a web server


class Folders:
    """Knows which files are images, and which are the side files of another, by their names."""

    def __init__(self, rules: Sequence[SideRule]) -> None:
        self._rules = rules
        tags = {rule.tag for rule in rules}
        shortest = sorted(tag for tag in tags if not any(other in tag for other in tags - {tag}))
        self._any_tag = re.compile("|".join(map(re.escape, shortest)))
        self._listed: dict[str, _Folder] = {}
        self._database = sqlite3.connect("", check_same_thread=False)  # a file only once it grows large
        self._database.executescript(_TABLES)

    def close(self) -> None:
        self._database.close()

    def key(self, path: str) -> str:
        """The same for a file by whatever way its folder is reached. Links to a file count as files."""
        return identity(path) if is_url(path) else real_path(path)

    def is_folder(self, path: str) -> bool:
        """For a local path. Asking its parent spares a parallel file system a request for each file."""
        if FITS_SUFFIX.search(path) and not (parent := self._folder(os.path.dirname(path))).problem:
            return path in parent.subfolders
        return os.path.isdir(path)

    def may_exist(self, path: str) -> bool:
        if not is_url(path):
            return os.path.lexists(path)
        try:
            return self._holds(*stem_key(path)) or bool(filesystem(path).info(path))
        except FileNotFoundError as error:
            return cause(error) != "no such file"
        except Exception:  # reading the file will meet the same trouble, and report it
            return True

    def search(self, tops: list[str]) -> Iterator[str]:
        """The FITS files in and below folders, leaving out what is hidden and fpfpipe's own stores."""
        waiting, seen = sorted((top.rstrip("/") or "/" for top in tops), reverse=True), set()
        while waiting:
            path = waiting.pop()
            if _real_folder(path) in seen:  # links may form a loop
                continue
            seen.add(_real_folder(path))
            folder = self._folder(path)
            if folder.problem and split(path)[1] != "lost+found":  # which only root may read
                raise UsageError(f"{redact(path)}: cannot be listed: {folder.problem}")
            if not folder.is_store:
                rows = self._database.execute("SELECT path FROM files WHERE folder = ?", (folder.number,))
                yield from (to_text(file) for (file,) in rows)
                waiting += sorted(
                    (p for p in folder.subfolders if not split(p)[1].startswith(".")), reverse=True
                )

    def note(self, path: str) -> None:
        """Take a file that the user named as present. Their spelling of a URL wins: it may be signed."""
        folder, name = split(path)
        self._add_side(self._folder(folder), name, path, listed=False)

    def has_sides(self, path: str) -> bool:
        """Whether any file in the folder of this one may be a side file."""
        folder = self._folder(split(path)[0])
        return folder.has_sides or bool(folder.problem)

    def is_side(self, path: str, named: set[tuple[str, str]]) -> bool:
        """`named` has the `stem_key` of files that count as present though no listing shows them."""
        folder, name = split(path)
        return any(
            (rule != _HEAD_RULE and self._rules[rule].certain)
            or (folder, image) in named
            or self._holds(folder, image)
            for rule, image in self._images_of(name)
        )

    def sides(self, image: str) -> tuple[tuple[str, ...], str | None]:
        """The image's mask and weight, and its astrometric solution, as far as it has them."""
        path, name = split(image)
        folder = self._folder(path)
        if not folder.has_sides:
            return (), None
        stem = _stem(name).lower()
        query = "SELECT rule, path FROM sides WHERE folder = ? AND image = ? ORDER BY rule, listed, path"
        planes: dict[bool, str] = {}
        head = None
        for number, side in self._database.execute(query, (folder.number, to_bytes(stem))):
            if number == _HEAD_RULE:
                head = head or to_text(side)
            elif (rule := self._rules[number]).kind != "other" and rule.side_stem(stem):
                planes.setdefault(rule.kind == "mask", to_text(side))
        return tuple(sorted(planes.values())), head

    def _holds(self, folder: str, stem: str) -> bool:
        key = (self._folder(folder).number, to_bytes(stem))
        return bool(
            self._database.execute("SELECT 1 FROM files WHERE folder = ? AND stem = ?", key).fetchone()
        )

    def _images_of(self, name: str) -> list[tuple[int, str]]:
        """Each rule by which a file may be a side file, with the stem that its image would have."""
        name = name.lower()
        if name.endswith(_HEAD):
            return [(_HEAD_RULE, _stem(name.removesuffix(_HEAD)))]
        if not self._any_tag.search(name):
            return []
        stem = _stem(name)
        images = (
            (number, rule.image_stem(stem)) for number, rule in enumerate(self._rules) if rule.tag in stem
        )
        return [(number, image) for number, image in images if image]

    def _add_side(self, folder: _Folder, name: str, path: str, listed: bool) -> None:
        for rule, image in self._images_of(name):
            row = (folder.number, to_bytes(image), rule, listed, to_bytes(path))
            self._database.execute("INSERT OR IGNORE INTO sides VALUES (?, ?, ?, ?, ?)", row)
            folder.has_sides = True

    def _folder(self, path: str) -> _Folder:
        if path not in self._listed:
            folder = self._listed[path] = _Folder(len(self._listed))
            try:
                rows = self._sort(folder, _list_remote(path) if is_url(path) else _list_local(path))
                self._database.executemany("INSERT OR IGNORE INTO files VALUES (?, ?, ?)", rows)
            except sqlite3.Error:
                raise
            except Exception as error:  # each file system has errors of its own
                folder.problem = cause(error)
        return self._listed[path]

    def _sort(
        self, folder: _Folder, entries: Iterable[tuple[str, str, bool]]
    ) -> Iterator[tuple[int, bytes, bytes]]:
        """Take note of a folder's entries, and yield the rows of its FITS files."""
        for name, path, is_folder in entries:
            if is_folder:
                folder.subfolders.add(path)
            elif suffix := _fits_suffix(name):
                self._add_side(folder, name, path, listed=True)
                yield folder.number, to_bytes(name[: suffix.start()].lower()), to_bytes(path)
            elif name.lower().endswith(_HEAD):
                self._add_side(folder, name, path, listed=True)
            elif name == _STORE_MARKER:
                folder.is_store = True


def stem_key(path: str) -> tuple[str, str]:
    """A file's folder, and its stem in lower case."""
    folder, name = split(path)
    return folder, _stem(name).lower()


def real_path(path: str) -> str:
    """The same for a local file whichever links lead to its folder."""
    folder, _, name = path.rpartition("/")
    return f"{_real_folder(folder or '/').rstrip('/')}/{name}"


@functools.lru_cache(maxsize=4096)
def _real_folder(folder: str) -> str:
    return folder if is_url(folder) else os.path.realpath(folder)


def forget_links() -> None:
    """Links may have changed since an earlier run in this process."""
    _real_folder.cache_clear()


def _list_local(folder: str) -> Iterator[tuple[str, str, bool]]:
    with os.scandir(folder) as entries:
        yield from ((entry.name, entry.path, entry.is_dir()) for entry in entries)


def _list_remote(folder: str) -> Iterator[tuple[str, str, bool]]:
    system = filesystem(folder)
    for entry in system.ls(f"{folder}/", detail=True):
        # A listing may hold the folder itself, and a web page may link to anywhere.
        parent, _, name = entry["name"].rstrip("/").rpartition("/")
        is_child = folder.endswith(parent) and name not in (".", "..")
        if is_child and not (is_web(folder) and "?" in name):
            path = f"{folder}/{name}"
            yield split(path)[1], path, entry["type"] == "directory"
