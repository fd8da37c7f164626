"""What the centroid stage measures."""

import dataclasses
import enum
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray


class CentroidFlag(enum.IntFlag):
    """Why a centroid is not to be trusted. The values are stored: add bits, and never renumber.

    Examples
    --------
    >>> found = fpfpipe.centroid(np.zeros((1, 32, 32)), sigma=1)
    >>> fpfpipe.CentroidFlag(int(found.flags[0])).name
    'NO_STAR'
    """

    NO_STAR = 1  # nothing stands above the noise; the centroid is NaN
    FALLBACK = 2  # not pooled, as with too few stars: this is the star's own fpf3 centroid
    FAILED = 4  # the fit found no centre within the star; the centroid is NaN
    EDGE = 8  # the stamp cuts off part of the star
    MASKED = 16  # bad, saturated or hot pixels hide too much of the star
    NEIGHBOUR = 32  # another source is too near or too bright to be taken out
    UNLIKE = 64  # wider, sharper or more lopsided than the pooled stars, as a galaxy or a double is


@dataclass(frozen=True)
class Centroids:
    """One method's centroids of n stars, in stamp pixels. A failed one is NaN, with a flag."""

    x: NDArray[np.float64]
    y: NDArray[np.float64]
    x_err: NDArray[np.float64]
    y_err: NDArray[np.float64]
    flags: NDArray[np.int32]  # CentroidFlag bits; 0 is trustworthy

    @property
    def usable(self) -> NDArray[np.bool_]:
        """Whether a PSF fit may use the star."""
        return (self.flags & ~int(CentroidFlag.FALLBACK)) == 0

    def moved(self, dx: NDArray[Any], dy: NDArray[Any]) -> Self:
        """The same centroids counted from another origin, such as the CCD's."""
        return dataclasses.replace(self, x=self.x + dx, y=self.y + dy)
