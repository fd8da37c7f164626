"""Exposures' names.

A name is the file's base name without its suffixes. Where another file has a claim to that, a hash of the
path is added. The store remembers each file's name, so it never changes with the list of inputs.
"""

import contextlib
import hashlib
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

from fpfpipe.graph.fingerprints import MISSING, fingerprint, same_content
from fpfpipe.inputs.files.urls import identity, is_url
from fpfpipe.inputs.finding.listing import ExposureFiles
from fpfpipe.store.records import Record
from fpfpipe.store.root import DamagedRecord, Store

_HASH_DIGITS = 12  # a clash is unlikely even among a million files of one base name
_MAX_STEM_BYTES = 200  # leaves room for the hash and a suffix in a file system's 255
# What a file system, a URL or a glob would read as more than a letter, and bytes that are not text.
_UNSAFE = re.compile(r"[\x00-\x1f\x7f/\\:*?#\[\]\ud800-\udfff]")


def name_exposures(store: Store, inputs: Sequence[ExposureFiles]) -> Iterator[tuple[str, ExposureFiles]]:
    # Some file systems ignore letter case, so stems that differ only in it are rivals too.
    rivals: defaultdict[str, list[ExposureFiles]] = defaultdict(list)
    for files in inputs:
        rivals[_plain_name(files).casefold()].append(files)
    stored: defaultdict[str, list[str]] = defaultdict(list)
    for name in store.exposures():
        for stem in {name, re.sub(rf"-[0-9a-f]{{{_HASH_DIGITS}}}$", "", name)}:
            stored[stem.casefold()].append(name)
    for named in store.map(lambda stem: _name_rivals(store, rivals[stem], stored.get(stem, [])), rivals):
        yield from named


def _name_rivals(
    store: Store, rivals: list[ExposureFiles], stored: list[str]
) -> list[tuple[str, ExposureFiles]]:
    unclaimed: dict[str, Record] = {}
    for name in stored:
        with contextlib.suppress(DamagedRecord):
            record = store.record(name)
            unclaimed[_place(record.source)] = record
    contested = len(rivals) > 1 or bool(unclaimed)
    own = [unclaimed.pop(_place(identity(files.image)), None) for files in rivals]
    gone = [old for old in unclaimed.values() if fingerprint(old.source) == MISSING] if None in own else []

    named = []
    for files, found in zip(rivals, own, strict=True):
        if found := found or _claim_moved(files, gone):
            named.append((found.exposure, files))
        else:
            named.append((_hashed_name(files) if contested else _plain_name(files), files))
    return named


def _place(source: str) -> str:
    """The same for a file whichever links lead to its folder."""
    folder, name = os.path.split(source)
    return source if is_url(source) else os.path.join(os.path.realpath(folder), name)


def _claim_moved(files: ExposureFiles, gone: list[Record]) -> Record | None:
    """A file that was moved is still the same exposure, and must not be stored twice."""
    content = fingerprint(files.image) if gone else MISSING
    for record in gone:
        if not record.stages or same_content(record.stages["stamps"].inputs["image"], content):
            gone.remove(record)
            return record
    return None


def _plain_name(files: ExposureFiles) -> str:
    name = _UNSAFE.sub("-", files.stem).encode()[:_MAX_STEM_BYTES].decode(errors="ignore")
    # Parquet readers skip files whose names start with "." or "_".
    return name if name and name[0] not in "._" else f"x{name}"


def _hashed_name(files: ExposureFiles) -> str:
    digest = hashlib.sha256(identity(files.image).encode(errors="surrogatepass")).hexdigest()
    return f"{_plain_name(files)}-{digest[:_HASH_DIGITS]}"
