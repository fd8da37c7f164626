"""CHECKSUM and DATASUM (FITS standard 4.0, section 4.4.2.7).

DATASUM is the ones' complement sum of the data's 32-bit words, and CHECKSUM makes that of the whole HDU zero.
Such a sum is a plain one modulo 2³² - 1. So the header alone shows whether it has been edited since.
"""

import contextlib
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpfpipe.inputs.files.access import File
from fpfpipe.inputs.fits.detector import is_cut_out
from fpfpipe.inputs.fits.hdus import Hdu

_MODULUS = 2**32 - 1
_TIME = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d")
_ADVICE = "[input] checksums = false reads it all the same"


def warnings(hdu: Hdu) -> list[str]:
    """What the header alone shows to be amiss."""
    if _is_left_over(hdu):
        return ["the data are not verified: it was cut out or rewritten after its checksums were made"]
    if _has_checksum(hdu) and _datasum(hdu) is not None and not _header_is_intact(hdu):
        return ["the header was edited after its CHECKSUM was made"]
    return []


@contextlib.contextmanager
def verified(file: File, hdu: Hdu) -> Iterator[File]:
    """The file, to read the HDU's data from in order. Raises ValueError at the end if they are damaged."""
    datasum = _datasum(hdu)
    if (datasum is None and not _has_checksum(hdu)) or _is_left_over(hdu):
        yield file
        return
    summing = _Summing(file, hdu)
    yield summing
    total = summing.finish()
    if total == datasum or (_has_checksum(hdu) and (_header_sum(hdu) + total) % _MODULUS == 0):
        return
    if datasum is None:
        raise ValueError(f"its data are damaged or its header was edited: CHECKSUM does not match; {_ADVICE}")
    raise ValueError(f"its data are damaged: they do not match DATASUM; {_ADVICE}")


class _Summing:
    """A file that sums an HDU's data as they are read."""

    def __init__(self, file: File, hdu: Hdu) -> None:
        self.piece = file.piece
        self._file, self._next, self._end, self._total = file, hdu.data_offset, hdu.end, 0
        self._padding = hdu.data_offset + hdu.data_size

    def read(self, offset: int, size: int) -> bytes:
        return self._through(self._file.read, offset, size)

    def view(self, offset: int, size: int) -> NDArray[np.uint8]:
        return self._through(self._file.view, offset, size)

    def _through(self, read: Callable[[int, int], Any], offset: int, size: int) -> Any:
        # The padding counts too, and comes with the last of the data: a remote file is spared a request.
        is_last = offset + size >= self._padding
        content = read(offset, max(size, self._end - offset) if is_last else size)
        if offset <= self._next:
            new = memoryview(content)[self._next - offset : self._end - offset]
            words = new[: len(new) // 4 * 4]
            self._total += _sum(words)
            self._next += len(words)
        return content[:size]

    def finish(self) -> int:
        for offset in range(self._next, self._end, self.piece):
            self._total += _sum(self._file.read(offset, min(self.piece, self._end - offset)))
        return self._total % _MODULUS


def _sum(content: bytes | memoryview) -> int:
    """Of big-endian words, the last filled up with zeros."""
    whole = len(content) // 4 * 4
    last = int.from_bytes(bytes(content[whole:]).ljust(4, b"\0"), "big")
    return int(np.frombuffer(content, ">u4", whole // 4).sum(dtype=np.uint64)) + last


def _datasum(hdu: Hdu) -> int | None:
    """None for a blank one too, which the standard takes as unknown."""
    text = hdu.header.text("DATASUM")
    return int(text) % _MODULUS if text.isascii() and text.isdecimal() else None


def _has_checksum(hdu: Hdu) -> bool:
    return bool(hdu.header.text("CHECKSUM").strip("0"))  # zeros hold its place until it is computed


def _header_sum(hdu: Hdu) -> int:
    return _sum((hdu.header.source + "END").ljust(hdu.data_offset - hdu.offset).encode("latin-1"))


def _header_is_intact(hdu: Hdu) -> bool:
    datasum = _datasum(hdu)
    return _has_checksum(hdu) and datasum is not None and (_header_sum(hdu) + datasum) % _MODULUS == 0


def _is_left_over(hdu: Hdu) -> bool:
    """Whether the sums are those of other data: IRAF and many cut-out services copy the cards unchanged."""
    header = hdu.header
    if not hdu.data_size or _datasum(hdu) is None or _header_is_intact(hdu):
        return False
    summed = _TIME.search(header.comment("DATASUM"))
    written = [found[0] for key in ("DATE", "IRAF-TLM") if (found := _TIME.match(header.text(key)))]
    is_rewritten = summed is not None and any(time > summed[0] for time in written)
    # 0 is the sum of an empty primary HDU, whose cards the image has taken over.
    return is_rewritten or is_cut_out(header, hdu.shape) or _datasum(hdu) == 0
