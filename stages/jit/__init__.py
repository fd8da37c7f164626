"""The one way that kernels are compiled. numba is imported with the first of them."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",  # division by zero gives inf or NaN
    # Lets sums vectorise. Blanket fastmath would also remove the NaN checks that the flags rest on.
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    # A call that is not inlined goes to one copy of the callee when just compiled, and to another, which may
    # sum in another order, when loaded from the cache. A first run would then differ from later ones.
    "forceinline": True,
    "no_cfunc_wrapper": True,  # no kernel is called from C
}


def kernel(**options: Any) -> Callable[[Function], Function]:
    """Compile with numba on first use, and cache the machine code wherever there is a place for it."""

    def compile_lazily(function: Function) -> Function:
        from fpfpipe.stages.jit.cache import cached_jit

        return cast(Function, cached_jit(function, _OPTIONS | options))

    return compile_lazily


# For functions that only kernels call. They allocate nothing, so they need not count references to arrays.
inner = kernel(no_cpython_wrapper=True, _nrt=False)
