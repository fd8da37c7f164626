"""Cutting the work into parts: the sky into tiles of equally many objects, and a tile's visits into batches.

The tiles depend on the table alone, and batches are filled in the order of the visits' names. So when a visit
is fitted again, or a night is added, the parts of the other batches keep their names and are not drawn again.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from fpfpipe.draw.cells import BITS, Keys, merged, runs
from fpfpipe.draw.sorting import BLOCK_ROWS, PIECE_BITS
from fpfpipe.draw.work import Footprint, Part, SortedPiece

TILE_ROWS = 256_000  # a worker holds so many objects at once
# The cost of a part, in rows drawn: a few seconds' work. Objects near a visit count, though half may miss it.
PART_COST = 1_000_000
_VISIT_COST, _CCD_COST = 500, 1000  # of reading a record, and a model
_COVERAGE_BITS = 7  # cells of a degree, so that the ranges of a whole survey are little to send with a task
_END = 1 << 3 * BITS + PIECE_BITS


def coverage(visits: Sequence[Footprint]) -> Keys:
    """Ranges of keys, (2, m), outside which no visit lies."""
    return merged(np.hstack([visit.ranges for visit in visits]), _COVERAGE_BITS)


def plan_parts(table: str, pieces: Sequence[SortedPiece], visits: Sequence[Footprint]) -> list[Part]:
    """At least one, in the order of their names. `visits` must be in the order of theirs."""
    samples = np.sort(np.concatenate([np.empty(0, np.int64), *(piece.samples for piece in pieces)]))
    step = max(TILE_ROWS // BLOCK_ROWS, 1)
    edges = np.unique(np.r_[0, samples[step::step], _END])

    # Each range of each visit, cut at the tiles' edges.
    starts, stops = np.hstack([visit.ranges for visit in visits]) << PIECE_BITS
    owner = np.repeat(np.arange(len(visits)), [visit.ranges.shape[1] for visit in visits])
    first, after = np.searchsorted(edges, starts, side="right") - 1, np.searchsorted(edges, stops)
    tile, which = runs(first, after), np.repeat(np.arange(len(starts)), after - first)
    inside = np.maximum(starts[which], edges[tile]), np.minimum(stops[which], edges[tile + 1])
    n_rows = BLOCK_ROWS * np.diff(np.searchsorted(samples, inside), axis=0)[0]

    pairs, pair = np.unique(tile * len(visits) + owner[which], return_inverse=True)
    (tile, owner), n_rows = np.divmod(pairs, len(visits)), np.bincount(pair, n_rows)
    n_ccds = np.array([visit.n_ccds for visit in visits])[owner]
    costs = n_rows + _VISIT_COST + _CCD_COST * np.minimum(n_ccds, n_rows)

    parts = []
    for start, stop in itertools.pairwise([0, *np.flatnonzero(np.diff(tile)) + 1, len(tile)]):
        number, keys = int(tile[start]), (int(edges[tile[start]]), int(edges[tile[start] + 1]))
        for count, batch in enumerate(_batches(owner[start:stop].tolist(), costs[start:stop].tolist())):
            versions = {visits[each].visit: visits[each].version for each in batch}
            parts.append(Part((number, count), table, keys, versions))
    return parts


def _batches(items: list[int], costs: list[float]) -> Iterator[list[int]]:
    batch, total = list[int](), 0.0
    for item, cost in zip(items, costs, strict=True):
        if batch and total + cost > PART_COST:
            yield batch
            batch, total = [], 0.0
        batch.append(item)
        total += cost
    yield batch
