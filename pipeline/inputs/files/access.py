"""Random access to the bytes of a FITS file, be it local or remote, plain or compressed as a whole."""

import contextlib
import functools
import io
import os
import stat
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from fpfpipe.errors import FpfpipeError, InputError
from fpfpipe.inputs.files.local import LocalFile
from fpfpipe.inputs.files.spool import REMOTE_PIECE, UNPACKERS, spooled
from fpfpipe.inputs.files.urls import cause, filesystem, is_url, is_web, redact


class File(Protocol):
    piece: int  # the number of bytes that it is best to ask for at once

    def read(self, offset: int, size: int) -> bytes:
        """Up to `size` bytes; fewer only where the file ends."""

    def view(self, offset: int, size: int) -> NDArray[np.uint8]:
        """The same as a read-only array, for a large stretch. It outlasts the open file."""


@contextlib.contextmanager
def open_file(path: str) -> Iterator[File]:
    """Open a file. Whatever goes wrong with it, now or while it is read, is an InputError that names it."""
    with contextlib.ExitStack() as stack:
        try:
            yield _open_remote(path, stack) if is_url(path) else _open_local(path, stack)
        except MemoryError:
            raise
        except Exception as error:  # each file system and codec has errors of its own
            failure = (
                error if isinstance(error, FpfpipeError) else InputError(f"{redact(path)}: {cause(error)}")
            )
            try:
                raise failure from None
            finally:  # Dask sends an error with all that led to it, and aiohttp's errors cannot be pickled
                failure.__context__ = None


def in_memory(content: bytes) -> File:
    return LocalFile(io.BytesIO(content), len(content))


def _open_local(path: str, stack: contextlib.ExitStack) -> File:
    status = os.stat(path)
    if not stat.S_ISREG(status.st_mode):  # to open a pipe would block for ever
        raise OSError("not a regular file")
    file = LocalFile(stack.enter_context(open(path, "rb")), status.st_size)  # noqa: SIM115
    version = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    return stack.enter_context(spooled(path, version)) if file.read(0, 2) in UNPACKERS else file


def _open_remote(url: str, stack: contextlib.ExitStack) -> File:
    system = filesystem(url)
    about = system.info(url)
    version = tuple(str(about.get(key)) for key in ("size", "ETag", "LastModified", "Last-Modified", "mtime"))
    if about.get("size") is None or (is_web(url) and not _serves_ranges(system, url)):
        return stack.enter_context(spooled(url, version))
    file = _Remote(system, url, about["size"])
    return stack.enter_context(spooled(url, version)) if file.read(0, 2) in UNPACKERS else file


@functools.lru_cache(maxsize=64)
def _serves_ranges(system: Any, url: str) -> bool:
    """A web server may ignore a range and send the whole file, so look at the answer as a stream."""
    with system.open(url, "rb", block_size=0, headers={"Range": "bytes=0-0"}) as stream:
        return len(stream.read(2)) < 2


class _Remote:
    piece = REMOTE_PIECE

    def __init__(self, system: Any, url: str, size: int) -> None:
        self._system, self._url, self._size = system, url, size

    def read(self, offset: int, size: int) -> bytes:
        end = min(offset + size, self._size)
        return self._system.cat_file(self._url, start=offset, end=end) if offset < end else b""

    def view(self, offset: int, size: int) -> NDArray[np.uint8]:
        content = np.empty(max(0, min(size, self._size - offset)), np.uint8)
        done = 0
        while piece := self.read(offset + done, min(self.piece, len(content) - done)):
            content[done : done + len(piece)] = np.frombuffer(piece, np.uint8)
            done += len(piece)
        content.flags.writeable = False
        return content[:done]
