"""A CCD's pixels in the type that they were stored in, as kernels read them."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy.typing import NDArray

from fpfpipe.stages.jit import inner
from fpfpipe.stages.numerics.arrays import read_only
from fpfpipe.stages.numerics.lanes import FLOATS, INT, LANES, Lanes, intrinsic, lanes_type, run_at
from fpfpipe.stages.numerics.prefetch import prefetch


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


@inner
def ask_for(stored: Stored, index: int) -> None:
    """Start to bring the pixel at any flat index into the cache."""
    if stored.shorts.size:
        prefetch(stored.shorts, index)
    else:
        prefetch(stored.words, index)


@inner
def pixel(stored: Stored, index: int) -> np.float32:
    """The value at a flat index."""
    if stored.shorts.size:
        return _decode_one(stored.shorts, index, stored.is_signed)
    return _decode_one(stored.words, index, stored.is_swapped)


@inner
def pixels_from(stored: Stored, index: int) -> Lanes:
    """The values from a flat index on."""
    if stored.shorts.size:
        return _decode_run(stored.shorts, index, stored.is_signed)
    return _decode_run(stored.words, index, stored.is_swapped)


@inner
def has_data(value: Any, blank: np.float32, ceiling: np.float32) -> Any:
    """Of one value, or of lanes."""
    return (abs(value) < ceiling) & ~(value == blank)


def _decode(context: Any, builder: Any, kind: Any, values: Any, count: int) -> Any:
    """From the arguments (array, index, is_altered): shorts may be signed, and words may be swapped."""
    array, index, is_altered = values
    bits = builder.load(run_at(context, builder, kind, array, index, count), align=1)
    words, floats = ir.VectorType(INT, count), ir.VectorType(FLOATS.element, count)
    if kind.dtype == types.uint16:
        return builder.sitofp(
            builder.select(is_altered, builder.sext(bits, words), builder.zext(bits, words)), floats
        )
    swap = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(words, [words]), f"llvm.bswap.v{count}i32"
    )
    return builder.bitcast(builder.select(is_altered, builder.call(swap, [bits]), bits), floats)


@intrinsic
def _decode_one(typing: Any, array: Any, index: Any, is_altered: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(_decode(context, builder, array, values, 1), INT(0))

    return types.float32(array, types.intp, types.boolean), emit


@intrinsic
def _decode_run(typing: Any, array: Any, index: Any, is_altered: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _decode(context, builder, array, values, LANES)

    return lanes_type(array, types.intp, types.boolean), emit
