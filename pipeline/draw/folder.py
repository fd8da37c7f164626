"""The folder that a draw writes, and its note of what is there.

A part's name stands for all that its rows depend on, and it appears whole. The stamps belong to one list of
parts, and have no metadata unless they are complete and that list is what the folder holds.
"""

import contextlib
import json
import re
from collections.abc import Collection, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from fpfpipe.draw.shapes import NOTE
from fpfpipe.draw.work import SHAPES, SORTED, STAMPS, Written, digest
from fpfpipe.errors import UsageError
from fpfpipe.inputs.files.urls import cause, redact
from fpfpipe.store.objects import SCRATCH, Objects
from fpfpipe.store.root import MANIFEST as STORE_MANIFEST

MANIFEST = "draw.json"
_PART = re.compile(r"\d{6,}-\d{5,}-[0-9a-f]{16}\.parquet")
_METADATA = (f"{STAMPS}/zarr.json", f"{STAMPS}/image/zarr.json")


class Folder:
    """Raises UsageError for a place where a draw would spoil what is not its own. It writes nothing yet."""

    def __init__(self, url: str) -> None:
        try:
            self.objects = Objects(url)
            names = self.objects.names()
            held = {name: self.objects.names(name) for name in (SHAPES, STAMPS) if name in names}
        except NotADirectoryError as error:
            raise UsageError(f"{redact(error.filename).rstrip('/')}: is a file, and not a folder") from None
        except Exception as error:  # object stores raise errors of their own kinds
            raise UsageError(f"{redact(url)}: cannot be read: {cause(error)}") from None
        if STORE_MANIFEST in names:
            raise UsageError(f"{self}: is a store: give the draw a folder of its own")
        # Parquet's readers pass over names that start so.
        foreign = [
            f"{SHAPES}/{n}" for n in held.get(SHAPES, ()) if n[0] not in "._" and not _PART.fullmatch(n)
        ]
        foreign += [STAMPS] if held.get(STAMPS) and MANIFEST not in names else []
        foreign += [MANIFEST] if MANIFEST in names and not self._read_note() else []
        if foreign:
            raise UsageError(
                f"{self}/{foreign[0]}: is not from `fpfpipe draw`: move it, or name another folder"
            )
        self.note: dict[str, Any] = {}

    def __str__(self) -> str:
        return str(self.objects)

    def finished(self, version: str) -> dict[str, Any] | None:
        """What was noted of the shapes, if they are complete, of this version, and all still there."""
        self.note = self._read_note()
        shapes = self.note.get("shapes")
        return (
            shapes if shapes and shapes["version"] == version and shapes["sizes"] == self._parts() else None
        )

    def begin(self, scratch: Collection[str]) -> None:
        """Note that the shapes are incomplete, and drop all scratch objects but these."""
        self._save(shapes=None)
        self.objects.delete(
            [key for key in self.objects.sizes(SORTED) if key.removesuffix(".npz") not in scratch]
        )

    def keep_only(self, keys: Sequence[str]) -> dict[str, Written]:
        """Remove every other part, and any that is damaged. Returns those that are left."""
        there = self._parts()
        found = self.objects.map(self._written, [key for key in keys if key in there])
        kept = {part.key: part for part in found if part}
        if not len(kept) == len(keys) == len(there):
            self.objects.delete(_METADATA)
        self.objects.delete(sorted(there.keys() - kept.keys()))
        return kept

    def finish_shapes(self, version: str, parts: Sequence[Written], counts: dict[str, int]) -> dict[str, Any]:
        self.objects.sync([SHAPES])
        self._save(shapes={"version": version, "sizes": self._parts(), "parts": parts, "counts": counts})
        self.objects.delete(self.objects.sizes(SORTED))
        return dict(self.note["shapes"])

    def has_stamps(self, parts: Sequence[Written], size: int | None = None) -> bool:
        """Whether the stamps are complete and belong to these parts; with `size`, also that they have it."""
        stamps = self.note.get("stamps")
        if not stamps or stamps["parts"] != _version(parts) or size not in (None, stamps["size"]):
            return False
        return bool(stamps["sizes"]) and stamps["sizes"] == self.objects.sizes(STAMPS)

    def stamp_size(self, parts: Sequence[Written]) -> int | None:
        """Of the stamps that a draw once completed for these parts."""
        stamps = self.note.get("stamps")
        return stamps["size"] if stamps and stamps["sizes"] and stamps["parts"] == _version(parts) else None

    def begin_stamps(self, parts: Sequence[Written], size: int) -> set[str]:
        """Returns the keys of the shards that an earlier draw of the same stamps left."""
        stamps, wanted = self.note.get("stamps") or {}, {"parts": _version(parts), "size": size}
        self.objects.delete(_METADATA)
        there = self.objects.sizes(STAMPS)
        is_same = wanted.items() <= stamps.items()
        kept = {
            key for key, length in there.items() if is_same and stamps["sizes"].get(key, length) == length
        }
        self.objects.delete(there.keys() - kept)
        self._save(stamps=wanted | {"sizes": {}})
        return kept

    def finish_stamps(self) -> None:
        sizes = self.objects.sizes(STAMPS)
        self.objects.sync(key for key in _METADATA if key in sizes)
        self._save(stamps=self.note["stamps"] | {"sizes": sizes})

    def drop_stale_stamps(self, parts: Sequence[Written]) -> bool:
        """Returns whether there were any."""
        if not (stamps := self.note.get("stamps")) or stamps["parts"] == _version(parts):
            return False
        self.objects.delete([*_METADATA, *self.objects.sizes(STAMPS)])
        self.objects.prune(STAMPS)
        self._save(stamps=None)
        return True

    def tidy(self) -> None:
        self.objects.prune(SCRATCH)

    def _parts(self) -> dict[str, int]:
        found = self.objects.sizes(SHAPES).items()
        return {key: size for key, size in found if _PART.fullmatch(key.removeprefix(f"{SHAPES}/"))}

    def _written(self, key: str) -> Written | None:
        with (
            contextlib.suppress(OSError, pa.ArrowInvalid, KeyError, TypeError),
            self.objects.open(key) as file,
        ):
            footer = pq.read_metadata(file)
            return Written(key, footer.num_rows, json.loads(footer.metadata[NOTE.encode()])["flagged"])
        return None

    def _read_note(self) -> dict[str, Any]:
        with contextlib.suppress(FileNotFoundError, IsADirectoryError, ValueError):
            note = json.loads(self.objects.read(MANIFEST))
            if isinstance(note, dict) and note.get("written_by") == "fpfpipe draw":
                return note
        return {}

    def _save(self, **changes: Any) -> None:
        self.note = {"written_by": "fpfpipe draw", **self.note, **changes}
        self.objects.write(MANIFEST, json.dumps(self.note).encode())


def _version(parts: Sequence[Written]) -> str:
    return digest([part.key for part in parts])
