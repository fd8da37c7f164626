"""A CCD's map to the sky, and its linear part about each star."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from fpfpipe.stages.numerics.arrays import Doubles

_ARCSEC = np.pi / (180 * 3600)


class Wcs(Protocol):
    """What the stages need of a CCD's world coordinate system."""

    def to_sky(self, x: ArrayLike, y: ArrayLike) -> tuple[Doubles, Doubles]:
        """From 0-based pixels to ICRS degrees."""


@dataclass(frozen=True)
class SkyFrames:
    """A linear WCS for each star: exact to well under a milliarcsecond within a stamp. NaN without a WCS."""

    ra: Doubles  # degrees, ICRS, at the star's rough centre
    dec: Doubles
    east_x: Doubles  # arcsec towards the east for each pixel in x
    east_y: Doubles
    north_x: Doubles
    north_y: Doubles

    @classmethod
    def unknown(cls, n: int) -> Self:
        return cls(*np.full((6, n), np.nan))

    @classmethod
    def about(cls, x: Doubles, y: Doubles, wcs: Wcs) -> Self:
        """Take the WCS's slopes over one pixel."""
        ra, dec = np.reshape(wcs.to_sky(np.r_[x, x + 1, x], np.r_[y, y, y + 1]), (2, 3, len(x)))
        (centre, step_x, step_y), (east, *_), (north, *_) = sky_axes(ra, dec)
        slopes = [
            np.sum((step - centre) * axis, -1) / _ARCSEC
            for axis in (east, north)
            for step in (step_x, step_y)
        ]
        return cls(ra[0], dec[0], *slopes)

    def to_sky(self, dx: Doubles, dy: Doubles) -> tuple[Doubles, Doubles]:
        """The ra and dec at an offset in pixels from each rough centre."""
        centre, east, north = sky_axes(self.ra, self.dec)
        u = (self.east_x * dx + self.east_y * dy) * _ARCSEC
        v = (self.north_x * dx + self.north_y * dy) * _ARCSEC
        x, y, z = (centre + u[:, None] * east + v[:, None] * north).T
        return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def sky_axes(ra: Doubles, dec: Doubles) -> tuple[Doubles, Doubles, Doubles]:
    """Unit vectors to the point, and east and north from it. They hold at a pole and across ra = 0."""
    sin_ra, cos_ra = np.sin(np.radians(ra)), np.cos(np.radians(ra))
    sin_dec, cos_dec = np.sin(np.radians(dec)), np.cos(np.radians(dec))
    return (
        np.stack([cos_dec * cos_ra, cos_dec * sin_ra, sin_dec], -1),
        np.stack([-sin_ra, cos_ra, np.zeros_like(ra)], -1),
        np.stack([-sin_dec * cos_ra, -sin_dec * sin_ra, cos_dec], -1),
    )
