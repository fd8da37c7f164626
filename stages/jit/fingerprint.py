"""What tells a compiled kernel that is current from one that is stale.

A kernel's machine code holds its callees and the constants that they read, so its fingerprint covers those,
in whichever file they are, and nothing else: no path, comment, line number or other function of the module.
"""

import dis
import enum
import functools
import inspect
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.extending import is_jitted

from fpfpipe.stages.jit.files import digest

_LOAD_GLOBAL = dis.opmap["LOAD_GLOBAL"]
# numba has its own code for what these offer.
_LIBRARIES = {"numba", "llvmlite", "numpy", "scipy", *sys.stdlib_module_names}


@functools.cache
def of_kernel(dispatcher: Any) -> str:
    """Ask only when the kernel is first called: by then all that it names is defined."""
    return digest(_describe(dispatcher, {}))


def of_signature(kinds: Any) -> list[Any]:
    """numba's names for the arguments' types, and what those leave out."""
    return [
        (str(kind), _definition(kind), of_signature(_members(kind)))
        for kind in (kinds if isinstance(kinds, tuple | list) else [kinds])
    ]


def _definition(kind: Any) -> Any:
    """The fields of a named tuple, or the module that gives a type of ours its operators."""
    element: Any = type(getattr(kind, "dtype", kind))
    text = _text_of(element) if _is_ours(element.__module__) else None
    return _describe(getattr(kind, "instance_class", None), {}), text


def _members(kind: Any) -> Any:
    return getattr(kind, "types", ())


def _describe(value: Any, seen: dict[int, int]) -> Any:
    """Plain data whose `repr` is the same in every process. `seen` numbers the functions met so far."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if is_jitted(value):
        return _describe(value.py_func, seen), _options_of(value)
    if isinstance(value, FunctionType) and _is_ours(value.__module__):
        return _function(value, seen)
    if isinstance(value, CodeType):
        return _of_code(value)
    if isinstance(value, np.ndarray):
        return str(value.dtype), value.shape, value.strides, digest(value.tobytes())
    if isinstance(value, dict | set | frozenset):
        items = value.items() if isinstance(value, dict) else value
        return sorted(repr(_describe(item, seen)) for item in items)
    if isinstance(value, tuple | list):
        return _describe(type(value), seen), [_describe(item, seen) for item in value]
    if isinstance(value, enum.Enum):
        return _describe(type(value), seen), value.value
    if isinstance(value, type):
        members = [(name, each.value) for name, each in getattr(value, "__members__", {}).items()]
        fields = getattr(value, "_fields", ()), getattr(value, "_field_defaults", {})
        return value.__module__, value.__qualname__, members, repr(fields)
    definition = None if isinstance(value, ModuleType) else getattr(value, "__wrapped__", None)
    if isinstance(definition, FunctionType) and _is_ours(definition.__module__):
        # An intrinsic. Its module may give its types operators, which no kernel names.
        return definition.__qualname__, _text_of(definition), _function(definition, seen)
    if isinstance(value, ModuleType | FunctionType):
        return getattr(value, "__module__", ""), value.__name__
    return repr(value)


@functools.cache
def _options_of(dispatcher: Any) -> str:
    return digest(_describe((dispatcher.targetoptions, dispatcher.locals), {}))


@functools.cache  # kernels share most of their callees
def _of_code(code: CodeType) -> str:
    shape = code.co_argcount, code.co_kwonlyargcount, code.co_varnames, code.co_names
    return digest(code.co_code.hex(), shape, _describe(code.co_consts, {}))


def _is_ours(module: str | None) -> bool:
    return (module or "").partition(".")[0] not in _LIBRARIES


def _function(function: FunctionType, seen: dict[int, int]) -> Any:
    if id(function) in seen:
        return seen[id(function)]
    seen[id(function)] = len(seen)
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    named = list(_globals_read(function.__code__, function.__globals__))
    parts = function.__code__, function.__defaults__, vars(function), closure, named
    return function.__module__, function.__qualname__, _describe(parts, seen)


def _globals_read(code: CodeType, names: dict[str, Any]) -> Iterator[Any]:
    """The globals that the code and its nested code read, and what they may read of our modules."""
    for name, attributes in _global_names(code):
        yield (value := names.get(name))
        if isinstance(value, ModuleType) and _is_ours(value.__name__):
            yield [vars(value).get(each) for each in attributes]


@functools.cache
def _global_names(code: CodeType) -> list[tuple[str, tuple[str, ...]]]:
    """Each with all the names in the code that reads it."""
    # This reads the bytes itself, since `dis` would add a tenth of a second to each worker's start.
    found, high = [], 0
    for operation, low in zip(code.co_code[::2], code.co_code[1::2], strict=True):
        if operation == _LOAD_GLOBAL:
            found.append((code.co_names[(high | low) >> 1], code.co_names))
        high = (high | low) << 8 if operation == dis.EXTENDED_ARG else 0
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            found += _global_names(constant)
    return list(dict.fromkeys(found))


@functools.cache
def _text_of(definition: FunctionType | type) -> str:
    path = Path(inspect.getfile(definition))
    return digest(path.read_bytes() if path.is_file() else None)
