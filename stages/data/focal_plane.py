"""Where a camera's CCDs lie. Pairs are complex numbers: x + iy for a position, e1 + i e2 for a shape."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.data.ccd import Box
from fpfpipe.stages.data.sky import sky_axes

Pairs = NDArray[np.complex128]

_GAP = 0.04  # between tiled CCDs, as a share of their size


@dataclass(frozen=True)
class Anchors:
    """Points of the CCDs at which the WCS is known."""

    ccd: NDArray[np.int32]
    position: Pairs  # on the CCD
    ra: NDArray[np.float64]
    dec: NDArray[np.float64]
    # A step z on the CCD is conformal * z + mirrored * conj(z) on the sky, as west + i north.
    conformal: Pairs
    mirrored: Pairs


@dataclass(frozen=True)
class Placement:
    """A CCD on the focal plane: mirrored or not, then turned and moved."""

    bounds: Box
    origin: complex = 0j
    turn: complex = 1 + 0j
    mirrored: bool = False

    def vector(self, z: Pairs) -> Pairs:
        return self.turn * (z.conj() if self.mirrored else z)

    def place(self, z: Pairs) -> Pairs:
        return self.origin + self.vector(z)

    def ellipticity(self, e: Pairs) -> Pairs:
        return self.turn * self.vector(e)

    @property
    def size(self) -> complex:
        return complex(self.bounds.x1 - self.bounds.x0, self.bounds.y1 - self.bounds.y0)

    def cells(self, nx: int = 1, ny: int = 1) -> Pairs:
        """The corners of a grid's cells, as (nx * ny, 4) with x running fastest."""
        x0, x1, y0, y1 = self.bounds
        z = self.place(np.linspace(x0, x1, nx + 1) + 1j * np.linspace(y0, y1, ny + 1)[:, None] - (0.5 + 0.5j))
        return np.stack([z[:-1, :-1], z[:-1, 1:], z[1:, 1:], z[1:, :-1]], -1).reshape(-1, 4)


def place_ccds(bounds: dict[int, Box], anchors: Anchors) -> tuple[dict[int, Placement], bool]:
    """Place the CCDs by their WCS, along the axes of the first. Also return whether the WCS served.

    CCDs that it does not place are tiled in the order of their HDUs, above the others.
    """
    placed = _place_by_wcs(bounds, anchors)
    if len(placed) < 2 or _overlap(list(placed.values())):  # as when amplifiers inherit one WCS
        placed = {}
    rest = [hdu for hdu in bounds if hdu not in placed]
    width, height = (
        (1 + _GAP) * max(box[axis + 1] - box[axis] for box in bounds.values()) for axis in (0, 2)
    )
    corner, columns = 0j, min(len(rest), math.ceil(math.sqrt(len(rest) * height / width)))
    if by_wcs := bool(placed):
        corners = np.concatenate([placement.cells() for placement in placed.values()])
        corner = complex(corners.real.min(), corners.imag.max() + 4 * _GAP * height)
        columns = max(1, round(np.ptp(corners.real) / width))
    for index, hdu in enumerate(rest):
        row, column = divmod(index, columns)
        placed[hdu] = Placement(bounds[hdu], corner + complex(column * width, row * height))
    return placed, by_wcs


def _place_by_wcs(bounds: dict[int, Box], anchors: Anchors) -> dict[int, Placement]:
    if not len(anchors.ccd):
        return {}
    sky, west = _tangent_plane(anchors)
    is_mirrored = np.abs(anchors.mirrored) > np.abs(anchors.conformal)
    slope = west * np.where(is_mirrored, anchors.mirrored, anchors.conformal)
    sky, slope = sky / slope[0], slope / slope[0]
    if is_mirrored[0]:
        sky, slope, is_mirrored = sky.conj(), slope.conj(), ~is_mirrored
    placed = {}
    for hdu in np.unique(anchors.ccd).tolist():
        rows = anchors.ccd == hdu
        turn = np.exp(1j * np.angle(slope[rows].mean()))
        unmoved = Placement(bounds[hdu], 0j, turn, bool(is_mirrored[rows][0]))
        origin = np.mean(sky[rows] - unmoved.place(anchors.position[rows])) + anchors.position[0]
        placed[hdu] = Placement(bounds[hdu], origin, turn, unmoved.mirrored)
    return placed


def _tangent_plane(anchors: Anchors) -> tuple[Pairs, Pairs]:
    """Each anchor as west + i north of the first, in arcsec; and the way that its own west points there."""
    point, east, north = sky_axes(anchors.ra, anchors.dec)
    plane = -east[0] + 1j * north[0]
    return point @ plane * math.degrees(3600), -east @ plane


def _overlap(placements: list[Placement]) -> bool:
    centres = np.array([placement.cells().mean() for placement in placements])
    apart = np.abs(centres - centres[:, None])[np.triu_indices(len(centres), 1)]
    return bool(apart.min() < min(min(each.size.real, each.size.imag) for each in placements) / 2)
