"""@list.txt: one input a line, as people and spreadsheets save it."""

import glob
import io
import os
import re
from collections.abc import Iterable, Iterator
from typing import IO

from fpfpipe.errors import UsageError
from fpfpipe.inputs.files.text import decode, is_decoded
from fpfpipe.inputs.files.urls import cause, filesystem, is_url, is_web, locate, redact, split

# Tried in turn on a name in a list that is not Unicode. The one that gives an existing file is right.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "mac_roman", "cp850", "cp932", "gbk", "cp949", "big5")
# A name with a suffix, or one word with a / or * in it. A title is neither.
_PATH = re.compile(r"\.\w{2,4}$|^\S*[/*]\S*$")
# An absolute path that can be read in one way only, and so need not be looked for.
_PLAIN_PATH = re.compile(r"/[\w./+=:,@-]+", re.ASCII)
_PIECE_BYTES = 2**20


def expand_lists(inputs: Iterable[str], within: tuple[str, ...] = ()) -> Iterator[str]:
    """The inputs, with each @list replaced by its lines."""
    for entry in map(os.fspath, inputs):
        if not entry.strip():
            raise UsageError("an input's name is empty")
        if not entry.startswith("@") or os.path.exists(entry):
            yield entry
        elif (path := locate(entry[1:])) in within:
            raise UsageError(f"{redact(path)}: the list includes itself")
        else:
            yield from expand_lists(_read_list(path), (*within, path))


def _read_list(path: str) -> Iterator[str]:
    has_entries = False
    for number, line in enumerate(_lines(path), 1):
        line = line.strip(" \t,;\u00a0\ufeff")  # a spreadsheet pads its rows with separators
        if len(line) > 1 and line[0] == line[-1] and line[0] in "\"'":
            line = line[1:-1].strip()
        if not line or line.startswith("#"):
            continue
        marker, name = ("@", line[1:]) if line.startswith("@") else ("", line)
        if _PLAIN_PATH.fullmatch(name):
            yield line
        elif found := _find_listed(name, split(path)[0]):
            yield marker + found
        elif not has_entries and not marker and not _PATH.search(line):
            continue  # a title, or the heading of a column
        elif not is_decoded(line):
            raise UsageError(f"{redact(path)}, line {number}: unknown encoding; save the list as UTF-8")
        else:
            yield line
        has_entries = True
    if not has_entries:
        raise UsageError(f"{redact(path)}: the list names no files")


def _lines(path: str) -> Iterator[str]:
    """A list of millions is read in pieces."""
    try:
        with _open(path) as file:
            piece = file.read(_PIECE_BYTES)
            if b"\0" in piece:  # UTF-16 or UTF-32, which cannot be cut at any line feed
                piece += file.read()
            while piece:
                more = file.read(_PIECE_BYTES)
                end = piece.rfind(b"\n") + 1 if more else len(piece)
                if end:
                    yield from decode(piece[:end], redact(path)).removesuffix("\n").split("\n")
                piece = piece[end:] + more
    except UsageError:
        raise
    except Exception as error:  # each file system has errors of its own
        raise UsageError(f"{redact(path)}: {cause(error)}") from None


def _open(path: str) -> IO[bytes]:
    if is_web(path):  # not every server can send a part of a file
        return io.BytesIO(filesystem(path).cat_file(path))
    return filesystem(path).open(path, "rb") if is_url(path) else open(path, "rb")


def _find_listed(name: str, folder: str) -> str | None:
    """The file that a line of a list means, as seen from the working folder or else from the list's."""
    if is_url(name):
        return name
    raw = name.encode("utf-8", "surrogateescape")
    readings = [name, *(raw.decode(page, "replace") for page in _CODE_PAGES if not is_decoded(name))]
    readings += [re.split(r"\s+#", reading)[0] for reading in readings]
    spellings = dict.fromkeys(readings + [reading.replace("\\", "/") for reading in readings])
    for spelling in map(os.path.expanduser, spellings):
        for base in ("", folder):
            if os.path.lexists(path := os.path.join(base, spelling)):
                return path
            if glob.has_magic(spelling) and glob.glob(path := os.path.join(glob.escape(base), spelling)):
                return path
    return f"{folder}/{name}" if is_url(folder) and _PATH.search(name) else None
