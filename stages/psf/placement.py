"""Where a visit's CCDs lie on the sky, and how a shape on each of them is turned there."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from fpfpipe.stages.data.ccd import Box
from fpfpipe.stages.data.sky import SkyFrames, Wcs
from fpfpipe.stages.numerics.arrays import Floats

ARCSEC = np.pi / (180 * 3600)
# In u and v. The corners of this square give a distorted CCD's mean place and slope.
CORNERS = np.array([(-1, -1), (1, -1), (-1, 1), (1, 1)]) / np.sqrt(3)
MOST_STRETCH = 3.0  # of a pixel's sides on the sky; beyond it the WCS is no camera's
# Between two centres, in half widths. CCDs that touch have 2, and amplifiers that inherit one WCS have 0.
OVERLAPPING = 1.0
SHEARS = np.array([[[1, 0], [0, -1]], [[0, 1], [1, 0]]])  # what g1 and g2 add to the identity


@dataclass(frozen=True)
class Placement:
    """A CCD on a plane that touches the sky amid the visit: to the west and the north, in arcseconds."""

    centre: Floats
    jacobian: Floats  # (2, 2): arcseconds for each pixel in x and in y
    half: Floats  # its width and height over 2, in pixels

    @classmethod
    def fit(cls, corners: Floats, bounds: Box) -> Self:
        half = np.array([bounds.x1 - bounds.x0, bounds.y1 - bounds.y0]) / 2
        return cls(corners.mean(axis=0), (np.linalg.pinv(CORNERS) @ corners).T / half, half)

    def to_plane(self, u: Floats, v: Floats) -> Floats:
        """(n, 2)."""
        return self.centre + (np.column_stack([u, v]) * self.half) @ self.jacobian.T

    def from_plane(self, points: Floats) -> Floats:
        """(n, 2): u and v, which pass ±1 off the CCD."""
        return (points - self.centre) @ np.linalg.inv(self.jacobian).T / self.half

    @property
    def side(self) -> float:
        """Of a square of its area, in arcseconds."""
        return float(2 * np.sqrt(abs(np.linalg.det(self.jacobian)) * self.half.prod()))

    @functools.cached_property
    def turn(self) -> Floats:
        """(2, 2): the rotation, or the mirror, that takes a step on the CCD to the plane."""
        left, _, right = np.linalg.svd(self.jacobian)
        return left @ right

    @functools.cached_property
    def shape_turn(self) -> Floats:
        """(3, 3): the same for log size, g1 and g2."""
        turn, matrix = self.turn, np.eye(3)
        matrix[1:, 1:] = np.einsum("iab,jab->ij", SHEARS, turn @ SHEARS @ turn.T) / 2
        return matrix

    @property
    def distortion(self) -> Floats:
        """The log size, g1 and g2 that the WCS adds to a shape before it turns it."""
        stretch = self.turn.T @ self.jacobian
        return np.array(
            [np.log(np.linalg.det(stretch)) / 2, *np.tensordot(SHEARS, stretch) / np.trace(stretch)]
        )


def footprint(wcs: Wcs | None, bounds: Box) -> Floats | None:
    """(4, 3): unit vectors to the CCD's CORNERS."""
    if wcs is None:
        return None
    x0, x1, y0, y1 = bounds
    x, y = (np.array([x0 + x1 - 1, y0 + y1 - 1]) + CORNERS * [x1 - x0, y1 - y0]).T / 2
    ra, dec = np.radians(wcs.to_sky(x, y))
    vectors = np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
    return vectors if np.isfinite(vectors).all() else None


def steps_to(frames: SkyFrames, sky: Floats) -> Floats:
    """(n, 2): pixels from each star's rough centre to an ra and dec, (n, 2), that lie within its stamp."""
    ra, dec = np.transpose(sky)
    east = ((ra - frames.ra + 180) % 360 - 180) * np.cos(np.radians(dec)) * 3600
    north = (dec - frames.dec) * 3600
    steps = [frames.north_y * east - frames.east_y * north, frames.east_x * north - frames.north_x * east]
    return np.transpose(steps / (frames.east_x * frames.north_y - frames.east_y * frames.north_x))


def place_ccds(footprints: Sequence[Floats | None], bounds: Sequence[Box]) -> list[Placement | None]:
    """None for a CCD that its WCS does not place, or puts on top of another."""
    known = {index: corners for index, corners in enumerate(footprints) if corners is not None}
    placed: dict[int, Placement] = {}
    for index, corners in zip(known, _project(np.reshape(list(known.values()), (-1, 4, 3))), strict=True):
        placement = Placement.fit(corners, bounds[index])
        longer, shorter = np.linalg.svd(placement.jacobian, compute_uv=False)
        if longer < MOST_STRETCH * shorter:
            placed[index] = placement
    centres = np.array([placement.centre for placement in placed.values()])
    apart = {
        index: placement
        for index, placement in placed.items()
        if np.count_nonzero(np.abs(placement.from_plane(centres)).max(axis=1) < OVERLAPPING) == 1
    }
    return [apart.get(index) for index in range(len(footprints))]


def _project(vectors: Floats) -> Floats:
    """Stereographically, which keeps shapes, about the CCD that is nearest the middle."""
    if not len(vectors):
        return vectors
    centres = vectors.mean(axis=1)
    pole = centres[np.argmax(np.round(centres @ centres.mean(axis=0), 12))]
    pole = pole / np.linalg.norm(pole)
    ra = np.arctan2(pole[1], pole[0])
    west = np.array([np.sin(ra), -np.cos(ra), 0])
    axes = np.column_stack([west, np.cross(west, pole)])
    return 2 * (vectors @ axes) / np.maximum(1 + vectors @ pole, 1e-6)[..., None] / ARCSEC
