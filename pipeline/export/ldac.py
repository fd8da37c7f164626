"""NAME.cat: our PSF stars as the FITS_LDAC catalogue that PSFEx reads.

PSFEx checks none of the types, so each is spelled out here as SExtractor writes it.
"""

import logging
from typing import IO, Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from fpfpipe.export.files import Drafts
from fpfpipe.export.hdus import Cards, ccd_cards, every_ccd, header, write_extension, write_primary
from fpfpipe.export.stars import PsfStars, read_psf_stars
from fpfpipe.inputs.fits.hdus import BLOCK
from fpfpipe.stages.psf.moments import size_and_shape
from fpfpipe.store.records import CcdRecord, Record
from fpfpipe.store.root import Store
from fpfpipe.store.tables import Columns

log = logging.getLogger("fpfpipe")

MASKED = -1e30  # SExtractor's value for a vignette's pixel that is not to be used
RESERVED = 0x100  # in FLAGS: the first bit that SExtractor leaves free, and outside PSFEx's default mask

_SEPARATORS = ' =,;"'  # at which PSFEx splits a name on its command line
_APERTURE = 2.5  # radius in FWHM: 96% of a Moffat of β = 3, with little of the sky's noise
_RING = 0.25  # pixels, the step of a curve of growth
_FORMATS = {
    "NUMBER": ("J", None),
    "STAR_ID": ("K", None),
    "X_IMAGE": ("D", "pixel"),
    "Y_IMAGE": ("D", "pixel"),
    "ALPHA_J2000": ("D", "deg"),
    "DELTA_J2000": ("D", "deg"),
    "FLUX_APER": ("E", "count"),
    "FLUXERR_APER": ("E", "count"),
    "FLUX_RADIUS": ("E", "pixel"),
    "SNR_WIN": ("E", None),
    "ELONGATION": ("E", None),
    "FLAGS": ("I", None),
    "COLOR": ("E", "mag"),
    "PEAK": ("E", None),
}


def write(store: Store, record: Record, drafts: Drafts) -> None:
    store.require(store.require(record, "stamps"), "centroids")
    n_stars = 0
    with drafts.create(".cat", avoid=_SEPARATORS) as file:
        write_primary(file, record)
        for number, (hdu, ccd) in enumerate(every_ccd(record).items(), 1):
            stars = read_psf_stars(store, record, ccd) if ccd else None
            cards = ccd_cards(hdu, number)
            _write_image_header(file, _image_cards(ccd or record.ccds[0], stars), cards)
            write_extension(file, _objects(stars, record.stamp_size, cards))
            n_stars += len(stars) if stars else 0
    if not n_stars:
        log.warning("%s: has no PSF stars, so its catalogue is empty", record.exposure)


def _image_cards(ccd: CcdRecord, stars: PsfStars | None) -> Cards:
    return {
        "SIMPLE": (True, ""),
        "BITPIX": (-32, ""),
        "NAXIS": (2, ""),
        "NAXIS1": (ccd.shape[1], ""),
        "NAXIS2": (ccd.shape[0], ""),
        "SEXBKGND": (ccd.sky or 0.0, "median sky"),
        "SEXBKDEV": (ccd.noise or 1.0, "median sky noise"),
        "SEXGAIN": (ccd.gain or 0.0, "0: no photon noise"),
        **(_wcs_cards(stars) if stars else {}),
    }


def _wcs_cards(stars: PsfStars) -> Cards:
    """The WCS to first order about the middle star, by which PSFEx lays out the CCDs in its plots."""
    x, y, frames = stars.table["x"], stars.table["y"], stars.frames
    star = np.argmin(np.hypot(x - x.mean(), y - y.mean()))
    if np.isnan(stars.table["ra"][star]):
        return {}
    slopes = {"1_1": frames.east_x, "1_2": frames.east_y, "2_1": frames.north_x, "2_2": frames.north_y}
    return {
        "CTYPE1": ("RA---TAN", "a linear approximation: not for astrometry"),
        "CTYPE2": ("DEC--TAN", ""),
        "RADESYS": ("ICRS", ""),
        "CRPIX1": (x[star] + 1, ""),
        "CRPIX2": (y[star] + 1, ""),
        "CRVAL1": (stars.table["ra"][star], ""),
        "CRVAL2": (stars.table["dec"][star], ""),
        **{f"CD{axes}": (arcsec[star] / 3600, "") for axes, arcsec in slopes.items()},
    }


def _write_image_header(file: IO[bytes], image: Cards, cards: Cards) -> None:
    """astropy would turn each card's trailing blanks into NULs, on which PSFEx crashes."""
    text = header(image).tostring(padding=False).encode()
    column = fits.Column("Field Header Card", f"{len(text)}A", dim=f"(80, {len(text) // 80})")
    table = fits.BinTableHDU.from_columns([column], header(cards), nrows=1, name="LDAC_IMHEAD")
    file.write(table.header.tostring().encode() + text + bytes(-len(text) % BLOCK))


def _objects(stars: PsfStars | None, size: int, cards: Cards) -> fits.BinTableHDU:
    values = _measure(stars) if stars else {}
    columns = [
        fits.Column(name, form, unit, array=values.get(name)) for name, (form, unit) in _FORMATS.items()
    ]
    vignettes = _vignettes(stars, size) if stars else None
    columns.append(
        fits.Column("VIGNET", f"{size * size}E", "count", dim=f"({size}, {size})", array=vignettes)
    )
    return fits.BinTableHDU.from_columns(columns, header(cards), name="LDAC_OBJECTS")


def _vignettes(stars: PsfStars, size: int) -> NDArray[np.float32]:
    """The stamps, cut again about the pixel in which PSFEx takes each centroid to lie."""
    star, row, column = stars.locate(stars.good)
    column = column - np.floor(stars.table["x"] + 0.49999).astype(int)[star] + size // 2
    row = row - np.floor(stars.table["y"] + 0.49999).astype(int)[star] + size // 2
    inside = (np.minimum(row, column) >= 0) & (np.maximum(row, column) < size)
    vignettes = np.full((len(stars), size, size), MASKED, np.float32)
    vignettes[star[inside], row[inside], column[inside]] = stars.image[stars.good][inside]
    return vignettes


def _measure(stars: PsfStars) -> Columns:
    table, size = stars.table, stars.ccd.stamp_size
    pixels = np.arange(size)
    dx = (stars.x0 - table["x"])[:, None, None] + pixels
    dy = (stars.y0 - table["y"])[:, None, None] + pixels[:, None]
    fwhm = float(np.median(table["fwhm"]))
    aperture = min(_APERTURE * fwhm, size / 2 - 1)
    filled = _fill_masked(stars, np.hypot(dx, dy))
    flux, half_light = _growth(filled, np.hypot(dx, dy), aperture)
    ellipticity = np.nan_to_num(np.hypot(*size_and_shape(filled, fwhm)[1:]))
    photons = flux.clip(0) / stars.ccd.gain if stars.ccd.gain else 0
    return {
        "NUMBER": np.arange(1, len(stars) + 1),
        "STAR_ID": table["star_id"],
        "X_IMAGE": table["x"] + 1,
        "Y_IMAGE": table["y"] + 1,
        "ALPHA_J2000": table["ra"],
        "DELTA_J2000": table["dec"],
        "FLUX_APER": flux,
        "FLUXERR_APER": np.sqrt(np.pi * (aperture * stars.sigma) ** 2 + photons),
        "FLUX_RADIUS": half_light,
        "SNR_WIN": table["snr"],
        "ELONGATION": np.sqrt((1 + ellipticity) / (1 - ellipticity)),
        "FLAGS": np.where(table["reserved"], RESERVED, 0),
        "COLOR": stars.filled_color,
        "PEAK": np.nan_to_num(stars.peak),
    }


def _fill_masked(stars: PsfStars, radius: NDArray[Any]) -> NDArray[Any]:
    """Give each masked pixel the mean of the good ones at its distance from the star."""
    ring = radius.astype(int)
    ring += (ring.max() + 1) * np.arange(len(stars))[:, None, None]
    total, count = (np.bincount(ring.ravel(), (values * stars.good).ravel()) for values in (stars.image, 1))
    return np.where(stars.good, stars.image, (total / count.clip(1))[ring])


def _growth(image: NDArray[Any], radius: NDArray[Any], aperture: float) -> tuple[NDArray[Any], NDArray[Any]]:
    """Each star's flux in the aperture, and the radius that holds half of it."""
    radii = np.linspace(0, aperture, 2 + int(aperture / _RING))
    # A pixel counts by the share of its width that lies within the radius.
    curves = np.stack([np.sum(image * (limit - radius + 0.5).clip(0, 1), (1, 2)) for limit in radii], 1)
    rising = np.maximum.accumulate(curves, 1)
    return curves[:, -1], np.array([np.interp(curve[-1] / 2, curve, radii) for curve in rising])
