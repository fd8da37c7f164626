"""Output files, which appear whole or not at all, and never in place of another program's."""

import os
from pathlib import Path
from typing import IO, Self

from fpfpipe import __version__
from fpfpipe.errors import FpfpipeError, UsageError
from fpfpipe.inputs.files.urls import is_url, locate, redact
from fpfpipe.store.objects import new_token
from fpfpipe.store.root import Store

_MARK = "Exported by fpfpipe"
_MARK_WITHIN = 2880  # bytes: one FITS block
SIGNATURE = f"{_MARK} {__version__}"  # near the top of every file, so that a later export may replace it


def local_path(output: str, store: Store) -> Path:
    """The absolute path of an output, which must be on this machine and outside the store."""
    if is_url(path := locate(output)):
        raise UsageError(f"{redact(output)}: the output must be a local path, not a URL")
    if store.objects.is_local:
        root, resolved = Path(store.objects.root).resolve(), Path(path).resolve()
        if any(resolved.is_relative_to(root / folder) for folder in ("centroids", "exposures", "records")):
            raise UsageError(f"{output}: is among the store's own files")
    return Path(path)


class Drafts:
    """An exposure's files. They get their names at the end of the block, if it raised nothing."""

    def __init__(self, folder: Path, exposure: str) -> None:
        self.folder, self.exposure = folder, exposure
        self.written: list[Path] = []
        self._drafts: dict[Path, Path] = {}  # by the path that each will have

    def path(self, suffix: str, avoid: str = "") -> Path:
        """A file's path. Characters that its reader would misread, `avoid`, are percent-encoded."""
        avoid += "%" if avoid else ""  # or two exposures could share a name
        stem = "".join(f"%{ord(letter):02X}" if letter in avoid else letter for letter in self.exposure)
        return self.folder / (stem + suffix)

    def create(self, suffix: str, avoid: str = "") -> IO[bytes]:
        path = self.path(suffix, avoid)
        # NAME.fits may well be the image itself, and NAME.psf the work of PSFEx.
        if path.exists() and not _is_ours(path):
            raise FpfpipeError(
                f"{path} exists and is not from fpfpipe export: move it, or use another folder"
            )
        self._drafts[path] = self.folder / f".fpfpipe-{new_token()}.tmp"
        return self._drafts[path].open("xb")

    def discard(self) -> None:
        """Drop the files that were created so far."""
        while self._drafts:
            self._drafts.popitem()[1].unlink(missing_ok=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        try:
            if error is None:
                for path, draft in self._drafts.items():
                    os.replace(draft, path)
                    self.written.append(path)
        finally:
            self.discard()


def _is_ours(path: Path) -> bool:
    with path.open("rb") as file:
        return _MARK.encode() in file.read(_MARK_WITHIN)
