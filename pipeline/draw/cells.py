"""An order of the places on the sky, in which those inside a circle make a few runs.

A place's key interleaves the bits of its unit vector's coordinates (Morton's order). The cells are cubes, so
ra = 0 and the poles are places like any other, and the cells near any number of circles take a few lines of
arithmetic to find.
"""

import functools
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from fpfpipe.inputs.wcs.tangent import unit_vectors
from fpfpipe.stages.numerics.arrays import Bools, Doubles

Keys = NDArray[np.int64]
Rows = NDArray[np.intp]

BITS = 15  # of each coordinate, which makes the smallest cell 13″ wide
WHOLE_SKY = (0.0, 0.0, 180.0)  # as a circle: ra, dec and radius, in degrees
_ACROSS = 4  # cells along each axis that a circle may touch
_SLACK = 1e-9  # on the unit sphere, for rounding


def is_on_sky(ra: Doubles, dec: Doubles) -> Bools:
    return np.isfinite(ra) & (np.abs(dec) <= 90)


def keys_of(vectors: Doubles) -> Keys:
    """Of unit vectors, (3, n)."""
    return _interleave(_cell_of(vectors))


def cover(circles: Doubles) -> tuple[Rows, Keys]:
    """Ranges of keys that hold all that is in each of (n, 3) circles.

    Returns each range's circle, in rising order, and the ranges' starts and stops: (2, m).
    """
    centre, chord = _centre_and_chord(circles)
    low, high = _cell_of(centre - chord), _cell_of(centre + chord)
    shift = np.ceil(np.log2(((high - low).max(axis=0) + 1) / (_ACROSS - 1))).clip(0).astype(int)[:, None]
    steps = np.indices((_ACROSS,) * 3).reshape(3, 1, -1)
    corners = ((low[..., None] >> shift) + steps) << shift  # (3, n, cells)

    lower, upper = (edge / 2 ** (BITS - 1) - 1 for edge in (corners, corners + (1 << shift)))
    to_centre = np.linalg.norm(np.clip(centre[..., None], lower, upper) - centre[..., None], axis=0)
    nearest = np.linalg.norm(np.clip(0, lower, upper), axis=0)
    farthest = np.linalg.norm(np.maximum(-lower, upper), axis=0)
    wanted = (corners <= high[..., None]).all(axis=0) & (to_centre <= chord[:, None])
    circle, cell = np.nonzero(wanted & (nearest <= 1 + _SLACK) & (farthest >= 1 - _SLACK))
    starts = _interleave(corners[:, circle, cell])
    return circle, np.array([starts, starts + (1 << 3 * shift[circle, 0])])


def merged(ranges: Keys, bits: int = BITS) -> Keys:
    """The same keys, (2, m), in rising ranges that do not touch; widened to whole cells of so many bits."""
    step = 1 << 3 * (BITS - bits)
    starts, stops = ranges[:, np.argsort(ranges[0])]
    starts, reached = starts // step * step, np.maximum.accumulate(-(-stops // step) * step)
    is_first = np.ones(len(starts), bool)
    is_first[1:] = starts[1:] > reached[:-1]
    return np.array([starts[is_first], reached[np.roll(is_first, -1)]])


def enclosing(circles: Doubles) -> Doubles:
    """A circle that holds all of (n, 3) circles."""
    centres = np.array(unit_vectors(*circles.T[:2]))
    x, y, z = centres.sum(axis=1)
    ra, dec = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    chords = np.linalg.norm(centres.T - unit_vectors(ra, dec), axis=1)
    return np.array([ra, dec, np.max(np.degrees(2 * np.arcsin(np.minimum(chords / 2, 1))) + circles[:, 2])])


def runs(starts: Rows, stops: Rows) -> Rows:
    """The numbers from each start to before its stop, end to end."""
    lengths = stops - starts
    return np.arange(lengths.sum()) + np.repeat(stops - np.cumsum(lengths), lengths)


@dataclass(frozen=True)
class Positions:
    """Places on the sky, to look up by circle. Those that are none, as NaN, are never found."""

    ra: Doubles
    dec: Doubles
    _rows: Rows  # in the order of their keys
    _keys: Keys
    _vectors: Doubles

    @classmethod
    def of(cls, ra: Doubles, dec: Doubles) -> Self:
        rows = np.flatnonzero(is_on_sky(ra, dec))
        vectors = np.array(unit_vectors(ra[rows], dec[rows]))
        keys = keys_of(vectors)
        order = np.argsort(keys)
        return cls(ra, dec, rows[order], keys[order], vectors.take(order, axis=1))

    def inside(self, circles: "Circles") -> list[tuple[int, Rows]]:
        """Each circle that holds any, with their rows in rising order."""
        starts, stops = np.searchsorted(self._keys, circles.ranges)
        found = []
        for circle in np.unique(circles.circle[stops > starts]).tolist():
            own = slice(*np.searchsorted(circles.circle, [circle, circle + 1]))
            near = runs(starts[own], stops[own])
            steps = self._vectors.take(near, axis=1) - circles.centres[:, circle, None]
            rows = self._rows[near[np.einsum("in,in->n", steps, steps) <= circles.chords[circle] ** 2]]
            found += [(circle, np.sort(rows))] if len(rows) else []
        return found


class Circles:
    """(n, 3) circles, made ready for `Positions.inside`."""

    def __init__(self, circles: Doubles) -> None:
        self.centres, self.chords = _centre_and_chord(circles)
        self.circle, self.ranges = cover(circles)


def _centre_and_chord(circles: Doubles) -> tuple[Doubles, Doubles]:
    ra, dec, radius = circles.T
    return np.array(unit_vectors(ra, dec)), 2 * np.sin(np.radians(np.minimum(radius, 180)) / 2) + _SLACK


def _cell_of(vectors: Doubles) -> Keys:
    return np.clip((vectors + 1) * 2 ** (BITS - 1), 0, 2**BITS - 1).astype(np.int64)


def _interleave(cells: Keys) -> Keys:
    spread = _spread_bits()
    return spread[cells[0]] << 2 | spread[cells[1]] << 1 | spread[cells[2]]


@functools.cache
def _spread_bits() -> Keys:
    """Each number of BITS bits, with two zeros after each bit."""
    numbers = np.arange(2**BITS, dtype=np.int64)
    return np.sum([(numbers >> bit & 1) << 3 * bit for bit in range(BITS)], axis=0)
