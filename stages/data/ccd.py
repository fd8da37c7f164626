"""One detector's pixels, with what its header says of them."""

import enum
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

HUGE = np.float32(1e29)  # a value beyond ±HUGE stands for no data: SExtractor writes −1e30 for masked pixels


class PixelFlag(enum.IntFlag):
    """Why a pixel is masked. The values are stored: add bits, and never renumber."""

    BAD = 1  # no data, or marked by the survey's mask or weight
    SATURATED = 2
    COSMIC_RAY = 4
    NEIGHBOUR = 8  # lit by another source
    OUTSIDE = 16  # beyond the edge of the CCD


class Box(NamedTuple):
    """The pixels x0 <= x < x1, y0 <= y < y1."""

    x0: int
    x1: int
    y0: int
    y1: int


@dataclass(frozen=True)
class Ccd:
    """A whole HDU. The arrays are (ny, nx) and C-ordered, and may be read-only."""

    # As they are stored: float32 of either byte order, uint16 or int16. Sky included or not; NaN for no data.
    pixels: NDArray[Any]
    mask: NDArray[np.uint8] | None = None  # PixelFlag bits
    variance: NDArray[np.float32] | None = None  # right up to a factor; may hold the sources' photon noise
    amplifiers: tuple[Box, ...] = ()  # the lit area, split where the sky may step; () is the whole array
    gain: float = math.nan  # electrons per pixel unit, as the header claims
    saturation: float = math.nan  # in pixel units, as the header claims

    @property
    def bounds(self) -> Box:
        """The lit area."""
        if not self.amplifiers:
            return Box(0, self.pixels.shape[1], 0, self.pixels.shape[0])
        x0, x1, y0, y1 = zip(*self.amplifiers, strict=True)
        return Box(min(x0), max(x1), min(y0), max(y1))
