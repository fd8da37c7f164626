"""Opening a stored Zarr array so that a missing shard is an error."""

import zarr
from zarr.abc.store import ByteRequest
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from fpfpipe.store.objects import Objects


class _Strict(WrapperStore):
    """Every object that is asked for was written, so one that is missing is an error, not fill values."""

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        found = await super().get(key, prototype, byte_range)
        if found is None:
            raise FileNotFoundError(f"{key} is missing")
        return found


def open_array(objects: Objects, key: str) -> zarr.Array:
    url = f"{objects.url}/{key}"
    store = LocalStore(url, read_only=True) if objects.is_local else FsspecStore.from_url(url, read_only=True)
    return zarr.open_array(_Strict(store), mode="r", zarr_format=3)
