"""A clean image, ways to write it, and what a run finds in a file."""

import bz2
import functools
import gzip
import io

import numpy as np
from astropy.io import fits

from fpfpipe.inputs.finding.listing import find_exposures
from fpfpipe.inputs.fits.layout import plan_ccds
from fpfpipe.inputs.fits.pixels import read_ccd
from fpfpipe.inputs.settings import InputSettings
from fpfpipe.stages.data.ccd import Ccd
from fpfpipe.stages.extract.settings import ExtractSettings
from fpfpipe.stages.extract.stars import extract_stars

SHAPE = (200, 240)
STARS = np.array([(x + 0.1 * y / 50, y + 0.1 * x / 60) for x in (30, 90, 150, 210) for y in (40, 100, 160)])
TAN = {
    "CTYPE1": "RA---TAN",
    "CTYPE2": "DEC--TAN",
    "CRPIX1": -900.5,
    "CRPIX2": 1400.0,
    "CRVAL1": 150.1,
    "CRVAL2": -32.2,
    "CD1_1": -5e-5,
    "CD1_2": 4e-6,
    "CD2_1": 3e-6,
    "CD2_2": 5.1e-5,
}


@functools.cache
def clean(seed=0):
    """Twelve stars on a sky of 40, in whole numbers below 256, so that every BITPIX holds them exactly."""
    y, x = np.indices(SHAPE)
    light = sum(
        (100 + 7 * k) * np.exp(-((x - x0) ** 2 + (y - y0) ** 2) / (2 * 1.6**2))
        for k, (x0, y0) in enumerate(STARS)
    )
    image = np.rint(40 + light + np.random.default_rng(seed).normal(0, 2, SHAPE)).astype(np.float32)
    image.flags.writeable = False
    return image


def image(data, name=None, compression=None, **cards):
    """An extension. Cards are set last, so that astropy neither applies nor drops them."""
    data = np.array(data)
    hdu = fits.CompImageHDU(data, compression_type=compression) if compression else fits.ImageHDU(data)
    hdu.header.update(cards | ({"EXTNAME": name} if name else {}))
    return hdu


def write(path, *extensions, data=None, **cards):
    """A file whose primary HDU has `data` and `cards`."""
    primary = fits.PrimaryHDU(None if data is None else np.array(data))
    primary.header.update(cards)
    content = io.BytesIO()
    fits.HDUList([primary, *extensions]).writeto(content, output_verify="ignore")
    pack = {".gz": gzip.compress, ".bz2": bz2.compress}.get(path.suffix)
    path.write_bytes(pack(content.getvalue(), 1) if pack else content.getvalue())
    return path


def edit_card(path, key, card, occurrence=0):
    """Overwrite the card that starts with `key`, bypassing all checks."""
    content = bytearray(path.read_bytes())
    places = [at for at in range(0, len(content), 80) if content.startswith(key.ljust(8).encode(), at)]
    content[places[occurrence] : places[occurrence] + 80] = card.encode("latin-1").ljust(80)
    path.write_bytes(content)


def plan(*inputs, **settings):
    (exposure,) = find_exposures([str(path) for path in inputs], InputSettings(**settings))
    return plan_ccds(exposure, InputSettings(**settings))


def read(*inputs, **settings):
    return [read_ccd(layout) for layout in plan(*inputs, **settings)]


def psf_stars(ccd):
    stars = extract_stars(ccd, ExtractSettings()).stamps.stars
    positions = np.column_stack([stars.x, stars.y])[stars.psf_star]
    return positions[np.lexsort(np.rint(positions / 10).T)]


def assert_same_stars(ccd, seed=0, shift=(0, 0), without=()):
    """The PSF stars are those of the clean image, less the rows of STARS in `without`."""
    expected = psf_stars(Ccd(clean(seed).copy()))
    assert len(expected) == len(STARS)
    for row in without:
        expected = expected[np.hypot(*(expected - STARS[row]).T) > 1]
    # A star's own error is 0.02 px; another sky mesh or a lossy compression moves it by a part of that.
    np.testing.assert_allclose(psf_stars(ccd) - shift, expected, atol=0.02)
