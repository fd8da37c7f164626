"""The whole flow for one image in memory."""

import dataclasses
import functools
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from fpfpipe.api import arguments
from fpfpipe.api.colors import star_colors
from fpfpipe.api.images import Image, open_image
from fpfpipe.config import Config, read_sections
from fpfpipe.inputs.catalogs.catalog import open_catalog
from fpfpipe.stages import flow
from fpfpipe.stages.data.stamps import Stamps
from fpfpipe.stages.psf.model import PsfModel
from fpfpipe.store.centroids import centroid_columns
from fpfpipe.store.tally import count


@dataclass(frozen=True, eq=False)
class Field:
    """What `measure` found in an image."""

    stars: pd.DataFrame  # the centroid table's columns; row i belongs to stamp i
    stamps: xr.Dataset  # as `open_stamps` gives
    psf: PsfModel | None
    notes: tuple[str, ...]  # such as why there is no PSF

    def __repr__(self) -> str:
        psf = "no PSF" if self.psf is None else f"a PSF of FWHM {self.psf.fwhm:.2f} px"
        parts = [f"{count(len(self.stars), 'star')} and {psf}", *self.notes]
        return f"<Field: {'; '.join(parts)}>"


def measure(
    image: Any,
    mask: ArrayLike | None = None,
    variance: ArrayLike | None = None,
    wcs: Any = None,
    positions: ArrayLike | None = None,
    colors: Any = None,
    gain: float | None = None,
    saturation: float | None = None,
    config: str | os.PathLike[str] | Mapping[str, Any] | None = None,
) -> Field:
    """Find the stars of one image, centre them and fit their PSF, as `run` does for a CCD in a file.

    Nothing is written, and the arguments are left as they are.

    Parameters
    ----------
    image : array, masked array, Quantity, CCDData, Cutout2D or image HDU, (ny, nx)
        With or without its sky. A CCDData brings its header, WCS, mask and uncertainty. An HDU brings its
        header and, if it was opened from a file, the primary header, mask and weight that a run would use.
    mask : array, (ny, nx), optional
        True or non-zero where a pixel is bad. It adds to the image's own mask and its NaN pixels.
    variance : array, (ny, nx), optional
        In place of the image's own. A pixel is bad where it is not positive and finite.
    wcs : astropy WCS, FITS header, or object with ``pixel_to_world``, optional
        In place of the image's own.
    positions : array, (n, 2), optional
        The 0-based x and y of stars, in place of detection. Those off the image are passed over.
    colors : array of n, table or path, optional
        A colour for each of `positions`, NaN where unknown. Or a DataFrame, Table, dict or file with ``ra``,
        ``dec`` and ``color``, which is matched on the sky; ``[colors]`` in `config` can name other columns.
    gain : float, optional
        Electrons per pixel unit, in place of the header's.
    saturation : float, optional
        In pixel units, in place of the header's.
    config : path or dict, optional
        A config file, or its sections, as ``{"psf": {"order": 2}}``.

    Returns
    -------
    Field
        ``stars`` is a DataFrame with the centroid table's columns, and ``stamps`` a Dataset as `open_stamps`
        gives, in the same order. ``psf`` is the model, or None, and then ``notes`` says why.

    Examples
    --------
    >>> from astropy.io import fits
    >>> field = fpfpipe.measure(fits.getdata("exposures/single.fits"))
    >>> star = field.stars.query("psf_star and flags == 0").iloc[0]
    >>> field.psf.draw(star.x, star.y).shape
    (32, 32)
    """
    settings = _settings(config)
    listed = None if positions is None else arguments.points("positions", positions)
    ids, vouch_radius = None, None
    color_of = star_colors(colors, listed, settings.colors)
    with open_image(image, settings.input) as opened:
        opened = _with_arguments(opened, mask, variance, wcs, gain, saturation)
        names = opened.names(settings.input, settings.visit)
        if listed is None and settings.catalog.path:
            listed, ids = open_catalog(settings.catalog).on_ccd(opened.layout, opened.sky, opened.n_ccds)
            vouch_radius = settings.catalog.vouch_radius
    found = flow.measure_ccd(
        opened.ccd,
        settings.extract,
        settings.centroid,
        settings.psf,
        opened.sky,
        listed,
        color_of and functools.partial(color_of, opened.layout.mjd),
        ids,
        vouch_radius,
    )
    stars, method = dataclasses.replace(found.stars, hdu=opened.hdu), settings.centroid.method
    columns = centroid_columns(opened.exposure, stars, found.centroids, method, *names)
    text = {name: str for name, values in columns.items() if values.dtype == object}
    table = pd.DataFrame(columns).astype(text)  # pandas cannot tell that an empty column is text
    notes = [*opened.notes, *found.extraction.notes, *found.psf.notes]
    if positions is not None and listed is not None and len(table) < len(listed):
        notes.append(f"{len(listed) - len(table)} of the {len(listed)} positions got no stamp")
    return Field(table, _dataset(stars.stamps, table), found.psf.model, tuple(notes))


def _settings(config: Any) -> Config:
    if isinstance(config, str | os.PathLike):
        config = read_sections(os.fspath(config))
    if not isinstance(config, Mapping | None):
        raise ValueError(f"config must be a path or a dict of sections, not {type(config).__name__}")
    return Config().with_sections(config or {}, "config")


def _with_arguments(image: Image, mask: Any, variance: Any, wcs: Any, gain: Any, saturation: Any) -> Image:
    import astropy.units as u

    if mask is not None:
        image = image.with_mask(mask)
    if variance is not None:
        image = image.with_variance(variance)
    if wcs is not None:
        image = image.with_wcs(wcs)
    if gain is not None:
        image = image.with_ccd(gain=arguments.positive("gain", gain, u.electron / (image.unit or u.adu)))
    if saturation is not None:
        level = arguments.positive("saturation", saturation, image.unit, finite=False)
        image = image.with_ccd(saturation=level)
    return image


def _dataset(stamps: Stamps, table: pd.DataFrame) -> xr.Dataset:
    cube = ("star", "y", "x")
    along = {name: np.array(table[name]) for name in ("exposure", "ccd", "star_id", "visit", "detector")}
    along |= {"x0": stamps.x0, "y0": stamps.y0}
    return xr.Dataset(
        {"image": (cube, stamps.image), "mask": (cube, stamps.mask)},
        {name: ("star", values) for name, values in along.items()},
    )
