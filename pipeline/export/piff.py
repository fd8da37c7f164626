"""NAME.yaml: a config for `piffify`, with the catalogue and the weights that it names.

Piff cuts its own stamps from the image. The catalogue gives it our stars, centroids and sky levels, and the
weights give it our noise and masks, so that it fits the pixels that our own fit does.
"""

import contextlib
import gc
import glob
import logging
import math
from dataclasses import dataclass
from typing import IO, Any, Self

import numpy as np
import yaml
from astropy.io import fits
from astropy.table import Table
from numpy.typing import NDArray

from fpfpipe.errors import InputError, UsageError
from fpfpipe.export.files import SIGNATURE, Drafts
from fpfpipe.export.hdus import ccd_cards, header, write_extension, write_primary
from fpfpipe.export.piff_image import Original, open_original, paste
from fpfpipe.export.stars import PsfStars, read_psf_stars
from fpfpipe.stages.numerics.polynomial import count_terms
from fpfpipe.store.records import CcdRecord, Record
from fpfpipe.store.root import Store

log = logging.getLogger("fpfpipe")

STARS, WEIGHT, STAMPS, MODEL = ".stars.fits", ".weight.fits.fz", ".stamps.fits.fz", ".piff"

# Piff opens its catalogue and its model through fitsio, to which these in a path mean some other file.
_FITSIO_SYNTAX = "()[]$"
# The grid of the model: Piff's time goes as its size to the fourth power, and this one spans over five FWHM.
_SAMPLES_PER_FWHM = 3.0
_GRID_SIZE = 17
_SLACK = 1.1  # of the stamp over the grid, since the pixel scale varies and Piff refuses a smaller stamp
_MAX_ORDER = 2
_MAX_ROUNDS = 10  # of fitting and clipping; Piff's own 30 take minutes for a few hundred real stars
_STARS_PER_TERM = 8  # on a typical CCD; the poorest needs two, or Piff drops it
_FEWEST_COLORS = 5  # on every CCD, since Piff fits each one's colour term apart


@dataclass(frozen=True)
class _Chip:
    """What the config must know of a CCD that has stars."""

    ccd: CcdRecord
    n_fitted: int
    arcsec_per_pixel: float  # NaN where Piff gets no WCS
    n_colors: int  # fitted stars that have one

    def has(self, term: str) -> bool:
        return bool((self.ccd.psf or {}).get(term))


@dataclass(frozen=True)
class _Grid:
    """The samples of Piff's model, and the stamp that just holds them. Both are odd in size."""

    step: float  # pixels
    size: int
    stamp_size: int

    @classmethod
    def of(cls, record: Record) -> Self:
        fwhm = np.median([ccd.fwhm for ccd in record.ccds if ccd.fwhm] or [_SAMPLES_PER_FWHM])
        step, room = max(1.0, float(fwhm) / _SAMPLES_PER_FWHM), record.stamp_size - 1
        size = min(_GRID_SIZE, (int(room / (step * _SLACK)) - 1) | 1)
        return cls(step, size, math.ceil(size * step * _SLACK) | 1)


def write(store: Store, record: Record, drafts: Drafts) -> None:
    store.require(store.require(record, "stamps"), "centroids")
    if set(_FITSIO_SYNTAX) & set(str(drafts.folder)):
        raise UsageError(
            f"{drafts.folder}: Piff cannot work in a folder with any of {_FITSIO_SYNTAX} in its path"
        )
    try:
        with open_original(record.source) as original:
            chips = _write_inputs(store, record, drafts, original)
        image = record.source
    except InputError as error:
        log.warning("%s: Piff gets the stored stamps, with no WCS, since %s", record.exposure, error)
        drafts.discard()
        chips, image = _write_inputs(store, record, drafts, None), None
    if not chips:
        log.warning("%s: has no PSF stars, so there is nothing for Piff", record.exposure)
        drafts.discard()
        return
    config = _config(chips, _Grid.of(record), image, drafts)
    _log_losses(record, chips)
    with drafts.create(".yaml") as file:
        file.write(f"# {SIGNATURE}. Run it with piffify; the model goes to output.file_name.\n".encode())
        yaml.safe_dump(config, file, encoding="utf-8", sort_keys=False, default_flow_style=None)


def _write_inputs(store: Store, record: Record, drafts: Drafts, original: Original | None) -> list[_Chip]:
    """Write one extension of each file for each CCD that has stars."""
    chips: list[_Chip] = []
    with contextlib.ExitStack() as stack:
        suffixes = (STARS, WEIGHT) if original else (STARS, WEIGHT, STAMPS)
        files = {suffix: stack.enter_context(drafts.create(suffix, _FITSIO_SYNTAX)) for suffix in suffixes}
        for file in files.values():
            write_primary(file, record)
        for ccd in record.ccds:
            gc.collect(0)  # the last CCD's planes, which astropy holds in cycles
            stars = read_psf_stars(store, record, ccd)
            if stars is None or stars.table["reserved"].all():
                continue
            cards = header(ccd_cards(ccd.hdu, len(chips) + 1))
            sky = original.sky_under(stars) if original else np.zeros(len(stars))
            write_extension(files[STARS], fits.BinTableHDU(_catalogue(stars, sky), cards, "STARS"))
            _write_plane(files[WEIGHT], _weight(stars, _Grid.of(record)), cards, "WEIGHT")
            if not original:
                _write_plane(files[STAMPS], paste(stars, stars.image), cards, "STAMPS")
            chips.append(_chip(stars, has_wcs=bool(original and original.has_wcs(ccd.hdu))))
    return chips


def _catalogue(stars: PsfStars, sky: NDArray[Any]) -> Table:
    table = stars.table
    columns = {
        "x": table["x"] + 1,
        "y": table["y"] + 1,
        "sky": sky,
        "is_reserve": table["reserved"],
        "color": stars.filled_color,
        "peak": np.nan_to_num(stars.peak),
        **{name: table[name] for name in ("star_id", "ra", "dec", "flux", "snr")},
    }
    return Table(columns, units={"x": "pixel", "y": "pixel", "ra": "deg", "dec": "deg"})


def _weight(stars: PsfStars, grid: _Grid) -> NDArray[np.float32]:
    """The inverse variance of the sky. What is good for one star may be a neighbour in another's stamp."""
    weight = paste(stars, stars.sigma[:, None, None] ** -2 * stars.good)
    star, row, column = stars.locate(~stars.good)
    distance = np.maximum(
        abs(column - np.rint(stars.table["x"])[star]), abs(row - np.rint(stars.table["y"])[star])
    )
    on_ccd = (np.minimum(row, column) >= 0) & (row < weight.shape[0]) & (column < weight.shape[1])
    seen = on_ccd & (distance <= grid.stamp_size // 2)
    weight[row[seen], column[seen]] = 0
    return weight


def _write_plane(file: IO[bytes], plane: NDArray[np.float32], cards: fits.Header, name: str) -> None:
    """Without loss. The plane is zero but for the stamps, so little is left of it."""
    options = {"compression_type": "GZIP_1", "quantize_level": 0, "tile_shape": (256, plane.shape[1])}
    write_extension(file, fits.CompImageHDU(plane, cards, name, **options))


def _chip(stars: PsfStars, has_wcs: bool) -> _Chip:
    frames, scale = stars.frames, np.nan
    slopes = np.stack([frames.east_x, frames.east_y, frames.north_x, frames.north_y], 1).reshape(-1, 2, 2)
    if has_wcs and np.isfinite(slopes).all():
        scale = np.linalg.norm(slopes, 2, axis=(1, 2)).mean()
    fitted = ~stars.table["reserved"]
    return _Chip(stars.ccd, int(fitted.sum()), float(scale), int(np.isfinite(stars.color[fitted]).sum()))


def _takes_color(chips: list[_Chip]) -> bool:
    return all(chip.has("color") and chip.n_colors >= _FEWEST_COLORS for chip in chips)


def _log_losses(record: Record, chips: list[_Chip]) -> None:
    if any(chip.has("color") for chip in chips) and not _takes_color(chips):
        why = f"it needs {_FEWEST_COLORS} stars with a colour on every CCD"
        log.warning("%s: Piff's config has no colour term, since %s", record.exposure, why)
    if any(chip.has("brighter_fatter") for chip in chips):
        log.warning(
            "%s: the stars show brighter-fatter, for which Piff's config has no term: its PSF will be too "
            "large for faint sources",
            record.exposure,
        )


def _config(chips: list[_Chip], grid: _Grid, image: str | None, drafts: Drafts) -> dict[str, Any]:
    hdus, extensions = [chip.ccd.hdu for chip in chips], range(1, len(chips) + 1)
    paths = {suffix: str(drafts.path(suffix, _FITSIO_SYNTAX)) for suffix in (STARS, WEIGHT, STAMPS, MODEL)}
    # Piff takes a name for a glob pattern unless it is in a list, and the weights' name cannot be in one.
    inputs: dict[str, Any] = {
        "image_file_name": [image or paths[STAMPS]],
        "image_hdu": list(hdus if image else extensions),
        "chipnum": hdus,
        "weight_file_name": glob.escape(paths[WEIGHT]),
        "weight_hdu": list(extensions),
        "cat_file_name": [paths[STARS]],
        "cat_hdu": list(extensions),
        "sky_col": "sky",
        "property_cols": ["is_reserve", "star_id", "color", "peak"],
        "stamp_size": grid.stamp_size,
        "use_partial": True,
    }
    if all(gains := [chip.ccd.gain for chip in chips]):
        inputs["gain"] = gains
    unit = float(np.mean([chip.arcsec_per_pixel for chip in chips]))
    if np.isnan(unit):
        inputs["wcs"], unit = {"type": "PixelScale", "scale": 1.0}, 1.0
    scale = float(f"{grid.step * unit:.4g}")

    return {
        "input": inputs,
        "psf": {
            "type": "SingleChip",
            # Without `centered: false` Piff would move each star to a centroid of its own.
            "model": {"type": "PixelGrid", "scale": scale, "size": grid.size, "centered": False},
            "interp": _interpolant(chips),
            "outliers": {"type": "Chisq", "nsigma": 5, "max_remove": 0.03},
            "max_iter": _MAX_ROUNDS,
        },
        "output": {"file_name": paths[MODEL]},
    }


def _interpolant(chips: list[_Chip]) -> dict[str, Any]:
    """A polynomial in position, and linear in colour, of the highest order that the stars can bear."""
    n_stars, colored = [chip.n_fitted for chip in chips], _takes_color(chips)
    most = min(np.median(n_stars) / _STARS_PER_TERM, min(n_stars) / 2)
    # Colour multiplies each term below the highest order.
    bearable = (n for n in range(_MAX_ORDER + 1) if count_terms(n) + colored * count_terms(n - 1) <= most)
    order = max(bearable, default=0)
    keys = {"keys": ["u", "v", "color"], "order": [order, order, 1]} if colored else {"order": order}
    return {"type": "BasisPolynomial", **keys}
