"""A WCS that no FITS header holds, such as the gwcs of JWST and Roman, through astropy's common interface."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from numpy.typing import ArrayLike

from fpfpipe.stages.numerics.arrays import Doubles


@dataclass(frozen=True)
class ForeignWcs:
    """It has what the flow and the catalogues ask of a `SkyMap`."""

    wcs: Any
    shape: tuple[int, int]

    def __post_init__(self) -> None:
        has_two_axes = getattr(self.wcs, "pixel_n_dim", 2) == 2
        if not (has_two_axes and isinstance(self.wcs.pixel_to_world(0, 0), SkyCoord)):
            raise ValueError("wcs must take two pixel axes to a SkyCoord")

    def to_sky(self, x: ArrayLike, y: ArrayLike) -> tuple[Doubles, Doubles]:
        sky = self.wcs.pixel_to_world(*np.broadcast_arrays(x, y)).icrs
        return sky.ra.deg, sky.dec.deg

    def to_pixel(self, ra: ArrayLike, dec: ArrayLike) -> tuple[Doubles, Doubles]:
        x, y = self.wcs.world_to_pixel(SkyCoord(ra, dec, unit="deg"))
        return np.asarray(x, float), np.asarray(y, float)

    def without_sip(self) -> None:
        return None
