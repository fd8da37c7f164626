"""Centroids of more stamps than fit in memory."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from numpy.typing import NDArray

from fpfpipe.stages.centroid.measure import centroid
from fpfpipe.stages.centroid.settings import METHODS
from fpfpipe.stages.numerics.arrays import Columns
from fpfpipe.stages.settings import suggest

_RESULT = np.dtype([("x", "f8"), ("y", "f8"), ("x_err", "f8"), ("y_err", "f8"), ("flags", "i4")])
_CCD_NAMES = ("exposure", "ccd")

Results = tuple[NDArray[np.int64], NDArray[Any]]  # rows of the whole array, and their _RESULT


def map_centroids(stamps: Any, method: str = "fpf3") -> xr.Dataset:
    """Measure the centroid of each stamp, lazily: nothing is read until the result is computed.

    It runs on any Dask scheduler, holds a few chunks at a time, and gives the same whatever the chunks.

    Parameters
    ----------
    stamps : Dask array, DataArray or Dataset, (n, ny, nx)
        With the sky subtracted. A Dataset has ``image`` and perhaps ``mask``, as that of `open_stamps`.
    method : {"fpf3", "fpf1", "poly", "pooled"}
        "pooled" pools the stars that share the coordinates ``exposure`` and ``ccd``, and places them by
        ``x0`` and ``y0``. A stamp stays in memory until all of its CCD have been read.

    Returns
    -------
    xarray.Dataset
        ``x``, ``y``, ``x_err``, ``y_err`` and ``flags``, as `centroid` gives them: in the pixels of each
        stamp. The stamps' coordinates are kept, so ``x + x0`` is the place on the CCD.

    Examples
    --------
    >>> found = fpfpipe.map_centroids(fpfpipe.open_stamps("field.fpf"), "pooled")
    >>> list(found)
    ['x', 'y', 'x_err', 'y_err', 'flags']
    >>> x_on_ccd = (found.x + found.x0).compute()
    """
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method cannot be {method!r}: {suggest(str(method), METHODS)}")
    dataset = _as_dataset(stamps)
    star = dataset.image.dims[0]
    pixels = _whole_stamps(dataset)
    if method == "pooled":
        results = _pooled(pixels, dataset, star)
    else:
        results = pixels.map_blocks(_measure, method, drop_axis=(1, 2), meta=np.empty(0, _RESULT))
    coordinates = {name: each.variable for name, each in dataset.coords.items() if set(each.dims) <= {star}}
    names = _RESULT.names or ()
    kept = {name: each for name, each in coordinates.items() if name not in names}
    return xr.Dataset({name: (star, results[name]) for name in names}, kept)


def _as_dataset(stamps: Any) -> xr.Dataset:
    if isinstance(stamps, xr.Dataset) and "image" not in stamps:
        raise ValueError(f"stamps must have a variable called image, not only {list(stamps)}")
    image = stamps.image if isinstance(stamps, xr.Dataset) else stamps
    if not (hasattr(image, "shape") and hasattr(image, "dtype")):
        raise ValueError(
            f"stamps must be a Dask array, a DataArray or a Dataset, not {type(stamps).__name__}"
        )
    if len(image.shape) != 3 or np.isnan(image.shape).any():
        hint = "; call compute_chunk_sizes() first" if np.isnan(image.shape).any() else ""
        raise ValueError(f"stamps must have the shape (n, ny, nx), not {image.shape}{hint}")
    if image.dtype.kind not in "biuf":
        raise ValueError(f"stamps must hold real numbers, not {image.dtype}")
    if not isinstance(image, xr.DataArray):
        lazy = image if isinstance(image, da.Array) else da.from_array(image, ("auto", -1, -1))
        return xr.Dataset({"image": (("star", "y", "x"), lazy)})
    dataset = stamps if isinstance(stamps, xr.Dataset) else stamps.to_dataset(name="image")
    return dataset.transpose(..., "y", "x") if {"y", "x"} <= set(image.dims) else dataset


def _whole_stamps(dataset: xr.Dataset) -> da.Array:
    """Chunks of whole stamps, with NaN for their masked pixels."""
    image = dataset.image
    star, *axes = image.dims
    is_whole = image.chunks is not None and all(len(along) == 1 for along in image.chunks[1:])
    # Joining the parts of stamps makes a chunk larger, and so it may have to get shorter.
    pixels = image.data if is_whole else image.variable.chunk({star: "auto", **dict.fromkeys(axes, -1)}).data
    if "mask" not in dataset:
        return pixels
    if not set(dataset["mask"].dims) <= set(image.dims):
        raise ValueError(
            f"the mask of stamps must have the image's axes, {image.dims}, not {dataset['mask'].dims}"
        )
    mask = dataset["mask"].variable.chunk().set_dims(dict(image.sizes)).data
    return da.map_blocks(_hide, pixels, mask.rechunk(pixels.chunks), meta=np.empty((0, 0, 0), np.float32))


def _hide(pixels: NDArray[Any], mask: NDArray[Any]) -> NDArray[np.float32]:
    return np.where(mask, np.float32(np.nan), np.ma.filled(pixels.astype(np.float32, copy=False), np.nan))


def _measure(pixels: NDArray[Any], method: str, positions: NDArray[Any] | None = None) -> NDArray[Any]:
    found, results = centroid(pixels, method, positions=positions), np.empty(len(pixels), _RESULT)
    for name in _RESULT.names or ():
        results[name] = getattr(found, name)
    return results


@dataclass(frozen=True)
class _Stars(Columns):
    """Stamps on their way to be pooled."""

    rows: NDArray[np.int64]
    ccd: NDArray[np.int64]  # a number for each CCD
    total: NDArray[np.int64]  # of the stars on that CCD, in all chunks
    positions: NDArray[np.float64]
    pixels: NDArray[Any]

    @property
    def whole(self) -> NDArray[np.bool_]:
        """Which stars have all the others of their CCD here."""
        _, index, counts = np.unique(self.ccd, return_inverse=True, return_counts=True)
        return counts[index] == self.total

    def __sizeof__(self) -> int:  # by which Dask decides where a task runs, and what to spill
        return sum(column.nbytes for column in vars(self).values())


def _pooled(pixels: da.Array, dataset: xr.Dataset, star: Hashable) -> da.Array:
    """Which stars share a CCD is itself lazy, so the graph cannot follow the CCDs.

    Instead the chunks are the leaves of a tree. Each node measures the CCDs that it holds whole, and hands
    the other stamps to its parent. A chain would be simpler, but workers that wait on it read ever further
    ahead, until their memory is full.
    """

    def along_stars(names: tuple[str, ...]) -> list[da.Array]:
        present = [dataset[name].variable.to_base_variable() for name in names if name in dataset.variables]
        if any(set(column.dims) - {star} for column in present):
            raise ValueError(f"the {' and '.join(names)} of stamps must have one value for each star")
        columns = (column.set_dims({star: len(pixels)}) for column in present)
        return [column.chunk({star: pixels.chunks[0]}).data for column in columns]

    labels, corners = along_stars(_CCD_NAMES), along_stars(("x0", "y0"))
    if not labels:
        raise ValueError(
            'method "pooled" needs to know which stamps share a CCD: give stamps as a Dataset or DataArray '
            "with the coordinates exposure and ccd"
        )
    token = tokenize(pixels, labels, corners)
    seen, totals, stars, rest, done, name = (
        f"{step}-{token}" for step in ("seen", "totals", "stars", "rest", "pooled", "centroids")
    )
    edges = np.cumsum([0, *pixels.chunks[0]]).tolist()
    n = len(edges) - 1
    widths = [-(-n // 2**level) for level in range((n - 1).bit_length() + 1)]
    graph: dict[Any, Any] = {totals: (_number_ccds, [(seen, i) for i in range(n)])}
    for i in range(n):
        own_labels, own_corners = ([(column.name, i) for column in each] for each in (labels, corners))
        graph[seen, i] = (_count_stars, own_labels)
        graph[stars, i] = (_label, (pixels.name, i, 0, 0), own_labels, own_corners, edges[i], totals)
        above = [(done, level, i >> level) for level in range(len(widths))]
        graph[name, i] = (_rows_between, above, edges[i], edges[i + 1])
    for level, width in enumerate(widths):
        for i in range(width):
            children = range(2 * i, min(2 * i + 2, widths[level - 1]))
            parts = [(rest, level - 1, child) for child in children] if level else [(stars, i)]
            graph[done, level, i] = (_measure_whole, parts)
            if width > 1:
                graph[rest, level, i] = (_not_whole, parts)
    inputs: list[Any] = [pixels, *labels, *corners]
    layers = HighLevelGraph.from_collections(name, graph, inputs)
    return da.Array(layers, name, pixels.chunks[:1], meta=np.empty(0, _RESULT))


def _ccds(labels: list[NDArray[Any]]) -> list[tuple[Any, ...]]:
    """Each star's CCD. A missing label is None, since NaN would not equal itself."""
    columns = (np.where(pd.isna(each), np.array(None), each).tolist() for each in labels)
    return list(zip(*columns, strict=True))


def _count_stars(labels: list[NDArray[Any]]) -> Counter[Any]:
    return Counter(_ccds(labels))


def _number_ccds(seen: list[Counter[Any]]) -> dict[Any, tuple[int, int]]:
    """Each CCD's number, and how many stars it has."""
    totals = Counter[Any]()
    for counts in seen:
        totals.update(counts)
    return {ccd: (number, total) for number, (ccd, total) in enumerate(totals.items())}


def _label(
    pixels: NDArray[Any],
    labels: list[NDArray[Any]],
    corners: list[NDArray[Any]],
    start: int,
    totals: dict[Any, tuple[int, int]],
) -> _Stars:
    n, ny, nx = pixels.shape
    positions = np.column_stack(corners) + np.array([nx, ny]) / 2 if len(corners) == 2 else np.zeros((n, 2))
    ccd, total = np.array([totals[ccd] for ccd in _ccds(labels)], np.int64).reshape(n, 2).T
    plain = np.ma.filled(pixels.astype(np.float32, copy=False), np.nan)
    return _Stars(start + np.arange(n), ccd, total, positions, plain)


def _join(parts: list[_Stars]) -> _Stars:
    if len(parts) == 1:
        return parts[0]
    return _Stars(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def _not_whole(parts: list[_Stars]) -> _Stars:
    stars = _join(parts)
    return stars[~stars.whole]


def _measure_whole(parts: list[_Stars]) -> Results:
    stars, rows, results = _join(parts), [np.empty(0, np.int64)], [np.empty(0, _RESULT)]
    for number in np.unique(stars.ccd[stars.whole]):
        ccd = stars[stars.ccd == number]
        rows.append(ccd.rows)
        results.append(_measure(ccd.pixels, "pooled", ccd.positions))
    return np.concatenate(rows), np.concatenate(results)


def _rows_between(found: list[Results], start: int, end: int) -> NDArray[Any]:
    chunk = np.empty(end - start, _RESULT)
    for rows, results in found:
        inside = (rows >= start) & (rows < end)
        chunk[rows[inside] - start] = results[inside]
    return chunk
