"""From the sky to pixels: Newton's method in a plane in which the CCD's map is nearly linear."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fpfpipe.inputs.fits.detector import Placement
from fpfpipe.inputs.wcs.tangent import Floats, Tangent, Transform, unit_vectors

_CHUNK = 8192  # positions whose temporary arrays stay in the L2 cache
_MAX_STEPS = 20
_CONVERGED = 1e-5  # pixels; the error that is left is a small fraction of the last step
_PROBE = 1 / 16  # pixels between the points of a finite difference
# The first Jacobian serves this many steps, which is enough where the distortion is a survey camera's.
_STEPS_ON_FIRST_JACOBIAN = 4
# On a CCD of a larger radius, in degrees, the map at its centre is too poor a first guess.
_WIDE_FIELD = 5.0
_GRID = 65  # nodes along each side of a wide field, of which the nearest is the first guess


class Chart(NamedTuple):
    """A plane that touches the sky, and the map from a CCD's pixels into it. Its unit is the degree."""

    axes: Floats  # (3, 3): the ICRS unit vectors along the plane's two axes, and to the point of contact
    is_gnomonic: bool  # or else stereographic, which holds the whole sky
    from_pixels: Transform


def _axes(longitude: float, latitude: float) -> Floats:
    """The unit vectors to the east of a point, to its north, and to itself."""
    return np.stack(
        unit_vectors([longitude + 90, longitude, longitude], [0, latitude + 90, latitude]), axis=1
    )


def _project(axes: Floats, is_gnomonic: bool, ra: Floats, dec: Floats) -> tuple[Floats, Floats]:
    x, y, z = unit_vectors(ra, dec)
    # Not a matrix product, whose rounding would depend on how many positions come together.
    east, north, toward = (a * x + b * y + c * z for a, b, c in axes)
    scale = math.degrees(1) / (np.where(toward > 0, toward, np.nan) if is_gnomonic else (1 + toward) / 2)
    return east * scale, north * scale


def tangent_chart(tangent: Tangent, placement: Placement, to_icrs: Transform | None) -> Chart | None:
    """The projection's own plane, which takes no trigonometry to reach; None if `to_icrs` is no rotation."""
    axes = _axes(*tangent.crval)
    if to_icrs:
        x, y, z = axes.T
        angles = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        axes = np.stack(unit_vectors(*to_icrs(*angles)), axis=1)
        if np.abs(axes @ axes.T - np.eye(3)).max() > 1e-12:  # FK4, with its aberration
            return None
    x0, dx, y0, dy = placement
    return Chart(axes, True, lambda x, y: tangent.plane(x0 + dx * x, y0 + dy * y))


def any_chart(to_sky: Transform, shape: tuple[int, int]) -> Chart:
    ra, dec = to_sky(np.array([(shape[1] - 1) / 2]), np.array([(shape[0] - 1) / 2]))
    axes = _axes(ra[0], dec[0])
    return Chart(axes, False, lambda x, y: _project(axes, False, *to_sky(x, y)))


class Inverse:
    """A position's result does not depend on the others that it comes with."""

    def __init__(self, chart: Chart, to_sky: Transform, shape: tuple[int, int]) -> None:
        self._chart = chart
        self._centre = x, y = (shape[1] - 1) / 2, (shape[0] - 1) / 2
        self._reach = 1.5 * math.hypot(x, y) + 50  # pixels from the centre, beyond which a position is far
        with np.errstate(all="ignore"):
            self._at_centre = chart.from_pixels(np.array([x]), np.array([y]))
            self._central_inverse = self._inverse_jacobian(np.array([x]), np.array([y]), *self._at_centre)
        ra, dec = to_sky(x + np.array([0.0, 1, 0]), y + np.array([0.0, 0, 1]))
        vectors = np.stack(unit_vectors(ra, dec))
        pixel = math.degrees(np.linalg.norm(np.nan_to_num(vectors[:, 1:] - vectors[:, :1]), 2))
        self._grid = None
        if math.hypot(x, y) * pixel > _WIDE_FIELD:
            self._grid = _Grid(to_sky, shape)
        radius = 180 if self._grid else 2 * self._reach * pixel
        self._declinations = max(dec[0] - radius, -90), min(dec[0] + radius, 90)

    def __call__(self, ra: ArrayLike, dec: ArrayLike) -> tuple[Floats, Floats]:
        ra, dec = np.broadcast_arrays(np.asarray(ra, float), np.asarray(dec, float))
        shape, ra, dec = ra.shape, ra.ravel(), dec.ravel()
        found = np.full((2, ra.size), np.nan)
        # Of a catalogue of a whole field, most rows go before any trigonometry.
        near = np.flatnonzero(
            (dec >= self._declinations[0]) & (dec <= self._declinations[1]) & np.isfinite(ra)
        )
        with np.errstate(all="ignore"):
            for start in range(0, len(near), _CHUNK):
                rows = near[start : start + _CHUNK]
                found[0, rows], found[1, rows] = self._solve(ra[rows], dec[rows])
        return found[0].reshape(shape), found[1].reshape(shape)

    def jacobian(self, x: Floats, y: Floats, ra: Floats, dec: Floats) -> Floats:
        """(2, 2, n): arcseconds to the west and north for a pixel in x and y; (x, y) is at (ra, dec)."""
        sin_ra, cos_ra, sin_dec, cos_dec = (f(np.radians(a)) for a in (ra, dec) for f in (np.sin, np.cos))
        # Along each of the chart's axes: the point, and the unit vectors to its west and north.
        a, b, c = self._chart.axes.T[..., None]
        outward = a * cos_ra + b * sin_ra
        point, west = outward * cos_dec + c * sin_dec, a * sin_ra - b * cos_ra
        north = c * cos_dec - outward * sin_dec
        # The chart is point[:2] / divisor, in radians.
        divisor, slope = (point[2], 1.0) if self._chart.is_gnomonic else ((1 + point[2]) / 2, 0.5)
        with np.errstate(all="ignore"):
            inverse = self._inverse_jacobian(x, y, *self._chart.from_pixels(x, y))
            (xu, yu), (xv, yv) = (  # pixels for an arcsecond
                _times(inverse, *(step[:2] - point[:2] * (slope * step[2] / divisor)) / (3600 * divisor))
                for step in (west, north)
            )
            return np.array([[yv, -xv], [-yu, xu]]) / (xu * yv - xv * yu)

    def _solve(self, ra: Floats, dec: Floats) -> Floats:
        u, v = _project(self._chart.axes, self._chart.is_gnomonic, ra, dec)
        if self._grid:
            x, y = self._grid.nearest(ra, dec)
        else:
            dx, dy = _times(self._central_inverse, u - self._at_centre[0], v - self._at_centre[1])
            x, y = self._centre[0] + dx, self._centre[1] + dy

        found = np.full((2, len(ra)), np.nan)
        rows, going = np.arange(len(ra)), self._is_near(x, y)
        inverse: list[Floats] = []
        for step in range(_MAX_STEPS):
            if not going.all():
                x, y, u, v, *inverse = (array[going] for array in (x, y, u, v, *inverse))
                rows = rows[going]
            if not len(rows):
                break
            here = self._chart.from_pixels(x, y)
            if step == 0 or step >= _STEPS_ON_FIRST_JACOBIAN or self._grid:
                inverse = self._inverse_jacobian(x, y, *here)
            dx, dy = _times(inverse, u - here[0], v - here[1])
            x, y = x + dx, y + dy
            done = dx * dx + dy * dy < _CONVERGED**2
            finished = rows[done]
            found[0, finished], found[1, finished] = x[done], y[done]
            going = ~done & self._is_near(x, y)
        return found

    def _is_near(self, x: Floats, y: Floats) -> NDArray[np.bool_]:
        return (x - self._centre[0]) ** 2 + (y - self._centre[1]) ** 2 < self._reach**2

    def _inverse_jacobian(self, x: Floats, y: Floats, u: Floats, v: Floats) -> list[Floats]:
        """dx/du, dx/dv, dy/du and dy/dv, at pixels (x, y) whose place in the plane is (u, v)."""
        right, up = self._chart.from_pixels(x + _PROBE, y), self._chart.from_pixels(x, y + _PROBE)
        a, b, c, d = right[0] - u, up[0] - u, right[1] - v, up[1] - v
        scale = _PROBE / (a * d - b * c)
        return [d * scale, -b * scale, -c * scale, a * scale]


def _times(matrix: list[Floats], u: Floats, v: Floats) -> tuple[Floats, Floats]:
    return matrix[0] * u + matrix[1] * v, matrix[2] * u + matrix[3] * v


class _Grid:
    """Pixels spread over a wide field, to look up by their place on the sky."""

    def __init__(self, to_sky: Transform, shape: tuple[int, int]) -> None:
        from scipy.spatial import KDTree

        nodes = np.meshgrid(np.linspace(0, shape[1] - 1, _GRID), np.linspace(0, shape[0] - 1, _GRID))
        x, y = (node.ravel() for node in nodes)
        vectors = np.stack(unit_vectors(*to_sky(x, y)), axis=1)
        on_sky = np.isfinite(vectors).all(axis=1)
        self._x, self._y, self._tree = x[on_sky], y[on_sky], KDTree(vectors[on_sky])

    def nearest(self, ra: Floats, dec: Floats) -> tuple[Floats, Floats]:
        nodes = self._tree.query(np.stack(unit_vectors(ra, dec), axis=1))[1]
        return self._x[nodes], self._y[nodes]
