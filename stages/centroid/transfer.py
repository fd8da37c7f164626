"""Put 16 stars into the lanes, and take their results out.

No lane ever reads another, so a star's result does not depend on its company.
"""

import itertools
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy.typing import NDArray

from fpfpipe.stages.jit import inner, kernel
from fpfpipe.stages.numerics.arrays import Singles
from fpfpipe.stages.numerics.lanes import FLOATS, INT, LANES, Lanes, intrinsic, lanes_type, pick, shuffle

Block: TypeAlias = Any  # a 2-D array of Lanes, such as 16 stamps. It exists only in compiled code.


@intrinsic
def _view(typing: Any, buffer: Any, shape: Any) -> Any:
    """A float32 buffer as a Block, from its first cache line on."""
    kind = types.Array(lanes_type, 2, "C")

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(buffer)(context, builder, values[0])
        block = context.make_array(kind)(context, builder)
        rows, columns = cgutils.unpack_tuple(builder, values[1])
        size = cgutils.intp_t(4 * LANES)
        start = builder.add(builder.ptrtoint(source.data, size.type), size.type(4 * LANES - 1))
        data = builder.inttoptr(builder.and_(start, builder.neg(size)), block.data.type)
        strides = [builder.mul(columns, size), size]
        context.populate_array(
            block, data=data, shape=[rows, columns], strides=strides, itemsize=size, meminfo=source.meminfo
        )
        context.nrt.incref(builder, buffer, values[0])
        return block._getvalue()

    return kind(buffer, types.UniTuple(types.intp, 2)), emit


@inner
def clear(block: Block) -> None:
    for row in range(block.shape[0]):
        for column in range(block.shape[1]):
            block[row, column] = 0


@kernel(no_cpython_wrapper=True, forceinline=False)
def zeros(rows: int, columns: int) -> Block:
    block = _view(np.empty((rows * columns + 1) * LANES, np.float32), (rows, columns))
    clear(block)
    return block


def _row_pointers(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """From the arguments (array, rows, first), where each lane's row starts. Spare lanes repeat the last."""
    array, rows = (context.make_array(signature.args[i])(context, builder, values[i]) for i in (0, 1))
    last = builder.sub(builder.extract_value(rows.shape, 0), cgutils.intp_t(1))
    lanes = (builder.add(values[2], cgutils.intp_t(lane)) for lane in range(LANES))
    kept = (builder.select(builder.icmp_signed("<", lane, last), lane, last) for lane in lanes)
    return [_item(builder, array, builder.load(_item(builder, rows, lane))) for lane in kept]


def _item(builder: Any, array: Any, row: Any) -> Any:
    return cgutils.pointer_add(builder, array.data, builder.mul(row, builder.extract_value(array.strides, 0)))


@intrinsic
def read(typing: Any, table: Any, rows: Any, first: Any, column: Any) -> Any:
    """table[rows[first : first + 16], column], from a C-ordered float32 table."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = FLOATS(None)
        for lane, row in enumerate(_row_pointers(context, builder, signature, values)):
            vector = builder.insert_element(vector, builder.load(builder.gep(row, [values[3]])), INT(lane))
        return vector

    return lanes_type(table, rows, types.intp, types.intp), emit


@inner
def write(table: Singles, rows: NDArray[np.intp], first: int, column: int, value: Lanes) -> None:
    """The reverse of `read`."""
    for lane in range(min(LANES, len(rows) - first)):
        table[rows[first + lane], column] = pick(value, lane)


# For each of 8 vectors, the two that it is made of and its picks: swap halves, then twice zip within halves.
_HALVES = [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15]
_ZIPS = [0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]
_ZIP = [(four + i, four + i + 2, picks) for four in (0, 4) for i in (0, 1) for picks in _ZIPS]
_TRANSPOSE = [(i, i + 4, picks) for picks in _HALVES for i in range(4)], _ZIP, _ZIP


@intrinsic
def transpose(typing: Any, stamps: Any, rows: Any, first: Any, start: Any, block: Any) -> Any:
    """Copy 16 pixels, from flat index `start` on, of stamps[rows[first : first + 16]] to a block."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        target = context.make_array(block)(context, builder, values[4])
        starts = [builder.gep(row, [values[3]]) for row in _row_pointers(context, builder, signature, values)]
        first = builder.bitcast(builder.gep(target.data, [values[3]]), starts[0].type)

        def eight(floats: Any, index: int) -> Any:
            return builder.bitcast(
                builder.gep(floats, [INT(index)]), ir.VectorType(ir.FloatType(), 8).as_pointer()
            )

        # 8 × 8 at a time fit AVX2's registers.
        for star, pixel in itertools.product(range(0, LANES, 8), repeat=2):
            tile = [builder.load(eight(each, pixel), align=4) for each in starts[star : star + 8]]
            for shuffles in _TRANSPOSE:
                tile = [shuffle(builder, tile[one], tile[other], picks) for one, other, picks in shuffles]
            for i, vector in enumerate(tile):
                builder.store(vector, eight(first, (pixel + i) * LANES + star))

    return types.void(stamps, rows, types.intp, types.intp, block), emit
