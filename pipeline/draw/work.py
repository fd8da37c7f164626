"""What passes between the client and the tasks of a draw. None of it holds an object."""

import hashlib
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa

from fpfpipe.draw.cells import Keys
from fpfpipe.errors import StoreError
from fpfpipe.store.objects import SCRATCH, Objects
from fpfpipe.store.root import Store

# In the output folder.
SHAPES = "shapes"
STAMPS = "stamps.zarr"
SORTED = f"{SCRATCH}/sorted"


@dataclass(frozen=True)
class Work:
    """What every task is told."""

    store: Store
    folder: Objects
    lease: str  # its key in the folder

    def publish(self, draft: str, key: str) -> None:
        """Put a finished object in its place at one stroke."""
        # A worker can outlive its client, and the next draw then removes that client's lease.
        if self.folder.size(self.lease) is None:
            raise StoreError(f"{self.folder}: this draw lost its lease, and another may have taken over")
        self.folder.sync([draft])
        self.folder.move(draft, key)


class Footprint(NamedTuple):
    """A visit that can be drawn."""

    visit: str
    version: str  # changes whenever its results do
    ranges: Keys  # (2, m), of the keys of `cells`
    n_ccds: int
    has_color: bool


class Problem(NamedTuple):
    """A visit that is left out."""

    visit: str
    cause: str
    is_failure: bool  # or else it is sound, and has nothing to draw


class SortedPiece(NamedTuple):
    """A piece of the table, as a scratch object of Arrow record batches in the order of their keys."""

    key: str
    schema: pa.Schema
    samples: Keys  # evenly spaced among the keys of all its rows, those that no visit covers included
    firsts: Keys  # the first key of each batch
    last: int
    offsets: Keys  # of the batches and of the object's end, in bytes
    n_unplaced: int  # rows without a position
    first_unplaced: int


class Part(NamedTuple):
    """The work for one Parquet file: the objects of a tile of the sky, in some of its visits."""

    number: tuple[int, int]  # of the tile, and of the batch of visits
    table: str  # the table's version, with the way that it is read
    tile: tuple[int, int]  # the start and stop of its keys
    visits: dict[str, str]  # the version of each

    @property
    def key(self) -> str:
        """All that its rows depend on is in its name, so a file of that name is never stale."""
        return f"{SHAPES}/{self.number[0]:06}-{self.number[1]:05}-{digest(self)}.parquet"


class Written(NamedTuple):
    """A part that is in place."""

    key: str
    n_rows: int
    n_flagged: int


def digest(*plain: object) -> str:
    return hashlib.sha256(repr(plain).encode()).hexdigest()[:16]
