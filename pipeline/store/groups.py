"""Zarr v3 groups in which each array is one shard.

zarr describes each array and does all reading. It would also build a shard whole in memory, several times
over, and an exposure's stamps can outweigh a CCD; so the shard is streamed here, a chunk at a time.
"""

import itertools
import json
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numcodecs
import numpy as np
import zarr
from numpy.typing import DTypeLike, NDArray
from zarr.abc.store import ByteRequest
from zarr.codecs import ZstdCodec
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import FsspecStore, LocalStore, MemoryStore, WrapperStore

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
    _write_shard(objects, key, _describe(MemoryStore(), source), source.pieces)


def write_group(
    objects: Objects, key: str, arrays: Mapping[str, ArraySource], attributes: dict[str, Any]
) -> None:
    members = {}
    for name, source in arrays.items():
        scratch: dict[str, Buffer] = {}
        array = _describe(MemoryStore(scratch), source)
        if array.size and source.shard_chunks is None:
            _write_shard(objects, f"{key}/{name}/c{'.0' * array.ndim}", array, source.pieces)
        members[name] = json.loads(scratch["zarr.json"].to_bytes())
        _write_metadata(objects, f"{key}/{name}", members[name])
    # xarray warns without this copy of the arrays' metadata, and zarr warns when asked to make it.
    consolidated = {"kind": "inline", "must_understand": False, "metadata": members}
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    _write_metadata(objects, key, group | {"consolidated_metadata": consolidated})


def _write_metadata(objects: Objects, key: str, document: dict[str, Any]) -> None:
    with objects.create(f"{key}/zarr.json") as file:
        file.write(json.dumps(document, allow_nan=False).encode())


def _describe(store: MemoryStore, source: ArraySource) -> zarr.Array:
    dtype = np.dtype(source.dtype)
    length, *rest = source.dimensions.values()
    return zarr.create_array(
        store,
        shape=(length, *rest),
        dtype=dtype,
        chunks=(source.chunk_rows, *rest),
        shards=(source.shard_rows, *rest),
        compressors=ZstdCodec(level=_ZSTD_LEVEL, checksum=True),
        fill_value=np.nan if dtype.kind == "f" else 0,
        chunk_key_encoding={"name": "default", "separator": "."},  # "/" would cost a folder for each axis
        dimension_names=list(source.dimensions),
        attributes=source.attributes,
    )


def _write_shard(objects: Objects, key: str, array: zarr.Array, pieces: Iterable[NDArray[Any]]) -> None:
    """The layout of the sharding codec: the chunks, then each one's offset and length, then a checksum."""
    codec = numcodecs.Zstd(level=_ZSTD_LEVEL, checksum=True)
    with objects.create(key) as file:
        lengths = [file.write(codec.encode(chunk)) for chunk in _chunks(array, pieces)]
        index = np.array(list(zip(itertools.accumulate([0, *lengths]), lengths, strict=False)), "<u8")
        absent = (array.shards or array.shape)[0] // array.chunks[0] - len(index)  # past the array's end
        index = np.vstack([index, np.full((absent, 2), 2**64 - 1, "<u8")])
        file.write(bytes(numcodecs.CRC32C(location="end").encode(index)))


def _chunks(array: zarr.Array, pieces: Iterable[NDArray[Any]]) -> Iterator[NDArray[Any]]:
    chunk = np.empty(array.chunks, array.dtype.newbyteorder("<"))
    filled = 0
    for piece in pieces:
        while len(piece):
            taken = min(len(piece), len(chunk) - filled)
            chunk[filled : filled + taken] = piece[:taken]
            piece, filled = piece[taken:], (filled + taken) % len(chunk)
            if filled == 0:
                yield chunk
    if filled:
        chunk[filled:] = array.fill_value
        yield chunk


class _Strict(WrapperStore):
    """Every object that is asked for was written, so one that is missing is an error, not fill values."""

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        found = await super().get(key, prototype, byte_range)
        if found is None:
            raise FileNotFoundError(f"{key} is missing")
        return found


def read_rows(objects: Objects, key: str, rows: slice) -> NDArray[Any]:
    """Read part of the array at `key`, along its first axis."""
    url = f"{objects.url}/{key}"
    store = LocalStore(url, read_only=True) if objects.is_local else FsspecStore.from_url(url, read_only=True)
    try:
        return np.asarray(zarr.open_array(_Strict(store), mode="r", zarr_format=3)[rows])
    except (FileNotFoundError, ValueError, RuntimeError) as error:  # the last two: a checksum failed
        raise StoreError(
            f"{objects}/{key}: is damaged, or was replaced after it was opened: {error}"
        ) from error
