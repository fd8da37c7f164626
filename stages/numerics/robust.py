"""Statistics that outliers and NaNs do not move."""

from typing import Any

import numpy as np

from fpfpipe.stages.numerics.arrays import Bools, Floats

MAD_TO_SIGMA = 1.4826
MEDIAN_ERROR = 1.25  # the standard error of a median over that of a mean


def median(values: Floats, where: Bools | None = None, axis: int = -1) -> Any:
    """`np.nanmedian` of the entries along `axis` that `where` picks, and NaN if there are none.

    On a detector's stars, numpy's own spends most of its time on checks.
    """
    rows = values if axis == -1 else np.moveaxis(values, axis, -1)
    ordered = rows.copy() if where is None else rows.compress(where, axis=-1)
    if not (length := ordered.shape[-1]):
        return np.full_like(ordered.sum(axis=-1), np.nan)
    ordered.sort()  # NaNs go last
    if not np.count_nonzero(np.isnan(ordered[..., -1])):
        return (ordered[..., (length - 1) // 2] + ordered[..., length // 2]) / 2
    count = length - np.isnan(ordered).sum(axis=-1, keepdims=True, dtype=np.int32)
    return np.take_along_axis(ordered, np.concatenate([count - 1, count], axis=-1) // 2, -1).mean(axis=-1)


def quantile(values: Floats, share: float) -> float:
    """`np.quantile` of one or more finite values, in a tenth of its time."""
    return float(np.interp(share * (len(values) - 1), np.arange(len(values)), np.sort(values)))


def scatter(residuals: Floats, axis: int = -1) -> Any:
    """The standard deviation about 0, from the median absolute value."""
    return MAD_TO_SIGMA * median(np.abs(residuals), axis=axis)


def weighted_median(values: Floats, weights: Floats) -> float:
    order = np.argsort(values)
    total = np.cumsum(weights[order], dtype=np.float64)
    return float(values[order[np.searchsorted(total, total[-1] / 2)]])
