"""Zarr v3 groups in which each array is one shard.

zarr does all reading. It would build a shard whole in memory, several times over, and a visit's stamps can
outweigh a CCD; so the shard is streamed here, a chunk at a time. That also spares a run zarr's import.
"""

import itertools
import json
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numcodecs
import numpy as np
from numpy.typing import DTypeLike, NDArray

from fpfpipe.errors import StoreError
from fpfpipe.store.objects import Objects

_CHUNK_BYTES = 2**20  # the least that is read to get at one star
_ZSTD_LEVEL = -1  # shrinks masks and padding; level 1 would take 7% off the noise, at five times the cost


@dataclass(frozen=True)
class ArraySource:
    """An array that arrives in pieces along its first axis."""

    dimensions: Mapping[str, int]
    dtype: DTypeLike
    pieces: Iterable[NDArray[Any]]
    attributes: dict[str, Any] = field(default_factory=dict)
    shard_chunks: int | None = None  # if set, it has shards of so many chunks, each from `write_one_shard`

    @property
    def chunk_rows(self) -> int:
        length, *rest = self.dimensions.values()
        return max(1, min(length, _CHUNK_BYTES // (math.prod(rest) * np.dtype(self.dtype).itemsize)))

    @property
    def shard_rows(self) -> int:
        whole = max(1, math.ceil(next(iter(self.dimensions.values())) / self.chunk_rows))
        return self.chunk_rows * min(whole, self.shard_chunks or whole)


def write_one_shard(objects: Objects, key: str, source: ArraySource) -> None:
    """Write the source's pieces, which are the `shard_rows` of one shard or the rest of the array."""
    codec = numcodecs.Zstd(level=_ZSTD_LEVEL, checksum=True)
    # The layout of the sharding codec: the chunks, then each one's offset and length, then a checksum.
    with objects.create(key) as file:
        lengths = [file.write(codec.encode(chunk)) for chunk in _chunks(source)]
        index = np.array(list(zip(itertools.accumulate([0, *lengths]), lengths, strict=False)), "<u8")
        absent = source.shard_rows // source.chunk_rows - len(index)  # past the array's end
        index = np.vstack([index, np.full((absent, 2), 2**64 - 1, "<u8")])
        file.write(bytes(numcodecs.CRC32C(location="end").encode(index)))


def write_group(
    objects: Objects, key: str, arrays: Mapping[str, ArraySource], attributes: dict[str, Any]
) -> None:
    members = {}
    for name, source in arrays.items():
        if math.prod(source.dimensions.values()) and source.shard_chunks is None:
            write_one_shard(objects, f"{key}/{name}/c{'.0' * len(source.dimensions)}", source)
        members[name] = _describe(source)
        _write_metadata(objects, f"{key}/{name}", members[name])
    # xarray warns without this copy of the arrays' metadata, and zarr warns when asked to make it.
    consolidated = {"kind": "inline", "must_understand": False, "metadata": members}
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    _write_metadata(objects, key, group | {"consolidated_metadata": consolidated})


def _write_metadata(objects: Objects, key: str, document: dict[str, Any]) -> None:
    with objects.create(f"{key}/zarr.json") as file:
        file.write(json.dumps(document, allow_nan=False).encode())


def _describe(source: ArraySource) -> dict[str, Any]:
    """An array's metadata, as the Zarr v3 specification has it."""
    dtype = np.dtype(source.dtype)
    length, *rest = source.dimensions.values()
    little_endian = _named("bytes", endian="little")
    shard = _named(
        "sharding_indexed",
        chunk_shape=[source.chunk_rows, *rest],
        codecs=[
            little_endian if dtype.itemsize > 1 else _named("bytes"),
            _named("zstd", level=_ZSTD_LEVEL, checksum=True),
        ],
        index_codecs=[little_endian, _named("crc32c")],
        index_location="end",
    )
    return {
        "shape": [length, *rest],
        "data_type": dtype.name,
        "chunk_grid": _named("regular", chunk_shape=[source.shard_rows, *rest]),
        "chunk_key_encoding": _named("default", separator="."),  # "/" would cost a folder for each axis
        "fill_value": "NaN" if dtype.kind == "f" else dtype.type(0).item(),
        "codecs": [shard],
        "attributes": source.attributes,
        "dimension_names": list(source.dimensions),
        "zarr_format": 3,
        "node_type": "array",
        "storage_transformers": [],
    }


def _named(name: str, **configuration: Any) -> dict[str, Any]:
    return {"name": name, "configuration": configuration} if configuration else {"name": name}


def _chunks(source: ArraySource) -> Iterator[NDArray[Any]]:
    _, *rest = source.dimensions.values()
    chunk = np.empty((source.chunk_rows, *rest), np.dtype(source.dtype).newbyteorder("<"))
    filled = 0
    for piece in source.pieces:
        while len(piece):
            taken = min(len(piece), len(chunk) - filled)
            chunk[filled : filled + taken] = piece[:taken]
            piece, filled = piece[taken:], (filled + taken) % len(chunk)
            if filled == 0:
                yield chunk
    if filled:
        chunk[filled:] = np.nan if chunk.dtype.kind == "f" else 0
        yield chunk


def read_rows(objects: Objects, key: str, rows: slice) -> NDArray[Any]:
    """Read part of the array at `key`, along its first axis."""
    from fpfpipe.store.strict import open_array

    try:
        return np.asarray(open_array(objects, key)[rows])
    except (FileNotFoundError, ValueError, RuntimeError) as error:  # the last two: a checksum failed
        raise StoreError(
            f"{objects}/{key}: is damaged, or was replaced after it was opened: {error}"
        ) from error
