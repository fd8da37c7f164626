"""From files, folders, globs, URLs and @lists to exposures, each with its side files. No image is opened."""

import contextlib
import functools
import glob
import itertools
import os
import threading
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from fpfpipe.errors import UsageError
from fpfpipe.inputs.cameras.conventions import side_rules
from fpfpipe.inputs.files.urls import cause, filesystem, is_url, is_web, locate, redact, split
from fpfpipe.inputs.finding.folders import FITS_SUFFIX, Folders, forget_links, is_fits_name, stem_key, stem_of
from fpfpipe.inputs.finding.lists import expand_lists
from fpfpipe.inputs.settings import InputSettings

__all__ = ["ExposureFiles", "find_exposures", "stem_of", "stream_exposures", "with_sides"]

BLOCK = 20_000  # files that are in memory at a time

_folders_lock = threading.Lock()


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


def find_exposures(inputs: Iterable[str], settings: InputSettings) -> list[ExposureFiles]:
    """All the exposures of `stream_exposures` at once."""
    return [files for block in stream_exposures(inputs, settings) for files in block]


def stream_exposures(inputs: Iterable[str], settings: InputSettings) -> Iterator[list[ExposureFiles]]:
    """The exposures that the inputs name, a block at a time. Each block is sorted and has no repeats.

    A named file that is missing is listed all the same, so that it fails alone.
    """
    forget_links()
    with contextlib.closing(Folders(side_rules(settings))) as folders:
        files = (file for entry in expand_lists(inputs) for file in _expand(entry, folders))
        named = _next_block(files, folders)
        if not named:
            raise UsageError("no input files were given")
        first, found_any = next(iter(named)), False
        if len(named) < BLOCK and not any(map(folders.may_exist, named)):
            others = f", nor any of the other {len(named) - 1} inputs" if len(named) > 1 else ""
            raise UsageError(f"{redact(first)}: no such file{others}")
        while named:
            if block := _with_sides(named, folders, settings.planes):
                found_any = True
                yield block
            named = _next_block(files, folders)
    if not found_any:
        raise UsageError(f"{redact(first)}: by its name a mask, weight or other side file; name its image")


def with_sides(image: str, settings: InputSettings, occasion: object) -> ExposureFiles:
    """An image with the files that are beside it. Each folder is listed once for each `occasion`."""
    with _folders_lock:
        found = _with_sides({image: True}, _folders(settings, occasion), settings.planes)
    return found[0] if found else ExposureFiles(image)


@functools.lru_cache(maxsize=1)
def _folders(settings: InputSettings, occasion: object) -> Folders:
    return Folders(side_rules(settings))


def _next_block(files: Iterator[tuple[str, bool]], folders: Folders) -> dict[str, bool]:
    """Paths in order, each with whether it was named outright. Of two ways to a file, the shorter stays."""
    distinct: dict[str, tuple[str, bool]] = {}
    for path, outright in itertools.islice(files, BLOCK):
        key = folders.key(path)
        if key in distinct:
            other, named_before = distinct[key]
            path, outright = min(path, other, key=lambda way: (len(way), way)), outright or named_before
        distinct[key] = path, outright
    return dict(sorted(distinct.values()))


def _with_sides(named: dict[str, bool], folders: Folders, planes: bool) -> list[ExposureFiles]:
    # A local FITS file is in its folder's listing, if it exists.
    unlisted = [path for path in named if is_url(path) or not FITS_SUFFIX.search(path)]
    for path in unlisted:
        folders.note(path)
    present = {stem_key(path) for path in unlisted if not path.lower().endswith(".head")}
    exposures = []
    for path, outright in named.items():
        if not (outright or folders.has_sides(path)):
            exposures.append(ExposureFiles(path, (), None, False))
        elif not folders.is_side(path, present):
            sides, head = folders.sides(path)
            exposures.append(ExposureFiles(path, sides if planes else (), head, outright))
    return exposures


def _expand(entry: str, folders: Folders) -> Iterator[tuple[str, bool]]:
    """The files that one input stands for, each with whether it is the input itself."""
    path = locate(entry)
    if is_url(path):
        is_pattern = glob.has_magic(path.split("/", 3)[-1]) and not (is_web(path) and "?" in path)
        is_folder = not is_pattern and _is_remote_folder(path)
    else:
        is_pattern = glob.has_magic(entry) and not os.path.lexists(path)
        is_folder = not is_pattern and folders.is_folder(path)
    if not (is_pattern or is_folder):
        yield path, True
        return
    found = _match(entry, folders) if is_pattern else folders.search([path])
    if first := next(found, None):
        yield from ((file, False) for file in itertools.chain([first], found))
    elif is_folder:
        raise UsageError(f"{redact(entry)}: no FITS files (.fits, .fit, .fts, .fz) in or below this folder")
    else:
        hint = "; HDUs are chosen by ccd_hdus in the config's [input] table" if entry.endswith("]") else ""
        raise UsageError(f"{redact(entry)}: no file matches{hint}")


def _is_remote_folder(url: str) -> bool:
    if is_web(url) or FITS_SUFFIX.search(url):
        return url.endswith("/") and "?" not in url
    try:
        return bool(filesystem(url).isdir(url))
    except Exception as error:
        raise UsageError(f"{redact(url)}: {cause(error)}") from None


def _match(pattern: str, folders: Folders) -> Iterator[str]:
    """The FITS files among and below the matches; failing those, the matching files of any name."""
    matched_folders, any_fits = [], False
    for path, is_folder in _glob(pattern):
        if is_folder:
            matched_folders.append(path)
        elif is_fits_name(split(path)[1]):
            any_fits = True
            yield path
    for path in folders.search(matched_folders):
        any_fits = True
        yield path
    if not any_fits:
        yield from (path for path, is_folder in _glob(pattern) if not is_folder)


def _glob(pattern: str) -> Iterator[tuple[str, bool]]:
    """Each match, and whether it is a folder."""
    if is_url(locate(pattern)):
        try:
            system = filesystem(pattern)
            details = system.glob(pattern, detail=True)
        except Exception as error:
            raise UsageError(f"{redact(pattern)}: {cause(error)}") from None
        return ((system.unstrip_protocol(p), about["type"] == "directory") for p, about in details.items())
    # A relative pattern stays relative, since the working folder's own name may hold [ or *.
    local = locate(pattern) if is_url(pattern) else os.path.expanduser(pattern)
    return ((os.path.abspath(p), os.path.isdir(p)) for p in glob.iglob(local, recursive=True))
