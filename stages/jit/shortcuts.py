"""Spare numba and LLVM the work that no kernel gains from, through numba's private interfaces."""

import contextlib
import functools
from collections.abc import Iterator
from types import CodeType
from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompilerBase, CompileResult
from numba.core.typed_passes import NopythonRewrites
from numba.core.types import BooleanLiteral, IntegerLiteral, unliteral
from numba.core.types.functions import BaseFunction
from numba.core.untyped_passes import InlineClosureLikes

# How the name of the function starts that unpacks a kernel's arguments from Python's objects.
_WRAPPER = "_ZN7cpython"
_OURS = "_ZN7fpfpipe"  # and of our own functions

# The signature and the implementation of each operator or builtin, by all that they depend on.
_RESOLVED: dict[Any, tuple[Any, Any]] = {}
_resolve, _compile = BaseFunction.get_call_type, CompilerBase.compile_extra


class _Library(JITCodeLibrary):
    """The code of a kernel that Python calls."""

    _shared_module: Any
    unroll = True

    def add_ir_module(self, module: Any) -> None:
        # A wrapper is long and runs once for each call, so optimising it costs far more than it saves.
        for function in module.functions:
            if function.name.startswith(_WRAPPER):
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        # numba's own also sets up the passes for each function that is only declared.
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not (function.is_declaration or function.name.startswith(_WRAPPER)):
                passes, builder = self._codegen._function_pass_manager()
                passes.run(function, builder)

    def _optimize_final_module(self) -> None:
        # A callee that is not inlined stays this kernel's own. A shared one would be whichever copy the
        # process met first, which may sum in another order, and a first run could differ from the next.
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr and function.name.startswith("_ZN"):
                function.linkage = binding.Linkage.internal
                if function.name.startswith(_OURS) and b"alwaysinline" not in b" ".join(function.attributes):
                    function.add_function_attribute("noinline")
        if self.unroll:
            super()._optimize_final_module()
            return
        inlining, builder = self._codegen._module_pass_manager(opt=0, cost="cheap")
        inlining.run(self._final_module, builder)
        tuning = binding.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_unrolling = tuning.loop_interleaving = False
        builder = binding.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)

    def _get_module_for_linking(self) -> Any:
        # As if read from the cache. LLVM's choices, and so the last bits of a sum, depend on the difference.
        if self._shared_module is None:
            self._shared_module = binding.parse_bitcode(super()._get_module_for_linking().as_bitcode())
        return self._shared_module


class _InlinedLibrary(_Library):
    """The code of a function that only kernels call. It is optimised within them, and never runs alone."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # the callers' copy, made while it is whole
        self._finalized = False
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = binding.Linkage.available_externally  # which gets no machine code
        super()._finalize_final_module()


class QuickCompiler(Compiler):
    """numba's compiler, writing into the libraries above."""

    unroll = True

    def compile_extra(self, function: Any) -> Any:
        flags = self.state.flags
        flags.noalias = getattr(function, "disjoint", False)
        kind = _InlinedLibrary if flags.no_cpython_wrapper else _Library
        self.state.library = kind(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.unroll = self.unroll
        self.state.library.enable_object_caching()
        with (
            _remembering_types((flags.nrt, repr(flags.fastmath))),
            _replaced(CompilerBase, "compile_extra", _compile_builtin),
        ):
            return super().compile_extra(function)

    def define_pipelines(self) -> Any:
        # The one pass fuses expressions of whole arrays, which kernels write as loops.
        has_closures = any(isinstance(each, CodeType) for each in self.state.func_id.code.co_consts)
        idle = (NopythonRewrites,) if has_closures else (NopythonRewrites, InlineClosureLikes)
        [pipeline] = super().define_pipelines()
        pipeline.passes = [each for each in pipeline.passes if each[0] not in idle]
        pipeline.finalize()
        return [pipeline]


class CompactCompiler(QuickCompiler):
    """For `kernel(unroll=False)`."""

    unroll = False


@contextlib.contextmanager
def _remembering_types(options: Any) -> Iterator[None]:
    """numba tries every meaning of `+` anew at each `+`, and in each round of its inference."""

    def resolve(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
        key = function, tuple(arguments), tuple(dict(keywords).items()), options
        if key not in _RESOLVED:
            signature = _resolve(function, context, arguments, keywords)
            _RESOLVED[key] = signature, function.get_impl_key(signature)
        signature, implementation = _RESOLVED[key]
        function._impl_keys[signature.args] = implementation
        return signature

    with _replaced(BaseFunction, "get_call_type", resolve):
        yield


def _compile_builtin(compiler: Any, function: Any) -> Any:
    """numba writes `min`, `np.empty` and the like in Python. They too need no machine code of their own."""
    state = compiler.state
    if state.library is None and state.flags.no_cpython_wrapper:
        state.flags = state.flags.copy()
        # Inlined whichever kernel asked first, so that no machine code depends on the order of compiling.
        state.flags.no_cfunc_wrapper = state.flags.forceinline = True
        state.library = _InlinedLibrary(state.targetctx.codegen(), function.__qualname__)
        state.library.enable_object_caching()
    return _compile(compiler, function)


@contextlib.contextmanager
def _replaced(kind: type, name: str, method: Any) -> Iterator[None]:
    """Only while a kernel compiles. numba holds its lock all that time, so other code never meets this."""
    before = getattr(kind, name)
    setattr(kind, name, method)
    try:
        yield
    finally:
        setattr(kind, name, before)


def ignore_literals(dispatcher: Any) -> None:
    """Compile a callee once for each type, and not for each constant that it is called with."""
    get_call_template = dispatcher.get_call_template

    def for_plain_types(arguments: Any, keywords: Any) -> Any:
        plain = [
            unliteral(each) if isinstance(each, IntegerLiteral | BooleanLiteral) else each
            for each in arguments
        ]
        return get_call_template(plain, keywords)

    dispatcher.get_call_template = for_plain_types


def pack(result: Any) -> tuple[Any, ...]:
    """What `unpack` needs of a compiled kernel."""
    (name, kind, (code, bitcode)), *parts, environments = result._replace(type_annotation="")._reduce()
    # To load a callee's environment imports its module, often half of numba. An empty one is unread.
    parts.append(tuple(each for each in environments if each.consts))
    return (name, kind, (code, binding.parse_assembly("").as_bitcode())), bitcode, parts


def unpack(context: Any, library: Any, bitcode: bytes, parts: list[Any]) -> Any:
    """Load the machine code. The bitcode takes longer to read, and waits until a caller is compiled."""
    described = parts[0]
    context.codegen()._engine._defined_symbols |= {
        described.llvm_func_name,
        described.llvm_cpython_wrapper_name,
    }
    result = CompileResult._rebuild(context, library, *parts)
    result.library._get_module_for_linking = functools.cache(lambda: binding.parse_bitcode(bitcode))
    return result
