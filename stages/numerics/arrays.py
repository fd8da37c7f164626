"""Names for array types, and tables made of arrays."""

import functools
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.floating[Any]]  # stacks of stamps are float32, for speed; everything stored is float64
Singles = NDArray[np.float32]
Doubles = NDArray[np.float64]
Bools = NDArray[np.bool_]


@dataclass(frozen=True)
class Columns:
    """A dataclass whose fields are arrays with one row for each star."""

    def __len__(self) -> int:
        return len(getattr(self, next(iter(self.__dataclass_fields__))))

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(*(getattr(self, name)[rows] for name in self.__dataclass_fields__))


def real_array(name: str, values: ArrayLike, dtype: type | None = None) -> NDArray[Any]:
    """A caller's argument as plain floats, copied only if need be. What a masked array hides is NaN.

    Without a `dtype`, float32 stays so and all else becomes float64.
    """
    if type(values) is np.ndarray and dtype and values.dtype == dtype:
        return values
    try:
        array = np.ma.asarray(values) if isinstance(values, list | tuple) else np.asanyarray(values)
    except ValueError as error:
        raise ValueError(f"{name} must make one array, with rows of one shape: {error}") from None
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
    dtype = dtype or (np.float32 if array.dtype.type is np.float32 else np.float64)
    with np.errstate(over="ignore"):  # what float32 cannot hold becomes infinite, and so a bad pixel
        plain: NDArray[Any] = np.asarray(array, dtype)
    return np.where(np.ma.getmask(array), np.nan, plain) if np.ma.is_masked(array) else plain


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """Writable or not, a kernel then sees one type and is compiled once."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def aligned_zeros(*shape: int, dtype: type = np.float64) -> NDArray[Any]:
    """Starting on a cache line, so that no vector lies across two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    spare = np.zeros(size + 64, np.uint8)
    return spare[-spare.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


@functools.lru_cache(maxsize=8)
def stamp_radii(size: int) -> Doubles:
    """Each pixel's distance from pixel (size // 2, size // 2)."""
    return read_only(np.hypot(*(np.indices((size, size)) - size // 2)))
