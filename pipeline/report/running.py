"""Statistics that take one visit at a time, in memory that does not grow with their number."""

from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fpfpipe.report.stars import Rows
from fpfpipe.stages.numerics.arrays import Doubles

Table = TypeVar("Table", bound=Rows)


class BinnedMean:
    """The weighted mean of a real or complex quantity in each of n bins. An empty bin's is NaN."""

    def __init__(self, n: int = 1) -> None:
        self.count = np.zeros(n, int)
        self._sums = np.zeros((5, n), complex)  # of w, w v, w², w² v and w² |v|²

    def add(self, bins: ArrayLike, values: NDArray[Any], weights: Doubles) -> None:
        """Values that are NaN or have no weight are passed over."""
        kept = np.isfinite(values) & (weights > 0)
        bins, v, w = np.broadcast_to(bins, kept.shape)[kept], values[kept], weights[kept]
        np.add.at(self.count, bins, 1)
        for total, term in zip(self._sums, (w, w * v, w**2, w**2 * v, np.abs(w * v) ** 2), strict=True):
            np.add.at(total, bins, term.astype(complex))

    @property
    def weight(self) -> Doubles:
        return self._sums[0].real

    @property
    def mean(self) -> NDArray[np.complex128]:
        return self._sums[1] * (1 / np.where(self.count > 0, self.weight, np.nan))

    @property
    def error(self) -> Doubles:
        """The standard error, from the values' own scatter. Of a complex mean: both parts' in quadrature."""
        mean, (_, _, w2, w2_v, w2_v2) = self.mean, self._sums
        scatter = (w2_v2 - 2 * mean.conj() * w2_v + np.abs(mean) ** 2 * w2).real.clip(0)
        count = np.where(self.count > 1, self.count, np.nan)
        return np.sqrt(scatter * count / (count - 1)) / np.where(self.count > 0, self.weight, np.nan)


class Lowest(Generic[Table]):
    """The rows with the n lowest keys so far. With random keys they are a fair sample."""

    def __init__(self, n: int) -> None:
        self.n, self.seen = n, 0
        self.rows: Table | None = None
        self._keys = np.empty(0)

    def add(self, rows: Table, keys: Doubles) -> None:
        self.seen += len(rows)
        wanted = keys < (self._keys[-1] if len(self._keys) == self.n else np.inf)
        if wanted.any():
            rows = rows[wanted] if self.rows is None else rows.join([self.rows, rows[wanted]])
            keys = np.concatenate([self._keys, keys[wanted]])
            order = np.argsort(keys, kind="stable")[: self.n]
            self.rows, self._keys = rows[order], keys[order]
