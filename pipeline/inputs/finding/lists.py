"""@list.txt: one input a line, as people and spreadsheets save it."""

import glob
import os
import re
from collections.abc import Iterable, Iterator

from fpfpipe.errors import UsageError
from fpfpipe.inputs.files.text import is_decoded, read_text
from fpfpipe.inputs.files.urls import is_url, locate, redact, split

# Tried in turn on a name in a list that is not Unicode. The one that gives an existing file is right.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "mac_roman", "cp850", "cp932", "gbk", "cp949", "big5")
# A name with a suffix, or one word with a / or * in it. A title is neither.
_PATH = re.compile(r"\.\w{2,4}$|^\S*[/*]\S*$")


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


def _read_list(path: str) -> list[str]:
    text = read_text(path)
    entries: list[str] = []
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip(" \t,;\u00a0\ufeff")  # a spreadsheet pads its rows with separators
        if len(line) > 1 and line[0] == line[-1] and line[0] in "\"'":
            line = line[1:-1].strip()
        if not line or line.startswith("#"):
            continue
        marker, name = ("@", line[1:]) if line.startswith("@") else ("", line)
        if found := _find_listed(name, split(path)[0]):
            entries.append(marker + found)
        elif not entries and not marker and not _PATH.search(line):
            continue  # a title, or the heading of a column
        elif not is_decoded(line):
            raise UsageError(f"{redact(path)}, line {number}: unknown encoding; save the list as UTF-8")
        else:
            entries.append(line)
    if not entries:
        raise UsageError(f"{redact(path)}: the list names no files")
    return entries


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
