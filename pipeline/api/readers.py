"""Opening a store's results. Only complete visits are seen, and a missing object is an error."""

import itertools
import os
from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from fpfpipe.errors import StoreError
from fpfpipe.store.models import read_model
from fpfpipe.store.objects import Objects, new_token
from fpfpipe.store.records import CENTROIDS, STAMPS, CcdRecord, Record, VisitRecord
from fpfpipe.store.root import Store
from fpfpipe.store.stamps import IDS_PER_CCD, read_padded
from fpfpipe.store.tables import read_arrow

if TYPE_CHECKING:
    import dask.dataframe as dd
    import pandas as pd
    import xarray as xr

    from fpfpipe.stages.psf.model import PsfModel

_STARS_PER_CHUNK = 8192  # 32 MiB of 32×32 stamps


def open_stamps(store: str | os.PathLike[str]) -> "xr.Dataset":
    """Open the stamps of every complete exposure, lazily, in the order of the centroid table's rows.

    Parameters
    ----------
    store : path or URL

    Returns
    -------
    xarray.Dataset
        ``image`` (sky removed) and ``mask`` (0 is a good pixel) are (star, y, x). The coordinates along
        ``star`` are ``exposure``, ``ccd``, ``visit``, ``detector``, ``star_id``, and ``x0``, ``y0``: the CCD
        pixel of ``image[i, 0, 0]``. Smaller stamps are padded to the largest, with masked zeros.

    Examples
    --------
    >>> stamps = fpfpipe.open_stamps("field.fpf")
    >>> stamps.image[:10].values.shape
    (10, 32, 32)
    """
    import dask.array as da
    import xarray as xr

    objects, visits = _complete(store, "stamps")
    size = max(record.stamp_size for visit in visits for record in visit.exposures)
    chunks = [
        (run, slice(start, min(start + _STARS_PER_CHUNK, end)))
        for visit in visits
        for run in _runs(visit)
        for end in [run[-1].first_star + run[-1].n_stars]
        for start in range(run[0].first_star, end, _STARS_PER_CHUNK)
    ] or [(_runs(visits[0])[0], slice(0, 0))]
    lengths = tuple(rows.stop - rows.start for _, rows in chunks)

    def lazy(readers: Iterable[Callable[[], NDArray[Any]]], dtype: Any, *edges: int) -> Any:
        name = f"stamps-{new_token()}"
        graph = {(name, i, *(0 for _ in edges)): (reader,) for i, reader in enumerate(readers)}
        array = da.Array(graph, name, (lengths, *((edge,) for edge in edges)), dtype)
        return ("star", "y", "x")[: array.ndim], array

    def stored(name: str, dtype: Any, *edges: int) -> Any:
        keys = ((run[0].key(STAMPS), run[0].stamp_size, rows) for run, rows in chunks)
        return lazy((partial(read_padded, objects, name, *key, size) for key in keys), dtype, *edges)

    def labels(label: Callable[[Record, CcdRecord], str]) -> Any:
        def reader(run: list[Record], rows: slice) -> Callable[[], NDArray[Any]]:
            ccds = [(label(record, ccd), ccd.n_stars) for record in run for ccd in record.ccds]
            return partial(_repeat, ccds, rows.start - run[0].first_star, rows.stop - run[0].first_star)

        return lazy(itertools.starmap(reader, chunks), object)

    star_id = stored("star_id", np.int64)
    return xr.Dataset(
        {"image": stored("image", np.float32, size, size), "mask": stored("mask", np.uint8, size, size)},
        {
            "exposure": labels(lambda record, _: record.exposure),
            "ccd": ("star", (star_id[1] // IDS_PER_CCD).astype(np.int32)),
            "star_id": star_id,
            "x0": stored("x0", np.int32),
            "y0": stored("y0", np.int32),
            "visit": labels(lambda record, _: record.visit),
            "detector": labels(lambda _, ccd: ccd.detector),
        },
    )


def open_centroids(store: str | os.PathLike[str]) -> "dd.DataFrame":
    """Open the centroid table as a Dask DataFrame, with one partition for each complete visit.

    Parameters
    ----------
    store : path or URL

    Examples
    --------
    >>> stars = fpfpipe.open_centroids("field.fpf").query("psf_star and flags == 0").compute()
    >>> sorted(set(stars.exposure))
    ['mosaic', 'packed', 'single']
    """
    import dask.dataframe as dd

    objects, visits = _complete(store, "centroids")
    tables = [(visit.key(CENTROIDS), tuple(visit.departed)) for visit in visits]
    meta = _read_frame(tables[0], objects).iloc[:0]
    return dd.from_map(_read_frame, tables, objects=objects, meta=meta, enforce_metadata=False)


def open_psf(store: str | os.PathLike[str], exposure: str, ccd: int) -> "PsfModel":
    """Open the PSF model of one CCD.

    Parameters
    ----------
    store : path or URL
    exposure, ccd : str, int
        The file's name and the HDU's index, as in the centroid table.

    Examples
    --------
    >>> psf = fpfpipe.open_psf("field.fpf", "mosaic", 1)
    >>> psf.draw(124.3, 200.7, size=32).shape
    (32, 32)
    """
    opened = Store.open(store)
    return read_model(opened.objects, opened.require(opened.record(exposure), "psf"), int(ccd))


def _complete(url: str | os.PathLike[str], stage: str) -> tuple[Objects, list[VisitRecord]]:
    store = Store.open(url)

    def whole(visit: VisitRecord) -> VisitRecord:
        store.require(next(record for record in visit.exposures if record.stages), stage)
        return visit

    visits = list(store.map(whole, store.visits(stage)))
    if not visits:
        raise StoreError(f"{store}: no exposure has {stage} yet: see `fpfpipe status`")
    return store.objects, visits


def _runs(visit: VisitRecord) -> list[list[Record]]:
    """The exposures whose stamps lie end to end: all of them, unless one has just moved to another visit."""
    runs: list[list[Record]] = []
    for record in (record for record in visit.exposures if record.stages):
        if not runs or record.first_star != runs[-1][-1].first_star + runs[-1][-1].n_stars:
            runs.append([])
        runs[-1].append(record)
    return runs


def _repeat(counted: list[tuple[str, int]], start: int, stop: int) -> NDArray[Any]:
    labels, counts = zip(*counted, strict=True)
    return np.repeat(np.array(labels, object), counts)[start:stop]


def _read_frame(
    table: tuple[str, tuple[str, ...]], objects: Objects, columns: list[str] | None = None
) -> "pd.DataFrame":
    """`table` is its key, and the exposures in it that now belong to another visit."""
    key, departed = table
    needed = None if columns is None else list(dict.fromkeys([*columns, "exposure", "ccd"]))
    frame = read_arrow(objects, key, columns=needed).to_pandas()
    if columns is None or {"visit", "detector"} & {*columns}:
        lacking = {"visit": frame["exposure"], "detector": frame["ccd"].astype(str)}  # in format 1
        frame = frame.assign(**{name: each for name, each in lacking.items() if name not in frame})
    if departed:
        frame = frame[~frame["exposure"].isin(departed)].reset_index(drop=True)
    return frame if columns is None else frame[columns]
