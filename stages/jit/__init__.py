"""The one way that kernels are compiled. numba is imported with the first of them."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",  # division by zero gives inf or NaN
    # Lets sums vectorise. Blanket fastmath would also remove the NaN checks that the flags rest on.
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    # A function that is long, or called from many places and seldom, compiles faster with this off.
    "forceinline": True,
    "no_cfunc_wrapper": True,  # no kernel is called from C
}


def kernel(unroll: bool = True, **options: Any) -> Callable[[Function], Function]:
    """Compile with numba on first use, and cache the machine code wherever there is a place for it.

    Without `unroll` it compiles in as little as half the time, and tight loops over plain numbers are slower.
    """

    def compile_lazily(function: Function) -> Function:
        from fpfpipe.stages.jit.cache import cached_jit

        return cast(Function, cached_jit(function, _OPTIONS | options, unroll))

    return compile_lazily


# For functions that only kernels call. They count no references, so they neither make nor return arrays.
inner = kernel(no_cpython_wrapper=True, _nrt=False)


def disjoint(function: Function) -> Function:
    """`inner`, where no array that is written overlaps another argument.

    Otherwise a vector loop starts by comparing their addresses, which takes longer than a stamp's row does.
    """
    vars(function)["disjoint"] = True
    return inner(function)
