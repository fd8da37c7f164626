"""From files, folders, globs, URLs and @lists to exposures, each with its side files. No image is opened."""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from fpfpipe.errors import UsageError
from fpfpipe.inputs.cameras.conventions import SideRule, side_rules
from fpfpipe.inputs.files.urls import cause, filesystem, identity, is_url, is_web, locate, redact, split
from fpfpipe.inputs.finding.lists import expand_lists
from fpfpipe.inputs.settings import InputSettings

_FITS_SUFFIX = re.compile(r"(\.(fits|fit|fts)(\.fz)?|\.fz)(\.gz|\.bz2)?$", re.I)
_STORE_MARKER = "fpfpipe.json"


@dataclass(frozen=True)
class ExposureFiles:
    """An image file and the mask and weight files beside it, as absolute paths or URLs."""

    image: str
    sides: tuple[str, ...] = ()
    head: str | None = None  # an astrometric solution beside the image, as SCAMP writes one
    named: bool = True  # False if it was found in a folder or by a pattern

    @property
    def stem(self) -> str:
        return stem_of(self.image)

    def __repr__(self) -> str:  # Dask logs the arguments of a task that fails
        return f"ExposureFiles({redact(self.image)!r}, {tuple(map(redact, self.sides))!r})"


def stem_of(path: str) -> str:
    """The base name less its FITS and compression suffixes."""
    name = split(path)[1]
    return _FITS_SUFFIX.sub("", name) or name


def find_exposures(inputs: Sequence[str], settings: InputSettings) -> list[ExposureFiles]:
    """The exposures that the inputs name, sorted and without repeats.

    A named file that is missing is listed all the same, so that it fails alone.
    """
    folders = _Folders()
    named = [path for entry in expand_lists(inputs) for path in _expand(entry, folders)]
    named.sort(key=lambda path: (len(path), path), reverse=True)  # of two ways to a file, the shorter stays
    paths = sorted({folders.key(path): path for path in named}.values())
    if not paths:
        raise UsageError("no input files were given")
    if not any(map(folders.may_exist, paths)):
        others = f", nor any of the other {len(paths) - 1} inputs" if len(paths) > 1 else ""
        raise UsageError(f"{redact(paths[0])}: no such file{others}")

    neighbours = _Neighbours(paths, folders, side_rules(settings))
    images = [path for path in paths if not neighbours.is_side(path)]
    if not images:
        raise UsageError(f"{redact(paths[0])}: by its name a mask, weight or other side file; name its image")
    return [ExposureFiles(image, neighbours.sides(image) if settings.planes else ()) for image in images]


class _Folders:
    """The contents of folders, local or remote. Each is listed once."""

    def __init__(self) -> None:
        self._listed: dict[str, tuple[dict[str, str], list[str]]] = {}
        self._real: dict[str, str] = {}

    def contents(self, folder: str) -> tuple[dict[str, str], list[str]]:
        """The path of each file by its name, and the paths of the subfolders."""
        if folder not in self._listed:
            entries = list(_list_remote(folder) if is_url(folder) else _list_local(folder))
            files = {split(path)[1]: path for path, is_folder in entries if not is_folder}
            self._listed[folder] = files, [path for path, is_folder in entries if is_folder]
        return self._listed[folder]

    def files(self, folder: str) -> dict[str, str]:
        """The files of a folder, or none if it cannot be listed, as is common on a web server."""
        try:
            return self.contents(folder)[0]
        except Exception:  # each file system has errors of its own
            return self._listed.setdefault(folder, ({}, []))[0]

    def real(self, folder: str) -> str:
        if folder not in self._real:
            self._real[folder] = folder if is_url(folder) else os.path.realpath(folder)
        return self._real[folder]

    def key(self, path: str) -> str:
        """The same for a file by whatever way its folder is reached. Links to a file count as files."""
        folder, name = split(path)
        return identity(path) if is_url(path) else os.path.join(self.real(folder), name)

    def may_exist(self, path: str) -> bool:
        if not is_url(path):
            return os.path.lexists(path)
        folder, name = split(path)
        try:
            return name in self.files(folder) or bool(filesystem(path).info(path))
        except FileNotFoundError as error:
            return cause(error) != "no such file"
        except Exception:  # reading the file will meet the same trouble, and report it
            return True

    def search(self, tops: list[str]) -> Iterator[str]:
        """The FITS files in and below folders, leaving out what is hidden and fpfpipe's own stores."""
        waiting, seen = sorted((top.rstrip("/") or "/" for top in tops), reverse=True), set()
        while waiting:
            folder = waiting.pop()
            if self.real(folder) in seen:  # links may form a loop
                continue
            seen.add(self.real(folder))
            try:
                files, subfolders = self.contents(folder)
            except Exception as error:
                if split(folder)[1] == "lost+found":  # which only root may read
                    continue
                raise UsageError(f"{redact(folder)}: cannot be listed: {cause(error)}") from None
            if _STORE_MARKER not in files:
                yield from (path for name, path in files.items() if _is_fits_name(name))
                waiting += sorted((p for p in subfolders if not split(p)[1].startswith(".")), reverse=True)


def _list_local(folder: str) -> Iterator[tuple[str, bool]]:
    with os.scandir(folder) as entries:
        yield from ((entry.path, entry.is_dir()) for entry in entries)


def _list_remote(folder: str) -> Iterator[tuple[str, bool]]:
    system = filesystem(folder)
    for entry in system.ls(f"{folder}/", detail=True):
        # A listing may hold the folder itself, and a web page may link to anywhere.
        parent, _, name = entry["name"].rstrip("/").rpartition("/")
        is_child = folder.endswith(parent) and name not in (".", "..")
        if is_child and not (is_web(folder) and "?" in name):
            yield f"{folder}/{name}", entry["type"] == "directory"


def _is_fits_name(name: str) -> bool:
    return not name.startswith(".") and _FITS_SUFFIX.search(name) is not None


def _expand(entry: str, folders: _Folders) -> list[str]:
    """The files that one input stands for."""
    path = locate(entry)
    if is_url(path):
        is_pattern = glob.has_magic(path.split("/", 3)[-1]) and not (is_web(path) and "?" in path)
        is_folder = not is_pattern and _is_remote_folder(path)
    else:
        is_pattern = glob.has_magic(entry) and not os.path.lexists(path)
        is_folder = os.path.isdir(path)
    if not (is_pattern or is_folder):
        return [path]
    found = _match(entry, folders) if is_pattern else list(folders.search([path]))
    if found:
        return found
    if is_folder:
        raise UsageError(f"{redact(entry)}: no FITS files (.fits, .fit, .fts, .fz) in or below this folder")
    hint = "; HDUs are chosen by ccd_hdus in the config's [input] table" if entry.endswith("]") else ""
    raise UsageError(f"{redact(entry)}: no file matches{hint}")


def _is_remote_folder(url: str) -> bool:
    if is_web(url) or _FITS_SUFFIX.search(url):
        return url.endswith("/") and "?" not in url
    try:
        return bool(filesystem(url).isdir(url))
    except Exception as error:
        raise UsageError(f"{redact(url)}: {cause(error)}") from None


def _match(pattern: str, folders: _Folders) -> list[str]:
    """The FITS files among and below the matches; failing those, the matching files of any name."""
    if is_url(locate(pattern)):
        try:
            system = filesystem(pattern)
            details = system.glob(pattern, detail=True)
        except Exception as error:
            raise UsageError(f"{redact(pattern)}: {cause(error)}") from None
        matches = {system.unstrip_protocol(p): about["type"] == "directory" for p, about in details.items()}
    else:  # a relative pattern stays relative, since the working folder's own name may hold [ or *
        local = locate(pattern) if is_url(pattern) else os.path.expanduser(pattern)
        matches = {os.path.abspath(p): os.path.isdir(p) for p in glob.glob(local, recursive=True)}
    files = [path for path, is_folder in matches.items() if not is_folder]
    found = [path for path in files if _is_fits_name(split(path)[1])]
    found += folders.search([path for path, is_folder in matches.items() if is_folder])
    return found or files


class _Neighbours:
    """Tells images from side files by the names in their folders."""

    def __init__(self, named: list[str], folders: _Folders, rules: list[SideRule]) -> None:
        self._rules = rules
        self._by_stem: dict[tuple[str, str], list[str]] = defaultdict(list)
        # The user's own spelling of a URL comes first, since it may be signed.
        paths = named + [
            path
            for folder in sorted({split(path)[0] for path in named})
            for name, path in sorted(folders.files(folder).items())
            if _is_fits_name(name)
        ]
        for path in paths:
            self._by_stem[self._place(path)].append(path)

    @staticmethod
    def _place(path: str) -> tuple[str, str]:
        return split(path)[0], stem_of(path).lower()

    def is_side(self, path: str) -> bool:
        folder, stem = self._place(path)
        images = ((rule, rule.image_stem(stem)) for rule in self._rules if rule.tag in stem)
        return any(image and (rule.certain or (folder, image) in self._by_stem) for rule, image in images)

    def sides(self, image: str) -> tuple[str, ...]:
        """The image's mask and its weight, as far as it has them."""
        folder, stem = self._place(image)
        found: dict[bool, str] = {}
        for rule in self._rules:
            if rule.kind != "other" and (paths := self._by_stem.get((folder, rule.side_stem(stem) or ""))):
                found.setdefault(rule.kind == "mask", paths[0])
        return tuple(sorted(found.values()))
