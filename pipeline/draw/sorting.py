"""Each piece of the table, sorted by place on the sky, so that a tile's objects are one stretch of it.

This is the first half of a sample sort. Whatever the table's order, a CCD's model is then read about once,
and not once for each piece.
"""

import contextlib
import io
import zipfile
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from fpfpipe.draw.cells import Keys, is_on_sky, keys_of
from fpfpipe.draw.work import SortedPiece, Work
from fpfpipe.errors import InputError, StoreError, UsageError
from fpfpipe.inputs.catalogs.pieces import Piece
from fpfpipe.inputs.wcs.tangent import unit_vectors
from fpfpipe.store.objects import Objects

BLOCK_ROWS = 512  # the least that is read of a piece, and the rows that one sample stands for
# The low bits of a key number its piece, so that even a heap of rows at one place can be cut into tiles.
PIECE_BITS = 17
_STAGGER = 197  # rows, from one piece's first sample to the next's; or all would sample the same places

Span = tuple[str, int, int]  # a scratch object's key, and a start and stop in bytes


def sort_piece(work: Work, piece: Piece, number: int, key: str, covered: Keys) -> SortedPiece:
    """Keep the rows in the ranges `covered`. What an interrupted draw left under this key is used."""
    if found := _left_before(work.folder, key):
        return found
    try:
        objects = piece.read(strict=False)
    except InputError as error:
        raise UsageError(str(error)) from None
    is_placed = is_on_sky(objects.ra, objects.dec)
    rows, unplaced = np.flatnonzero(is_placed), np.flatnonzero(~is_placed)
    cells = keys_of(np.array(unit_vectors(objects.ra[rows], objects.dec[rows])))
    order = np.argsort(cells)
    rows, cells = rows[order], cells[order]
    keys = cells << PIECE_BITS | number % 2**PIECE_BITS
    samples = keys[number * _STAGGER % BLOCK_ROWS :: BLOCK_ROWS].copy()

    is_covered = np.searchsorted(covered.T.ravel(), cells, side="right") % 2 == 1
    rows, keys = rows[is_covered], keys[is_covered]
    batch = pa.record_batch(
        {
            "key": keys,
            "row": piece.first_row + rows,
            "id": _ids(objects.id[rows]),
            "ra": objects.ra[rows],
            "dec": objects.dec[rows],
            "color": np.full(len(rows), np.nan) if objects.color is None else objects.color[rows],
        }
    )
    with work.folder.replacing(key) as file:
        blocks = (batch.slice(start, BLOCK_ROWS).serialize() for start in range(0, len(rows), BLOCK_ROWS))
        offsets = np.cumsum([0, *map(file.write, blocks)])
    first_unplaced = piece.first_row + int(unplaced[0]) if len(unplaced) else -1
    last = int(keys[-1]) if len(keys) else -1
    found = SortedPiece(
        key, batch.schema, samples, keys[::BLOCK_ROWS].copy(), last, offsets, len(unplaced), first_unplaced
    )
    index = io.BytesIO()
    np.savez(index, **found._replace(schema=np.frombuffer(batch.schema.serialize(), np.uint8))._asdict())
    work.folder.write(f"{key}.npz", index.getvalue())
    return found


def spans_of(pieces: Sequence[SortedPiece], tile: tuple[int, int]) -> list[Span]:
    """The blocks that may hold the tile's keys."""
    spans = []
    for piece in pieces:
        if piece.last >= tile[0] and piece.firsts[0] < tile[1]:
            start, stop = np.searchsorted(piece.firsts, tile)
            spans.append((piece.key, int(piece.offsets[max(start - 1, 0)]), int(piece.offsets[stop])))
    return spans


def read_tile(work: Work, schema: pa.Schema, spans: Sequence[Span], tile: tuple[int, int]) -> pa.Table:
    """The tile's objects, in the table's order."""
    head = schema.serialize().to_pybytes()

    def read(span: Span) -> pa.Table:
        try:
            blocks = pa.ipc.open_stream(head + work.folder.read(*span)).read_all().combine_chunks()
        except (OSError, pa.ArrowInvalid) as error:
            raise StoreError(f"{work.folder}/{span[0]}: is damaged or gone ({error}): remove it") from None
        start, stop = np.searchsorted(blocks["key"].to_numpy(), tile)
        return blocks.take(np.arange(start, stop))  # a slice would hold on to the whole blocks

    table = pa.concat_tables([schema.empty_table(), *work.folder.map(read, spans)]).combine_chunks()
    return table.take(np.argsort(table["row"].to_numpy()))


def _ids(ids: NDArray[Any]) -> pa.Array:
    if ids.dtype == object:
        return pa.array(ids, pa.string())
    return pa.array(np.ma.getdata(ids), mask=np.ma.getmaskarray(ids) if np.ma.is_masked(ids) else None)


def _left_before(folder: Objects, key: str) -> SortedPiece | None:
    with contextlib.suppress(FileNotFoundError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        arrays = dict(np.load(io.BytesIO(folder.read(f"{key}.npz"))))
        arrays["schema"] = pa.ipc.read_schema(pa.py_buffer(arrays["schema"]))
        numbers = {name: arrays[name].item() for name in ("key", "last", "n_unplaced", "first_unplaced")}
        if folder.size(key) == arrays["offsets"][-1]:
            return SortedPiece(**arrays | numbers)
    return None
