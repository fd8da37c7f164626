"""The bytes of a file on this machine."""

import contextlib
import mmap
import sys
from typing import IO

import numpy as np
from numpy.typing import NDArray

# Less than this is copied in a millisecond or two, and a copy is safe from whatever befalls the file.
MAPPED_BYTES = 1 << 22
_MADV_POPULATE_READ = 22  # of Linux 5.14 and later; Python has no name for it


class LocalFile:
    piece = 1 << 18  # stays in the L2 cache between the read and the byte swap

    def __init__(self, stream: IO[bytes], size: int) -> None:
        self._stream, self._size = stream, size

    def read(self, offset: int, size: int) -> bytes:
        if offset >= self._size:
            return b""
        self._stream.seek(offset)
        return self._stream.read(min(size, self._size - offset))

    def view(self, offset: int, size: int) -> NDArray[np.uint8]:
        """Where it can be, this is the system's own cache of the file, and no copy."""
        size = min(size, self._size - offset)
        if size >= MAPPED_BYTES and sys.platform == "linux":
            start = offset - offset % mmap.ALLOCATIONGRANULARITY
            # A fault of the disk, or a file that has shrunk, is left for the plain read to report.
            with contextlib.suppress(OSError, ValueError):
                length = offset + size - start
                pages = mmap.mmap(self._stream.fileno(), length, access=mmap.ACCESS_READ, offset=start)
                # All are read now and in order: page by page, a network file system would crawl.
                pages.madvise(_MADV_POPULATE_READ)
                return np.frombuffer(pages, np.uint8, size, offset - start)
        return np.frombuffer(self.read(offset, size), np.uint8)
