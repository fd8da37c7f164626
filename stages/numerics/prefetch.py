"""A hint to the cache, for kernels that jump about in memory."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def _prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to load flat element `index` of a C-ordered array into the cache, without waiting for it.

    Any index is allowed.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        read, second_level, data = word(0), word(2), word(1)
        builder.call(function, [builder.bitcast(address, cgutils.voidptr_t), read, second_level, data])

    return types.void(array, types.intp), emit


prefetch: Any = intrinsic(_prefetch)
