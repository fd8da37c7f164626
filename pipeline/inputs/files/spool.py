"""Files that can only be read from their start: packed as a whole, or on a server that ignores ranges.

Each is copied, as far as needed, into a temporary file. The copy has no name, and so is gone with the last
process that holds it, even if that is killed. A machine's processes share it through `lending`.
"""

import bz2
import contextlib
import functools
import gzip
import tempfile
import threading
import weakref
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any, cast

import numpy as np
from isal import igzip, isal_zlib
from numpy.typing import NDArray

from fpfpipe.inputs.files import lending
from fpfpipe.inputs.files.local import LocalFile
from fpfpipe.inputs.files.urls import cause, filesystem, is_url, is_web

# By their first two bytes. ISA-L unpacks gzip three times as fast as zlib.
UNPACKERS: dict[bytes, Callable[[Any], Any]] = {b"\x1f\x8b": igzip.open, b"BZ": bz2.open}
REMOTE_PIECE = 1 << 24  # each request costs a round trip
# An image, its mask and its weight, and one more for the exposure that another thread is finishing.
_KEPT = 4
_lock = threading.Lock()
_IsalError = cast(type[Exception], isal_zlib.error)


@contextlib.contextmanager
def spooled(path: str, version: tuple[Any, ...]) -> Iterator["_Spool"]:
    with _lock:
        spool = _recent(path, version)
    if spool.is_whole:
        yield spool
        return
    # A file's first use is the scan of its headers, which goes to its end. Other processes wait for that.
    with lending.in_turn(repr((path, version))) as loan:
        spool.borrow(loan)
        yield spool
        spool.lend(loan)


@functools.lru_cache(maxsize=_KEPT)
def _recent(path: str, version: tuple[Any, ...]) -> "_Spool":
    return _Spool(path)


class _Spool:
    piece = LocalFile.piece

    def __init__(self, path: str) -> None:
        self._path = path
        self._lock = threading.Lock()
        self._open = contextlib.ExitStack()
        self._copy: IO[bytes]
        self._source: Any = None
        self._length, self.is_whole = 0, False
        weakref.finalize(self, self._open.close)

    def read(self, offset: int, size: int) -> bytes:
        with self._lock:
            return self._up_to(offset + size).read(offset, size)

    def view(self, offset: int, size: int) -> NDArray[np.uint8]:
        with self._lock:
            return self._up_to(offset + size).view(offset, size)

    def borrow(self, loan: lending.Loan) -> None:
        with self._lock:
            if not self.is_whole and (found := loan.borrow()):
                self._open.close()
                self._copy, self._length, self.is_whole = self._open.enter_context(found[0]), found[1], True

    def lend(self, loan: lending.Loan) -> None:
        with self._lock:
            if self.is_whole:
                loan.lend(self._copy, self._length)

    def _up_to(self, length: int) -> LocalFile:
        try:
            if self._source is None and not self.is_whole:
                self._start()
            self._extend(length)
        except BaseException:  # the trouble may pass (a full disk, the network), so start again next time
            self._source, self._length, self.is_whole = None, 0, False
            self._open.close()
            raise
        return LocalFile(self._copy, self._length)

    def _start(self) -> None:
        self._copy = self._open.enter_context(tempfile.TemporaryFile(prefix="fpfpipe-"))  # noqa: SIM115
        with self._stream() as stream:
            unpack = UNPACKERS.get(stream.read(2))
        stream = self._open.enter_context(self._stream())
        self._source = self._open.enter_context(unpack(stream)) if unpack else stream

    def _stream(self) -> Any:
        if not is_url(self._path):
            return open(self._path, "rb")
        block_size = 0 if is_web(self._path) else REMOTE_PIECE  # 0 is one request for the whole file
        return filesystem(self._path).open(self._path, "rb", block_size=block_size)

    def _extend(self, length: int) -> None:
        self._copy.seek(self._length)
        while self._length < length and not self.is_whole:
            piece = self._next_piece()
            self.is_whole = not piece
            try:
                self._length += self._copy.write(piece)
                self._copy.flush()
            except OSError as error:
                raise OSError(f"cannot be unpacked into {tempfile.gettempdir()}: {cause(error)}") from None

    def _next_piece(self) -> bytes:
        read = getattr(self._source, "read1", self._source.read)  # read1 loses nothing before a cut
        try:
            return read(1 << 20)
        except (EOFError, _IsalError, zlib.error, OSError) as error:
            is_in_the_data = isinstance(error, (EOFError, _IsalError, gzip.BadGzipFile))
            if is_in_the_data and isinstance(self._source, igzip.IGzipFile):
                self._go_on_with_zlib()
                return self._next_piece()
            _check_end(error, self._length)
            return b""

    def _go_on_with_zlib(self) -> None:
        """ISA-L drops what it has unpacked just before a cut, a trailer or damage. zlib hands that over."""
        self._source = self._open.enter_context(gzip.open(self._open.enter_context(self._stream())))  # noqa: SIM115
        self._copy.seek(0)
        self._length = 0


def _check_end(error: Exception, length: int) -> None:
    """Raise, unless what stopped the unpacking after `length` bytes can be taken for the end of the file."""
    if isinstance(error, EOFError):  # cut short, which the reader finds out as it would with a plain file
        if not length:
            raise OSError("the file is truncated") from None
    elif not (isinstance(error, zlib.error | gzip.BadGzipFile) or "Invalid data" in str(error)):
        raise error
    elif not (length and "Not a gzipped file" in str(error)):  # gunzip too ignores a trailer
        raise OSError(f"the compressed data are damaged ({error})") from None
