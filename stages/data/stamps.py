"""What the extract stage finds on one CCD."""

import enum
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.data.ccd import Box
from fpfpipe.stages.data.sky import SkyFrames, Wcs
from fpfpipe.stages.numerics.arrays import Columns


class Rejection(enum.IntEnum):
    """Why a candidate is not a PSF star. The names are stored: add to them, and never rename."""

    NONE = 0
    FAINT = 1
    SATURATED = 2
    EDGE = 3
    MASKED = 4
    BLENDED = 5
    COSMIC_RAY = 6  # or a hot pixel: sharper than a star
    EXTENDED = 7
    NO_LOCUS = 8  # the CCD has no stellar locus to judge it by
    UNLISTED = 9  # the reference catalogue does not vouch for it
    NONLINEAR = 10  # so bright that it has grown, as stars do on a plate
    ROUGH_SKY = 11  # on nebulosity that could not be taken out
    CROWDED = 12  # much of the light under it was its neighbours', which have been subtracted


@dataclass(frozen=True)
class Sources(Columns):
    """Candidates for PSF stars, as columns of one length."""

    number: NDArray[np.int64]  # unique on the CCD; the index into the positions, where those were given
    x: NDArray[np.float64]  # a rough centre on the CCD
    y: NDArray[np.float64]
    flux: NDArray[np.float32]
    snr: NDArray[np.float32]  # estimates sqrt(Σ I²) / σ of the noise-free source
    fwhm: NDArray[np.float32]  # of a round Gaussian fit, in pixels
    sigma: NDArray[np.float32]  # the sky's noise in one pixel there
    rejection: NDArray[np.uint8]  # a Rejection
    reserved: NDArray[np.bool_]  # a PSF star that is held out of the fit

    @property
    def psf_star(self) -> NDArray[np.bool_]:
        return self.rejection == Rejection.NONE


@dataclass(frozen=True)
class Stamps:
    """The stars of one CCD, each near pixel (size // 2, size // 2) of its stamp."""

    stars: Sources
    image: NDArray[np.float32]  # (n, size, size), sky removed; finite, and 0 where there are no data
    mask: NDArray[np.uint8]  # (n, size, size), PixelFlag bits; 0 is a good pixel
    x0: NDArray[np.int32]  # image[i, 0, 0] is CCD pixel (x0[i], y0[i])
    y0: NDArray[np.int32]
    bounds: Box  # the lit area of the CCD
    gain: float  # electrons per pixel unit; NaN when unknown


@dataclass(frozen=True)
class Extraction:
    """The stamps, and the evidence for the choice of stars."""

    stamps: Stamps
    others: Sources  # the rejected candidates that get no stamp, such as galaxies and cosmic rays
    sky: float  # median level, in pixel units
    noise: float  # median sky noise
    fwhm: float  # of the stars, in pixels; NaN without any
    saturation: float  # the level used; NaN when neither header nor stars give one
    notes: tuple[str, ...] = ()  # for the user, such as why there are no stars


@dataclass(frozen=True)
class CcdStars:
    """One CCD's stamps, with all else that the later stages need of it."""

    hdu: int
    stamps: Stamps
    frames: SkyFrames
    catalog_id: NDArray[np.object_]  # the user's ids as text; "" without any
    wcs: Wcs | None = None
