"""A caller's arrays, checked. Each error names the argument."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray


def numbers(name: str, value: Any, unit: Any = None) -> NDArray[Any]:
    """A plain array, which may be the caller's own. What a mask hides is NaN.

    A Quantity is converted to `unit`; if that is None, it is taken in its own.
    """
    if getattr(value, "unit", None) is not None and unit is not None:
        import astropy.units as u

        try:
            value = u.Quantity(value, subok=True).to_value(unit)
        except (u.UnitsError, TypeError):
            wanted, given = (str(each) or "plain numbers" for each in (unit, value.unit))
            raise ValueError(f"{name} must be in {wanted}, not in {given}") from None
    if hasattr(value, "unmasked"):  # astropy's Masked
        value = np.ma.masked_array(np.asarray(value.unmasked), value.mask)
    try:
        may_be_masked = isinstance(value, list | tuple | np.ma.MaskedArray)
        array = np.ma.asarray(value) if may_be_masked else np.asarray(value)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{name} must make one array, with rows of one shape: {error}") from None
    if array.dtype.kind not in "biuf":
        found = type(value).__name__ if array.ndim == 0 else array.dtype
        raise ValueError(f"{name} must hold real numbers, not {found}")
    plain = np.asarray(array)  # in its own type, unlike `real_array`: a mask of a large CCD stays small
    return np.where(np.ma.getmask(array), np.nan, plain) if np.ma.is_masked(array) else plain


def shaped(name: str, array: NDArray[Any], shape: tuple[int, ...], of: str) -> NDArray[Any]:
    if array.shape != shape:
        raise ValueError(f"{name} must have the shape {shape}, {of}, not {array.shape}")
    return array


def points(name: str, value: Any) -> NDArray[np.float64]:
    """(n, 2) x and y, in pixels. A table gives its columns x and y, or its only two."""
    names = getattr(getattr(value, "dtype", None), "names", None) or list(getattr(value, "columns", ()))
    names = ["x", "y"] if {"x", "y"} <= set(names) else names
    if len(names) == 2:
        value = np.stack([numbers(name, value[column], "pixel") for column in names], axis=-1)
    array = numbers(name, value, "pixel")
    if array.shape != (0,) and (array.ndim != 2 or array.shape[1] != 2):
        raise ValueError(f"{name} must have the shape (n, 2), with x and y in each row, not {array.shape}")
    return np.array(array, float, order="C").reshape(-1, 2)


def positive(name: str, value: Any, unit: Any, finite: bool = True) -> float:
    array = numbers(name, value, unit)
    if array.shape or array.dtype == bool or not array > 0 or (finite and array == math.inf):
        raise ValueError(f"{name} must be one positive number, not {value!r}")
    return float(array)
