"""Random access to the bytes of a FITS file, be it local or remote, plain or compressed as a whole."""

import bz2
import contextlib
import functools
import gzip
import io
import os
import stat
import tempfile
import threading
import weakref
import zlib
from collections.abc import Iterator
from typing import IO, Any, Protocol

from fpfpipe.errors import FpfpipeError, InputError
from fpfpipe.inputs.files.urls import cause, filesystem, is_url, is_web, redact

_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open}
# An image, its mask and its weight, and one more for the exposure that another thread is finishing.
_SPOOLS_KEPT = 4
_spool_lock = threading.Lock()


class File(Protocol):
    piece: int  # the number of bytes that it is best to ask for at once

    def read(self, offset: int, size: int) -> bytes:
        """Up to `size` bytes; fewer only where the file ends."""


@contextlib.contextmanager
def open_file(path: str) -> Iterator[File]:
    """Open a file. Whatever goes wrong with it, now or while it is read, is an InputError that names it."""
    with contextlib.ExitStack() as stack:
        try:
            yield _open_remote(path) if is_url(path) else _open_local(path, stack)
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
    return _Local(io.BytesIO(content), len(content))


def _open_local(path: str, stack: contextlib.ExitStack) -> File:
    status = os.stat(path)
    if not stat.S_ISREG(status.st_mode):  # to open a pipe would block for ever
        raise OSError("not a regular file")
    file = _Local(stack.enter_context(open(path, "rb")), status.st_size)  # noqa: SIM115
    version = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    return _spooled(path, version) if file.read(0, 2) in _UNPACKERS else file


def _open_remote(url: str) -> File:
    system = filesystem(url)
    about = system.info(url)
    version = tuple(str(about.get(key)) for key in ("size", "ETag", "LastModified", "Last-Modified", "mtime"))
    if about.get("size") is None or (is_web(url) and not _serves_ranges(system, url)):
        return _spooled(url, version)
    file = _Remote(system, url, about["size"])
    return _spooled(url, version) if file.read(0, 2) in _UNPACKERS else file


@functools.lru_cache(maxsize=64)
def _serves_ranges(system: Any, url: str) -> bool:
    """A web server may ignore a range and send the whole file, so look at the answer as a stream."""
    with system.open(url, "rb", block_size=0, headers={"Range": "bytes=0-0"}) as stream:
        return len(stream.read(2)) < 2


class _Local:
    piece = 1 << 18  # stays in the L2 cache between the read and the byte swap

    def __init__(self, stream: IO[bytes], size: int) -> None:
        self._stream, self._size = stream, size

    def read(self, offset: int, size: int) -> bytes:
        if offset >= self._size:
            return b""
        self._stream.seek(offset)
        return self._stream.read(min(size, self._size - offset))


class _Remote:
    piece = 1 << 24  # each request costs a round trip

    def __init__(self, system: Any, url: str, size: int) -> None:
        self._system, self._url, self._size = system, url, size

    def read(self, offset: int, size: int) -> bytes:
        end = min(offset + size, self._size)
        return self._system.cat_file(self._url, start=offset, end=end) if offset < end else b""


def _spooled(path: str, version: tuple[Any, ...]) -> File:
    with _spool_lock:
        return _recent_spool(path, version)


@functools.lru_cache(maxsize=_SPOOLS_KEPT)
def _recent_spool(path: str, version: tuple[Any, ...]) -> "_Spool":
    return _Spool(path)


class _Spool:
    """A file that can only be read from its start, copied as far as needed into a temporary file.

    So a process unpacks a file once, however many of its CCDs it reads. The copy has no name, and is gone
    with the process even if that is killed.
    """

    piece = _Local.piece

    def __init__(self, path: str) -> None:
        self._path = path
        self._lock = threading.Lock()
        self._open = contextlib.ExitStack()
        self._source: Any = None
        weakref.finalize(self, self._open.close)

    def read(self, offset: int, size: int) -> bytes:
        with self._lock:
            try:
                if self._source is None:
                    self._start()
                self._extend(offset + size)
            except BaseException:  # the trouble may pass (a full disk, the network), so start again next time
                self._source = None
                self._open.close()
                raise
            return _Local(self._copy, self._length).read(offset, size)

    def _start(self) -> None:
        self._copy = self._open.enter_context(tempfile.TemporaryFile(prefix="fpfpipe-"))  # noqa: SIM115
        self._length, self._ended = 0, False
        with self._stream() as stream:
            unpack = _UNPACKERS.get(stream.read(2))
        stream = self._open.enter_context(self._stream())
        self._source = self._open.enter_context(unpack(stream)) if unpack else stream

    def _stream(self) -> Any:
        if not is_url(self._path):
            return open(self._path, "rb")
        block_size = 0 if is_web(self._path) else _Remote.piece  # 0 is one request for the whole file
        return filesystem(self._path).open(self._path, "rb", block_size=block_size)

    def _extend(self, length: int) -> None:
        self._copy.seek(self._length)
        while self._length < length and not self._ended:
            piece = self._next_piece()
            self._ended = not piece
            try:
                self._length += self._copy.write(piece)
                self._copy.flush()
            except OSError as error:
                raise OSError(f"cannot be unpacked into {tempfile.gettempdir()}: {cause(error)}") from None

    def _next_piece(self) -> bytes:
        read = getattr(self._source, "read1", self._source.read)  # read1 loses nothing before a cut
        try:
            return read(1 << 20)
        except EOFError:  # cut short, which the reader finds out as it would with a plain file
            if not self._length:
                raise OSError("the file is truncated") from None
        except (zlib.error, OSError) as error:
            if not (isinstance(error, zlib.error | gzip.BadGzipFile) or "Invalid data" in str(error)):
                raise
            if not (self._length and "Not a gzipped file" in str(error)):  # gunzip too ignores a trailer
                raise OSError(f"the compressed data are damaged ({error})") from None
        return b""
