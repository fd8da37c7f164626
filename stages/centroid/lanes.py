"""A number type for numba that holds one float32 for each of 16 stars.

A kernel written with it reads like the code for one star, and every operation in it is a vector
instruction: one with AVX-512, two with AVX2, four with NEON. Numba's own vectoriser cannot do that for
loops as short as a stamp's, nor for a matrix solve. Plain numbers mix with lanes, a comparison gives a
`Choice`, and `where` takes the place of `if`. No lane ever reads another, so a star's result does not
depend on its company.
"""

import itertools
import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import lower_builtin, lower_cast, models, register_model, type_callable
from numpy.typing import NDArray

from fpfpipe.stages.jit import inner, kernel
from fpfpipe.stages.numerics.arrays import Singles

LANES = 16

# For annotations. These exist only in compiled code.
Lanes: TypeAlias = Any
Choice: TypeAlias = Any  # a bool in each lane
Block: TypeAlias = Any  # a 2-D array of Lanes, such as 16 stamps


# Callers leave out an intrinsic's first parameter, which numba's own annotation does not know.
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = extending.intrinsic

_INT = ir.IntType(32)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_BOOLS = ir.VectorType(ir.IntType(1), LANES)
_FUSED = ("contract",)  # allows multiply-add, and nothing that would lose a NaN


class _LanesType(types.Type):
    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Integer | types.Float) else None


class _ChoiceType(types.Type):
    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Boolean) else None


_lanes, _choice = _LanesType("lanes"), _ChoiceType("choice")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))
register_model(_ChoiceType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _BOOLS))


@lower_cast(types.Number, _LanesType)
@lower_cast(types.Boolean, _ChoiceType)
def _broadcast(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    value = context.cast(builder, value, source, types.float32 if target == _lanes else types.boolean)
    vector = builder.insert_element(context.get_value_type(target)(None), value, _INT(0))
    return _shuffle(builder, vector, vector, [0] * LANES)


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INT, len(picks))(picks))


def _define(function: Any, arity: int, emit: Callable[..., Any], takes: Any, gives: Any) -> None:
    """Give a Python operator or builtin a meaning, when any of its operands is of the type `takes`."""

    def result(*operands: Any) -> Any:
        return gives if takes in operands else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = zip(values, signature.args, strict=True)
        return emit(builder, *(context.cast(builder, value, kind, takes) for value, kind in operands))

    type_callable(function)(
        lambda context: (lambda a: result(a)) if arity == 1 else lambda a, b: result(a, b)
    )
    vector, plain = type(takes), types.Number if takes == _lanes else types.Boolean
    for pattern in [(vector,)] if arity == 1 else [(vector, vector), (vector, plain), (plain, vector)]:
        lower_builtin(function, *pattern)(lower)


def _call(builder: Any, name: str, value: Any) -> Any:
    kind = ir.FunctionType(_FLOATS, [_FLOATS])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32"), [value]
    )


def _define_operators() -> None:
    for name, code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
        for function in getattr(operator, name), getattr(operator, "i" + name):
            _define(
                function, 2, lambda b, u, v, code=code: getattr(b, code)(u, v, flags=_FUSED), _lanes, _lanes
            )
    for name, sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
        _define(getattr(operator, name), 2, lambda b, u, v, s=sign: b.fcmp_ordered(s, u, v), _lanes, _choice)
    for function in operator.and_, operator.iand:
        _define(function, 2, lambda b, u, v: b.and_(u, v), _choice, _choice)
    for function in operator.or_, operator.ior:
        _define(function, 2, lambda b, u, v: b.or_(u, v), _choice, _choice)
    _define(operator.invert, 1, lambda b, u: b.not_(u), _choice, _choice)
    _define(operator.neg, 1, lambda b, u: b.fneg(u), _lanes, _lanes)
    _define(abs, 1, lambda b, u: _call(b, "fabs", u), _lanes, _lanes)
    _define(math.sqrt, 1, lambda b, u: _call(b, "sqrt", u), _lanes, _lanes)
    # Where either is NaN, these give the second.
    _define(min, 2, lambda b, u, v: b.select(b.fcmp_ordered("<", u, v), u, v), _lanes, _lanes)
    _define(max, 2, lambda b, u, v: b.select(b.fcmp_ordered(">", u, v), u, v), _lanes, _lanes)


_define_operators()


@intrinsic
def where(typing: Any, choice: Any, yes: Any, no: Any) -> Any:
    return _lanes(_choice, _lanes, _lanes), lambda context, builder, signature, values: builder.select(
        *values
    )


@intrinsic
def spread(typing: Any, number: Any) -> Any:
    """The same number in every lane."""
    return _lanes(_lanes), lambda context, builder, signature, values: values[0]


@intrinsic
def rint(typing: Any, value: Any) -> Any:
    return _lanes(_lanes), lambda context, builder, signature, values: _call(builder, "rint", *values)


@intrinsic
def anywhere(typing: Any, choice: Any) -> Any:
    """Whether the choice is true in any lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(_choice), emit


@intrinsic
def _view(typing: Any, buffer: Any, shape: Any) -> Any:
    """A float32 buffer as a Block, from its first cache line on."""
    kind = types.Array(_lanes, 2, "C")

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
        vector = _FLOATS(None)
        for lane, row in enumerate(_row_pointers(context, builder, signature, values)):
            vector = builder.insert_element(vector, builder.load(builder.gep(row, [values[3]])), _INT(lane))
        return vector

    return _lanes(table, rows, types.intp, types.intp), emit


@intrinsic
def pick(typing: Any, value: Any, lane: Any) -> Any:
    """The number in one lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(values[0], builder.and_(values[1], values[1].type(LANES - 1)))

    return types.float32(_lanes, types.intp), emit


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
                builder.gep(floats, [_INT(index)]), ir.VectorType(ir.FloatType(), 8).as_pointer()
            )

        # 8 × 8 at a time fit AVX2's registers.
        for star, pixel in itertools.product(range(0, LANES, 8), repeat=2):
            tile = [builder.load(eight(each, pixel), align=4) for each in starts[star : star + 8]]
            for shuffles in _TRANSPOSE:
                tile = [_shuffle(builder, tile[one], tile[other], picks) for one, other, picks in shuffles]
            for i, vector in enumerate(tile):
                builder.store(vector, eight(first, (pixel + i) * LANES + star))

    return types.void(stamps, rows, types.intp, types.intp, block), emit
