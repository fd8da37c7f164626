"""Spare LLVM the work that no kernel gains from, through numba's private interfaces."""

from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# How the name of the function starts that unpacks a kernel's arguments from Python's objects.
_WRAPPER = "_ZN7cpython"


class _Library(JITCodeLibrary):
    """The code of a kernel that Python calls."""

    _shared_module: Any

    def add_ir_module(self, module: Any) -> None:
        # A wrapper is long and runs once for each call, so optimising it costs far more than it saves.
        for function in module.functions:
            if function.name.startswith(_WRAPPER):
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)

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

    def compile_extra(self, function: Any) -> Any:
        kind = _InlinedLibrary if self.state.flags.no_cpython_wrapper else _Library
        self.state.library = kind(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)
