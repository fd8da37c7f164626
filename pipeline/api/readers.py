"""Opening a store's results. Only complete exposures are seen, and a missing object is an error."""

import os
from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from fpfpipe.errors import StoreError
from fpfpipe.store.models import read_model
from fpfpipe.store.objects import Objects, new_token
from fpfpipe.store.records import CENTROIDS, STAMPS, Record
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

    Returns
    -------
    xarray.Dataset
        ``image`` (sky removed) and ``mask`` (0 is a good pixel) are (star, y, x). The coordinates along
        ``star`` are ``exposure``, ``ccd``, ``star_id``, and ``x0``, ``y0``: the CCD pixel of
        ``image[i, 0, 0]``. Smaller stamps are padded to the size of the largest, with masked zeros.
    """
    import dask.array as da
    import xarray as xr

    objects, records = _complete(store, "stamps")
    size = max(record.stamp_size for record in records)
    chunks = [
        (record, slice(start, min(start + _STARS_PER_CHUNK, record.n_stars)))
        for record in records
        for start in range(0, record.n_stars, _STARS_PER_CHUNK)
    ] or [(records[0], slice(0, 0))]
    lengths = tuple(rows.stop - rows.start for _, rows in chunks)

    def lazy(readers: Iterable[Callable[[], NDArray[Any]]], dtype: Any, *edges: int) -> Any:
        name = f"stamps-{new_token()}"
        graph = {(name, i, *(0 for _ in edges)): (reader,) for i, reader in enumerate(readers)}
        array = da.Array(graph, name, (lengths, *((edge,) for edge in edges)), dtype)
        return ("star", "y", "x")[: array.ndim], array

    def stored(name: str, dtype: Any, *edges: int) -> Any:
        keys = ((record.key(STAMPS), record.stamp_size, rows) for record, rows in chunks)
        return lazy((partial(read_padded, objects, name, *key, size) for key in keys), dtype, *edges)

    names = (
        partial(np.full, n, record.exposure, object) for n, (record, _) in zip(lengths, chunks, strict=True)
    )
    star_id = stored("star_id", np.int64)
    return xr.Dataset(
        {"image": stored("image", np.float32, size, size), "mask": stored("mask", np.uint8, size, size)},
        {
            "exposure": lazy(names, object),
            "ccd": ("star", (star_id[1] // IDS_PER_CCD).astype(np.int32)),
            "star_id": star_id,
            "x0": stored("x0", np.int32),
            "y0": stored("y0", np.int32),
        },
    )


def open_centroids(store: str | os.PathLike[str]) -> "dd.DataFrame":
    """Open the centroid table as a Dask DataFrame, with one partition for each complete exposure."""
    import dask.dataframe as dd

    objects, records = _complete(store, "centroids")
    keys = [record.key(CENTROIDS) for record in records]
    meta = _read_frame(keys[0], objects).iloc[:0]
    return dd.from_map(_read_frame, keys, objects=objects, meta=meta, enforce_metadata=False)


def open_psf(store: str | os.PathLike[str], exposure: str, ccd: int) -> "PsfModel":
    """Open the PSF model of one CCD. `exposure` and `ccd` are as in the centroid table.

    Examples
    --------
    >>> psf = fpfpipe.open_psf("field.fpf", "1616687p", 1)  # doctest: +SKIP
    >>> psf.draw(1024.3, 2000.7, size=32).shape  # doctest: +SKIP
    (32, 32)
    """
    opened = Store.open(store)
    return read_model(opened.objects, opened.require(opened.record(exposure), "psf"), int(ccd))


def _complete(url: str | os.PathLike[str], stage: str) -> tuple[Objects, list[Record]]:
    store = Store.open(url)
    records = list(store.map(lambda record: store.require(record, stage), store.records(stage)))
    if not records:
        raise StoreError(f"{store}: no exposure has {stage} yet: see `fpfpipe status`")
    return store.objects, records


def _read_frame(key: str, objects: Objects, columns: list[str] | None = None) -> "pd.DataFrame":
    return read_arrow(objects, key, columns=columns).to_pandas()
