"""A CCD's pixels in the type that they were stored in, as kernels read them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.jit import disjoint, inner, kernel
from fpfpipe.stages.numerics.arrays import Singles, read_only
from fpfpipe.stages.numerics.prefetch import prefetch

CACHE_LINE = 16  # pixels


class Stored(NamedTuple):
    """Pixels of any of the types of `Ccd`, in one form, so that each kernel is compiled once for all."""

    words: NDArray[np.uint32]  # the bits of floats; of size 0 for integers
    shorts: NDArray[np.uint16]  # those of integers; of size 0 for floats
    is_swapped: bool  # of floats: their bytes are not in this machine's order
    is_signed: bool  # of integers

    @classmethod
    def of(cls, pixels: NDArray[Any]) -> "Stored":
        words, shorts = np.empty((0, 0), np.uint32), np.empty((0, 0), np.uint16)
        if pixels.dtype in (np.uint16, np.int16):
            shorts = pixels.view(np.uint16)
        else:
            pixels = pixels if pixels.dtype.type is np.float32 else pixels.astype(np.float32)
            words = pixels.view(np.uint32)
        return cls(read_only(words), read_only(shorts), not pixels.dtype.isnative, pixels.dtype.kind == "i")


def sample(stored: Stored, rows: NDArray[np.int64], columns: NDArray[np.int64]) -> Singles:
    """pixels[rows][:, columns].T: several times as fast as numpy, for a few short runs of columns."""
    values = np.empty((len(columns), len(rows)), np.float32)
    _sample(stored, rows, columns, values)
    return values


@kernel(unroll=False)
def _sample(stored: Stored, rows: NDArray[np.int64], columns: NDArray[np.int64], values: Singles) -> None:
    if stored.shorts.size:
        _sample_rows(stored.shorts, stored.is_signed, rows, columns, values)
    else:
        _sample_rows(stored.words, stored.is_swapped, rows, columns, values)


@disjoint
def _sample_rows(
    pixels: NDArray[Any],
    is_altered: bool,
    rows: NDArray[np.int64],
    columns: NDArray[np.int64],
    values: Singles,
) -> None:
    for j in range(len(rows)):
        line, ahead = pixels[rows[j]], rows[min(j + 4, len(rows) - 1)] * pixels.shape[1]
        for i in range(0, len(columns), CACHE_LINE):
            prefetch(pixels, ahead + columns[i])
            prefetch(pixels, ahead + columns[i] + CACHE_LINE - 1)
        for i in range(len(columns)):
            values[i, j] = decode(line[np.uint64(columns[i])], is_altered)


@inner
def decode(bits: Any, is_altered: bool) -> np.float32:
    """The value of a short, which may be signed, or of a word, which may be swapped."""
    if isinstance(bits, np.uint16):
        return np.float32(np.int32(np.int16(bits)) if is_altered else np.int32(bits))
    swapped = bits << 24 | (bits & 0xFF00) << 8 | (bits >> 8) & 0xFF00 | bits >> 24  # one instruction
    return np.uint32(swapped if is_altered else bits).view(np.float32)


@inner
def has_data(value: np.float32, blank: np.float32, ceiling: np.float32) -> bool:
    return (abs(value) < ceiling) & (value != blank)


@inner
def rank(value: np.float32, wrap: np.uint32) -> np.uint32:
    """The bits of a value's size, which are high for NaN, and for 0 too if `wrap` is 1."""
    return np.uint32(np.float32(abs(value)).view(np.uint32) - wrap)
