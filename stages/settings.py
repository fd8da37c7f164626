"""How a setting is defined. The config reader, the command line and the docs all come from it."""

import dataclasses
import difflib
import functools
import math
import types
import typing
from collections.abc import Callable, Collection, Iterable
from typing import Any, TypeVar

Value = TypeVar("Value")

_TYPE_NAMES = {bool: "true or false", int: "a whole number", float: "a number", str: "text", tuple: "a list"}


def setting(
    default: Value,
    help: str,
    *,
    unit: str = "",
    choices: Collection[Any] = (),
    minimum: float = -math.inf,
    maximum: float = math.inf,
) -> Value:
    """Declare a field of a `Settings` class. A default of None means "found from the data"."""
    metadata = {"help": help, "unit": unit, "choices": choices, "minimum": minimum, "maximum": maximum}
    return dataclasses.field(default=default, metadata=metadata)


def suggest(word: str, known: Iterable[str]) -> str:
    """Say which of the known words was probably meant, or list them."""
    known = list(known)
    close = difflib.get_close_matches(word.lower(), known, n=1)
    return f"did you mean {close[0]!r}?" if close else f"use one of {', '.join(known)}"


@dataclasses.dataclass(frozen=True)
class Settings:
    """Base of each stage's settings, which are checked when they are made.

    A field is a bool, int, float, str or a tuple of one of them, or such a type `| None`.
    """

    def __post_init__(self) -> None:
        hints = _hints(type(self))
        for field in dataclasses.fields(self):
            value = _typed(field.name, getattr(self, field.name), hints[field.name])
            if value is not None:
                _check_range(field, value)
            object.__setattr__(self, field.name, value)


_hints: Callable[[Any], dict[str, Any]] = functools.cache(typing.get_type_hints)


def _typed(name: str, value: Any, hint: Any) -> Any:
    if isinstance(hint, types.UnionType):
        return None if value is None else _typed(name, value, typing.get_args(hint)[0])
    kind = typing.get_origin(hint) or hint
    if kind is tuple and isinstance(value, list | tuple):
        return tuple(_typed(name, item, typing.get_args(hint)[0]) for item in value)
    if kind is float and type(value) is int:
        return float(value)
    if not isinstance(value, kind) or isinstance(value, bool) != (kind is bool):
        raise ValueError(f"{name} must be {_TYPE_NAMES[kind]}, not {value!r}")
    return value


def _check_range(field: dataclasses.Field[Any], value: Any) -> None:
    choices, low, high = (field.metadata[key] for key in ("choices", "minimum", "maximum"))
    if choices and value not in choices:
        raise ValueError(f"{field.name} cannot be {value!r}: {suggest(str(value), map(str, choices))}")
    if isinstance(value, int | float) and not (math.isfinite(value) and low <= value <= high):
        raise ValueError(f"{field.name} must lie between {low:g} and {high:g}, not {value!r}")
