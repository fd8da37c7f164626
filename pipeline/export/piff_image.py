"""The image that Piff reads: the original where Piff can use it, and otherwise one made of our stamps."""

import contextlib
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from fpfpipe.errors import InputError
from fpfpipe.export.stars import PsfStars
from fpfpipe.inputs.files.urls import cause, is_url

# A stamp is the image less a smooth sky. Beyond this rms about a constant, in σ, it is something else.
_SAME_PIXELS = 0.5


@dataclass(frozen=True)
class Original:
    """An exposure's file as Piff sees it: through astropy, one HDU at a time, with no repairs."""

    hdus: fits.HDUList

    def has_wcs(self, hdu: int) -> bool:
        """Piff does not look in the primary header for it."""
        return "CTYPE1" in self.hdus[hdu].header

    def sky_under(self, stars: PsfStars) -> NDArray[np.float64]:
        """The sky that was taken from each stamp. InputError if one level does not give the stamp back."""
        pixels, size = self._pixels(stars.ccd.hdu, stars.ccd.shape), stars.ccd.stamp_size
        star, row, column = stars.locate(stars.good)
        under = pixels[row, column] - stars.image[stars.good].astype(float)
        count = np.bincount(star)
        sky = np.bincount(star, under) / count
        scatter = np.sqrt(np.bincount(star, (under - sky[star]) ** 2) / count)
        if not np.median(scatter / stars.sigma) < _SAME_PIXELS:
            raise InputError(f"HDU {stars.ccd.hdu} of the image is not its stamps plus a smooth sky")
        for x0, y0 in zip(stars.x0, stars.y0, strict=True):  # a NaN spoils Piff's sums even at zero weight
            if not np.isfinite(pixels[max(y0, 0) : y0 + size, max(x0, 0) : x0 + size]).all():
                raise InputError("the image has NaN beside a star")
        return sky

    def _pixels(self, hdu: int, shape: list[int]) -> NDArray[Any]:
        try:
            image = self.hdus[hdu]
            pixels, origin = np.asarray(image.data), [image.header.get(f"GS_{axis}MIN", 1) for axis in "XY"]
            del image.data  # or astropy would keep every CCD
        except Exception as error:  # astropy raises many kinds
            raise InputError(f"astropy cannot read HDU {hdu} of the image: {error}") from error
        if list(pixels.shape) != shape:
            raise InputError(f"HDU {hdu} of the image has the shape {pixels.shape}, not {tuple(shape)}")
        if origin != [1, 1]:
            raise InputError("the image's GS_XMIN and GS_YMIN would move its origin")
        return pixels


@contextlib.contextmanager
def open_original(source: str) -> Iterator[Original]:
    if is_url(source):
        raise InputError("the image is not a local file")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fits.verify.VerifyWarning)  # on cards that the run has coped with
        try:
            hdus = fits.open(source)
        except OSError as error:
            raise InputError(f"{source} cannot be read: {cause(error)}") from error
        with hdus:
            yield Original(hdus)


def paste(stars: PsfStars, stamps: NDArray[Any]) -> NDArray[np.float32]:
    """A plane of the CCD's shape that holds the good pixels of these stamps, and zero elsewhere."""
    _, row, column = stars.locate(stars.good)
    plane = np.zeros(stars.ccd.shape, np.float32)
    plane[row, column] = stamps[stars.good]
    return plane
