"""The stamps of the table of shapes, row for row, as one Zarr array of which each task writes a shard."""

import itertools
import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from fpfpipe.draw.footprints import reopen
from fpfpipe.draw.shapes import NOTE
from fpfpipe.draw.work import STAMPS, Work, Written
from fpfpipe.errors import StoreError
from fpfpipe.stages.numerics.arrays import Floats
from fpfpipe.store.groups import ArraySource, write_group, write_one_shard
from fpfpipe.store.objects import SCRATCH, Objects, new_token

SHARD_CHUNKS = 128  # of 1 MiB each
_PIXELS_AT_ONCE = 2**20
_COLUMNS = ["visit", "exposure", "ccd", "x", "y", "color"]


class Shard(NamedTuple):
    key: str
    rows: list[tuple[str, int, int]]  # a part's key, and a start and stop among its rows


def plan_shards(parts: Sequence[Written], size: int) -> list[Shard]:
    """`parts` must be in the order of their names."""
    ends = list(itertools.accumulate(part.n_rows for part in parts))
    step = _array(ends[-1], size).shard_rows
    shards = [Shard(f"{STAMPS}/image/c.{number}.0.0", []) for number in range(-(-ends[-1] // step))]
    for part, end in zip(parts, ends, strict=True):
        first = end - part.n_rows
        for number in range(first // step, -(-end // step)) if part.n_rows else ():
            start, stop = max(first, number * step), min(end, (number + 1) * step)
            shards[number].rows.append((part.key, start - first, stop - first))
    return shards


def draw_shard(work: Work, shard: Shard, n_rows: int, size: int) -> None:
    """`n_rows` is that of the whole array."""
    pieces = (stamps for rows in shard.rows for stamps in _draw(work, *rows, size))
    draft = f"{SCRATCH}/{new_token()}.tmp"
    write_one_shard(work.folder, draft, _array(n_rows, size, pieces))
    work.publish(draft, shard.key)


def describe_stamps(folder: Objects, n_rows: int, size: int) -> None:
    """Write the metadata, without which no reader opens the shards."""
    write_group(folder, STAMPS, {"image": _array(n_rows, size)}, {})


def _array(n_rows: int, size: int, pieces: Iterable[NDArray[Any]] = ()) -> ArraySource:
    return ArraySource({"row": n_rows, "y": size, "x": size}, np.float32, pieces, shard_chunks=SHARD_CHUNKS)


def _draw(work: Work, key: str, start: int, stop: int, size: int) -> Iterator[Floats]:
    table, versions = _read_rows(work.folder, key, start, stop)
    visits, exposures = (table[name].combine_chunks() for name in ("visit", "exposure"))
    hdus, x, y, color = (table[name].to_numpy() for name in _COLUMNS[2:])
    # An exposure is in one visit only.
    changes = np.flatnonzero((np.diff(exposures.indices.to_numpy()) != 0) | (np.diff(hdus) != 0)) + 1
    at_once, visit = max(_PIXELS_AT_ONCE // size**2, 1), None
    for first, last in itertools.pairwise([0, *changes.tolist(), len(hdus)]):
        name = visits[first].as_py()
        if visit is None or visit.record.visit != name:
            visit = reopen(work.store, name, versions[name])
        model = visit.model(exposures[first].as_py(), int(hdus[first]))
        for rows in (slice(row, min(row + at_once, last)) for row in range(first, last, at_once)):
            if model is None:
                yield np.full((rows.stop - rows.start, size, size), np.nan)
            else:
                yield model.draw(x[rows], y[rows], size, color[rows])


def _read_rows(folder: Objects, key: str, start: int, stop: int) -> tuple[pa.Table, dict[str, str]]:
    """Those rows of a part, and the versions of its visits."""
    try:
        with folder.open(key) as file:
            part = pq.ParquetFile(file, read_dictionary=_COLUMNS[:2], page_checksum_verification=True)
            edges = np.cumsum([0, *(part.metadata.row_group(i).num_rows for i in range(part.num_row_groups))])
            groups = np.flatnonzero((edges[1:] > start) & (edges[:-1] < stop)).tolist()
            table = part.read_row_groups(groups, _COLUMNS, use_threads=False).unify_dictionaries()
            versions = json.loads(part.metadata.metadata[NOTE.encode()])["visits"]
    except (OSError, pa.ArrowInvalid) as error:
        raise StoreError(f"{folder}/{key}: is damaged ({error}): remove it, and draw again") from None
    return table.slice(start - edges[groups[0]], stop - start), versions
