"""A number type for numba that holds 16 float32: one for each of 16 stars, or 16 pixels of a row.

A kernel written with it reads like the code for one number, and every operation in it is a vector
instruction: one with AVX-512, two with AVX2, four with NEON. Numba's own vectoriser cannot do that for
loops as short as a stamp's, nor for a matrix solve. Plain numbers mix with lanes, a comparison gives a
`Choice`, and `where` takes the place of `if`.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import lower_builtin, lower_cast, models, register_model, type_callable

from fpfpipe.stages.jit import inner

LANES = 16

# For annotations. These exist only in compiled code.
Lanes: TypeAlias = Any
Choice: TypeAlias = Any  # a bool in each lane


# Callers leave out an intrinsic's first parameter, which numba's own annotation does not know.
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = extending.intrinsic

INT = ir.IntType(32)
FLOATS = ir.VectorType(ir.FloatType(), LANES)
_BOOLS = ir.VectorType(ir.IntType(1), LANES)
_FUSED = ("contract",)  # allows multiply-add, and nothing that would lose a NaN


class _LanesType(types.Type):
    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Integer | types.Float) else None


class _ChoiceType(types.Type):
    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Boolean) else None


lanes_type, _choice = _LanesType("lanes"), _ChoiceType("choice")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, FLOATS))
register_model(_ChoiceType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _BOOLS))


@lower_cast(types.Number, _LanesType)
@lower_cast(types.Boolean, _ChoiceType)
def _broadcast(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    value = context.cast(builder, value, source, types.float32 if target == lanes_type else types.boolean)
    vector = builder.insert_element(context.get_value_type(target)(None), value, INT(0))
    return shuffle(builder, vector, vector, [0] * LANES)


def shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(INT, len(picks))(picks))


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
    vector, plain = type(takes), types.Number if takes == lanes_type else types.Boolean
    for pattern in [(vector,)] if arity == 1 else [(vector, vector), (vector, plain), (plain, vector)]:
        lower_builtin(function, *pattern)(lower)


def _call(builder: Any, name: str, value: Any) -> Any:
    kind = ir.FunctionType(FLOATS, [FLOATS])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32"), [value]
    )


def _define_operators() -> None:
    for name, code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
        for function in getattr(operator, name), getattr(operator, "i" + name):
            _define(
                function,
                2,
                lambda b, u, v, code=code: getattr(b, code)(u, v, flags=_FUSED),
                lanes_type,
                lanes_type,
            )
    for name, sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
        _define(
            getattr(operator, name), 2, lambda b, u, v, s=sign: b.fcmp_ordered(s, u, v), lanes_type, _choice
        )
    for function in operator.and_, operator.iand:
        _define(function, 2, lambda b, u, v: b.and_(u, v), _choice, _choice)
    for function in operator.or_, operator.ior:
        _define(function, 2, lambda b, u, v: b.or_(u, v), _choice, _choice)
    _define(operator.invert, 1, lambda b, u: b.not_(u), _choice, _choice)
    _define(operator.neg, 1, lambda b, u: b.fneg(u), lanes_type, lanes_type)
    _define(abs, 1, lambda b, u: _call(b, "fabs", u), lanes_type, lanes_type)
    _define(math.sqrt, 1, lambda b, u: _call(b, "sqrt", u), lanes_type, lanes_type)
    # Where either is NaN, these give the second.
    _define(min, 2, lambda b, u, v: b.select(b.fcmp_ordered("<", u, v), u, v), lanes_type, lanes_type)
    _define(max, 2, lambda b, u, v: b.select(b.fcmp_ordered(">", u, v), u, v), lanes_type, lanes_type)


_define_operators()


def _whole(builder: Any, value: Any) -> Any:
    """Keep LLVM from storing only the lanes that have changed, which takes ten times as long on AMD."""
    return _call(builder, "arithmetic.fence", value)


@intrinsic
def where(typing: Any, choice: Any, yes: Any, no: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _whole(builder, builder.select(*values))

    return lanes_type(_choice, lanes_type, lanes_type), emit


@intrinsic
def spread(typing: Any, number: Any) -> Any:
    """The same number in every lane."""
    return lanes_type(lanes_type), lambda context, builder, signature, values: values[0]


@intrinsic
def rint(typing: Any, value: Any) -> Any:
    return lanes_type(lanes_type), lambda context, builder, signature, values: _call(builder, "rint", *values)


@intrinsic
def anywhere(typing: Any, choice: Any) -> Any:
    """Whether the choice is true in any lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(_choice), emit


@intrinsic
def pick(typing: Any, value: Any, lane: Any) -> Any:
    """The number in one lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(values[0], builder.and_(values[1], values[1].type(LANES - 1)))

    return types.float32(lanes_type, types.intp), emit


@intrinsic
def counting(typing: Any) -> Any:
    """Each lane's own number, from 0."""
    return lanes_type(), lambda context, builder, signature, values: FLOATS([float(i) for i in range(LANES)])


def _fold(builder: Any, vector: Any, join: Callable[[Any, Any], Any]) -> Any:
    while (half := vector.type.count // 2) > 0:
        vector = join(*(shuffle(builder, vector, vector, [*range(i, i + half)]) for i in (0, half)))
    return builder.extract_element(vector, INT(0))


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum over the lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _fold(builder, values[0], lambda u, v: builder.fadd(u, v, flags=_FUSED))

    return types.float32(lanes_type), emit


@intrinsic
def highest(typing: Any, value: Any) -> Any:
    """The greatest of the lanes, of which none may be NaN."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _fold(builder, values[0], lambda u, v: builder.select(builder.fcmp_ordered(">", u, v), u, v))

    return types.float32(lanes_type), emit


@intrinsic
def pair_sums(typing: Any, first: Any, second: Any) -> Any:
    """Of 32 numbers in a row, the sum of each two."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        even, odd = (shuffle(builder, values[0], values[1], [*range(i, 2 * LANES, 2)]) for i in (0, 1))
        return builder.fadd(even, odd, flags=_FUSED)

    return lanes_type(lanes_type, lanes_type), emit


@intrinsic
def _power_of_two(typing: Any, whole: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = ir.VectorType(INT, LANES)
        exponent = builder.add(builder.fptosi(values[0], words), words([127] * LANES))
        return builder.bitcast(builder.shl(exponent, words([23] * LANES)), FLOATS)

    return lanes_type(lanes_type), emit


@inner
def exp(x: Lanes) -> Lanes:
    """To the rounding of x, which counts as ±80 beyond that."""
    x = min(max(x, -80.0), 80.0)
    whole = rint(x * (1 / math.log(2)))
    r = x - whole * math.log(2)
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720))))))
    return series * _power_of_two(whole)


def run_at(context: Any, builder: Any, kind: Any, array: Any, index: Any, count: int = LANES) -> Any:
    """For intrinsics: a pointer to `count` elements of a C-ordered array, from a flat index on.

    As for any index in a kernel, the bounds are checked only under NUMBA_BOUNDSCHECK=1.
    """
    array = context.make_array(kind)(context, builder, array)
    for end in (index, builder.add(index, index.type(count - 1))) if context.enable_boundscheck else ():
        with builder.if_then(builder.icmp_unsigned(">=", end, array.nitems), likely=False):
            context.call_conv.return_user_exc(builder, IndexError, ("lanes are out of bounds",))
    start = builder.gep(array.data, [index])
    return builder.bitcast(start, ir.VectorType(context.get_data_type(kind.dtype), count).as_pointer())


def _is_singles(kind: Any) -> bool:
    return isinstance(kind, types.Array) and kind.dtype == types.float32 and kind.layout == "C"


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """array.flat[index : index + 16]."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(run_at(context, builder, array, *values), align=4)

    return (lanes_type(array, types.intp), emit) if _is_singles(array) else None


@intrinsic
def load_one(typing: Any, array: Any, index: Any) -> Any:
    """array.flat[index] in every lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        one = builder.load(run_at(context, builder, array, values[0], values[1], 1), align=4)
        return shuffle(builder, one, one, [0] * LANES)

    return (lanes_type(array, types.intp), emit) if _is_singles(array) else None


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """The reverse of `load`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(
            _whole(builder, values[2]), run_at(context, builder, array, values[0], values[1]), align=4
        )

    return (types.void(array, types.intp, lanes_type), emit) if _is_singles(array) and array.mutable else None
