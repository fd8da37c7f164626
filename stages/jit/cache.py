"""A cache of machine code, put in the place of numba's own through its private interfaces.

numba's cache misses an edit to a callee in another file, cannot be read where it cannot be written, lets
every cold process compile everything, and has one index for each kernel, over which unlike nodes race. Here
each compiled kernel is one file, named for all that went into it.
"""

import contextlib
import functools
import pickle
import pkgutil
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba

from fpfpipe.stages.jit import cpus, files, fingerprint

# Raise this when a change in this folder alters the machine code, or how a file holds it.
_FORMAT = 3

# What this folder uses of numba beyond its documented interface. pyproject.toml bounds the version.
_PRIVATE = {
    "compiler_lock": "numba.core.compiler_lock:global_compiler_lock",
    "describe_cpu": "numba.core.codegen:CPUCodegen.magic_tuple",
    "dumps": "numba.core.serialize:dumps",
    "load": "numba.core.caching:NullCache.load_overload",
    "save": "numba.core.caching:NullCache.save_overload",
    "rebuild": "numba.core.compiler:CompileResult._rebuild",
    "start_runtime": "numba.core.runtime:rtsys.initialize",
    "reduce": "numba.core.compiler:CompileResult._reduce",
    "add_module": "numba.core.codegen:JITCodeLibrary.add_ir_module",
    "optimize": "numba.core.codegen:JITCodeLibrary._optimize_final_module",
    "finalize": "numba.core.codegen:JITCodeLibrary._finalize_final_module",
    "module_for_linking": "numba.core.codegen:JITCodeLibrary._get_module_for_linking",
    "function_passes": "numba.core.codegen:CPUCodegen._function_pass_manager",
    "optimize_functions": "numba.core.codegen:JITCodeLibrary._optimize_functions",
    "symbols": "numba.core.codegen:JitEngine._load_defined_symbols",
    "module_passes": "numba.core.codegen:CPUCodegen._module_pass_manager",
    "call_template": "numba.core.dispatcher:Dispatcher.get_call_template",
    "implementation": "numba.core.types.functions:BaseFunction.get_impl_key",
    "noalias": "numba.core.compiler:Flags.noalias",
    "quick_compiler": "fpfpipe.stages.jit.shortcuts:QuickCompiler",
    "compact_compiler": "fpfpipe.stages.jit.shortcuts:CompactCompiler",
    "pack": "fpfpipe.stages.jit.shortcuts:pack",
    "unpack": "fpfpipe.stages.jit.shortcuts:unpack",
    "ignore_literals": "fpfpipe.stages.jit.shortcuts:ignore_literals",
}
# Options that numba does not promise to keep. The kernels are right without them, only slower.
_PRIVATE_OPTIONS = ("_nrt", "forceinline", "no_cfunc_wrapper")


def cached_jit(function: Callable[..., Any], options: dict[str, Any], unroll: bool) -> Any:
    """`numba.njit` with our cache or, if numba has moved what that needs, with its own and a warning."""
    options = {name: value for name, value in options.items() if _is_known(name)}
    is_intact = all(map(_private, _PRIVATE))
    shortcuts = (
        {"pipeline_class": _private("quick_compiler" if unroll else "compact_compiler")} if is_intact else {}
    )
    dispatcher = numba.njit(**options, **shortcuts)(function)
    if dispatcher is function:  # NUMBA_DISABLE_JIT
        return dispatcher
    if is_intact and hasattr(dispatcher, "_cache"):
        cache = dispatcher._cache = _Cache(dispatcher, unroll)
        dispatcher.compile = functools.partial(cache.compile_in_turn, dispatcher.compile)
        _private("ignore_literals")(dispatcher)
        return dispatcher
    _warn("its compiler", "kernels are compiled and cached in its own, slower way")
    with contextlib.suppress(RuntimeError):  # no folder is writable
        return numba.njit(cache=True, **options)(function)
    return dispatcher


def _find(path: str) -> Any:
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError):
        return None


@functools.cache
def _private(name: str) -> Any:
    return _find(_PRIVATE[name])


@functools.cache
def _is_known(option: str) -> bool:
    if option in _PRIVATE_OPTIONS and not _find(f"numba.core.cpu:CPUTargetOptions.{option}"):
        _warn(f"its option {option}", "kernels may be slower")
        return False
    return True


@functools.cache
def _warn(what: str, consequence: str) -> None:
    message = f"numba {numba.__version__} has changed {what}, so {consequence}: see what fpfpipe requires"
    warnings.warn(message, RuntimeWarning, stacklevel=1)


class _Cache:
    """The compiled forms of one kernel. numba calls the methods that bear its names."""

    cache_path = None

    def __init__(self, dispatcher: Any, unroll: bool) -> None:
        self._dispatcher, self._unroll = dispatcher, unroll

    def compile_in_turn(self, compile: Callable[[Any], Any], signature: Any) -> Any:
        """Of the processes that share a folder, one compiles a kernel and the others then load it."""
        if signature in self._dispatcher.overloads or any(self._copies(signature)):
            return compile(signature)
        # numba's lock first, or two threads could each hold what the other waits for.
        with _private("compiler_lock"), files.in_turn(self._name(signature)):
            return compile(signature)

    def load_overload(self, signature: Any, context: Any) -> Any:
        # numba would load its whole compiler here, and scipy with it. Machine code needs only its allocator.
        _private("start_runtime")(context)
        for path in self._copies(signature):
            # It may be torn by a power cut, or name something that an upgrade has moved.
            with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError, ImportError, AttributeError):
                return _private("unpack")(context, *pickle.loads(path.read_bytes()))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:  # which are addresses in this process
            files.keep(self._name(signature), _private("dumps")(_private("pack")(result)))

    def flush(self) -> None:
        """Nothing to do, since no file is ever stale under its name."""

    def _copies(self, signature: Any) -> Iterator[Path]:
        yield from files.copies(self._name(signature))
        if portable := cpus.portable_cpu():
            yield from files.copies(f"{files.PORTABLE}/{self._name(signature, portable)}")

    def _name(self, signature: Any, portable: str | None = None) -> str:
        kernel = fingerprint.of_kernel(self._dispatcher), fingerprint.of_signature(signature), self._unroll
        system, *own = _private("describe_cpu")(self._dispatcher.targetctx.codegen())
        cpu = (system, portable, "") if portable else (system, *own)  # with its name and its features
        compiler = (_FORMAT, sys.implementation.cache_tag, numba.__version__, numba.config.BOUNDSCHECK)  # type: ignore[attr-defined]
        return f"{self._dispatcher.__name__}-{files.digest(kernel, cpu, compiler)}.kernel"
