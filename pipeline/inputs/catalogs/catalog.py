"""The user's own stars: which columns hold their positions, and which of them lie on a CCD."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fpfpipe.errors import InputError, UsageError
from fpfpipe.inputs.catalogs import columns
from fpfpipe.inputs.catalogs.dataset import Dataset, Regions, open_dataset, with_own_names
from fpfpipe.inputs.catalogs.names import IDS, Pairs, find, find_first, find_pair, listed, plain, require
from fpfpipe.inputs.catalogs.settings import CatalogSettings
from fpfpipe.inputs.catalogs.sky import Cone, SkyColumns, SkyRows, sky_names
from fpfpipe.inputs.catalogs.tables import Table, read_table
from fpfpipe.inputs.files.access import open_file
from fpfpipe.inputs.finding.listing import stem_of
from fpfpipe.inputs.fits.hdus import Hdu, read_hdu, scan
from fpfpipe.inputs.fits.layout import CcdLayout
from fpfpipe.inputs.wcs.sky_map import SkyMap

# With the coordinate of the first pixel's centre, where the names tell it.
_PIXELS = {
    **{(f"x{fit}image", f"y{fit}image"): 1 for fit in ("win", "psf", "", "model", "peak")},  # SExtractor
    ("xcentroid", "ycentroid"): 0,  # photutils
    **dict.fromkeys(
        [("x", "y"), ("xpix", "ypix"), ("xpos", "ypos"), ("xcenter", "ycenter"), ("xfit", "yfit")]
    ),
}
_CCDS = ("hdu", "ccd", "extname", "ccdname", "ccdnum", "extnumber")
_SAME_PLACE = 0.5  # pixels; windowed and plain centres, or FK5 and ICRS, differ by less
_HELD_ROWS = 100_000  # a Parquet file of no more is read and checked whole, before the run starts
_OUTLINE = 9  # points along each side of a CCD, enough to follow its distortion
_NUMBER = re.compile(r"[\d.,]+")
_CCD_ADVICE = "set ccd in [catalog] to a column of HDU indices or EXTNAMEs"


@dataclass(frozen=True)
class Catalog:
    """A catalogue has sky positions, pixel positions or both. Those on the sky count where there is a WCS."""

    name: str
    sky: SkyRows | None
    pixels: NDArray[np.float64] | None  # (n, 2): 0-based
    ids: list[str] | None
    ccd_column: str = ""
    ccds: NDArray[np.str_] | None = None  # each row's value in that column, in upper case
    exposures: NDArray[np.str_] | None = None  # where pixel positions are on several exposures

    def on_ccd(
        self, layout: CcdLayout, sky: SkyMap | None, n_ccds: int
    ) -> tuple[NDArray[np.float64], list[str] | None]:
        """The 0-based positions (n, 2) of the stars on one CCD, in the file's order, and their ids."""
        if self.sky is not None and sky is not None:
            positions = self._from_sky(self.sky, sky, layout.mjd)
        elif self.pixels is not None:
            is_here = self._on_exposure(stem_of(layout.path)) & self._on_hdu(layout, n_ccds)
            positions = np.where(np.reshape(is_here, (-1, 1)), self.pixels, np.nan)
        else:
            raise InputError(
                f"{layout.label}: no usable WCS to place the ra and dec of {self.name}; for pixel positions, "
                "set x, y and origin in [catalog]"
            )
        inside = (positions >= -0.5) & (positions < np.array(layout.shape[::-1]) - 0.5)
        rows = np.flatnonzero(inside.all(axis=1))
        return positions[rows], None if self.ids is None else [self.ids[row] for row in rows]

    def _from_sky(self, on_sky: SkyRows, sky: SkyMap, mjd: float | None) -> NDArray[np.float64]:
        # SExtractor ignores SIP, so of its two positions for a star only that in pixels is right.
        if self.pixels is not None and (undistorted := sky.without_sip()):
            misses = np.hypot(*(np.array(undistorted.to_pixel(*on_sky.radec.T)) - self.pixels.T))
            if np.count_nonzero(misses < _SAME_PLACE) > np.count_nonzero(misses >= _SAME_PLACE):
                return np.where((misses < _SAME_PLACE)[:, None], self.pixels, np.nan)
        rows = _footprint(sky, on_sky.drift(mjd)).rows(*on_sky.radec.T)
        positions = np.full(on_sky.radec.shape, np.nan)
        positions[rows] = np.stack(sky.to_pixel(*on_sky.on(mjd, rows).T), axis=1)
        return positions

    def _on_exposure(self, stem: str) -> NDArray[np.bool_] | bool:
        if self.exposures is None:
            return True
        are_seconds = _NUMBER.fullmatch(self.exposures[0]) and not _NUMBER.fullmatch(stem)
        return True if are_seconds else self.exposures == stem

    def _on_hdu(self, layout: CcdLayout, n_ccds: int) -> NDArray[np.bool_] | bool:
        values = set() if self.ccds is None else set(self.ccds.tolist())
        if n_ccds == 1 and len(values) <= 1:
            return True
        if self.ccds is None:
            raise InputError(
                f"{layout.label}: the exposure has {n_ccds} CCDs, and {self.name} does not say which its "
                f"pixel positions are on; {_CCD_ADVICE}, or give ra and dec"
            )
        if plain(self.ccd_column) == "extnumber":  # SExtractor counts images from 1
            own = {str(layout.position + 1)}
            strays = values - {str(position + 1) for position in range(n_ccds)}
        else:
            with open_file(layout.path) as file:
                own = self._names(read_hdu(file, layout.hdu, layout.offset)) | {layout.name.upper()} - {""}
                is_clear = own & values and "0" not in values
                known = own if is_clear else own.union(*(self._names(hdu) for hdu in scan(file) if hdu.axes))
            # The file may hold only some of the CCDs, but a 0 that is none of them shows another numbering.
            strays = (values & {"0"}) - known if values & known else values
        if strays:
            stray = f"{self.ccd_column} = {min(strays)}"
            raise InputError(f"{layout.label}: {self.name} has {stray}, which is no CCD here; {_CCD_ADVICE}")
        return np.isin(self.ccds, list(own))

    def _names(self, hdu: Hdu) -> set[str]:
        """The values of the CCD column that mean this HDU. A column like CCDNUM holds that header card."""
        card = "" if plain(self.ccd_column) in ("hdu", "ccd") else hdu.header.text(self.ccd_column.upper())
        return {card or str(hdu.index), hdu.header.text("EXTNAME")} - {""}


@dataclass(frozen=True)
class SurveyCatalog:
    """One that is too large to hold, of which each CCD reads its part."""

    name: str
    regions: Regions
    sky: SkyColumns
    id_index: int | None

    def on_ccd(
        self, layout: CcdLayout, sky: SkyMap | None, n_ccds: int
    ) -> tuple[NDArray[np.float64], list[str] | None]:
        """As that of `Catalog`."""
        if sky is None:
            raise InputError(f"{layout.label}: no usable WCS to place the ra and dec of {self.name}")
        try:
            table = self.regions.near(_footprint(sky, self.sky.drift(layout.mjd)))
            ids = None if self.id_index is None else columns.texts(table, self.id_index)
            on_sky = self.sky.read(table)
        except UsageError as error:  # the run has started, and other CCDs may need other rows
            raise InputError(f"{layout.label}: {error}") from None
        return Catalog(self.name, on_sky, None, ids).on_ccd(layout, sky, n_ccds)


def _footprint(sky: SkyMap, margin: float) -> Cone:
    y, x = np.meshgrid(*(np.linspace(-2, length + 1, _OUTLINE) for length in sky.shape))
    ra, dec = sky.to_sky(x.ravel(), y.ravel())
    # Where the sky ends within the CCD, its rim may lie anywhere between these points.
    return Cone.around(ra, dec, margin) if np.isfinite(ra + dec).all() else Cone(0, 0, 180)


def open_catalog(settings: CatalogSettings) -> Catalog | SurveyCatalog:
    """Check the catalogue, and read it unless it is large, Parquet and on the sky. Raises UsageError."""
    if not settings.path:
        raise UsageError("[catalog] has no path")
    path, dataset = settings.path, open_dataset(settings.path)
    settings = settings if settings.x else with_own_names(settings, dataset)
    on_sky = sky_names(settings) if settings.ra or not settings.x else []

    def is_header(names: list[str]) -> bool:
        return find_pair(names, [*on_sky, *_pixel_names(settings)]) is not None

    table = dataset.whole() if dataset else read_table(path, is_header, settings.encoding)
    for key in ("ra", "dec", "x", "y", "ccd", "id"):
        if wanted := getattr(settings, key):
            require(table.name, table.names, wanted, key)
    if not is_header(list(table.names)):
        advice = "Set ra and dec, or x and y, in [catalog]"
        raise UsageError(f"{table.name}: no positions found; {listed(table.names)}. {advice}")
    sky = SkyColumns.find(table, settings) if find_pair(table.names, on_sky) else None
    id_index = find_first(table.names, IDS if settings.id is None else [settings.id])
    if dataset and sky and _is_of_survey_size(dataset, sky, settings):
        others = [] if id_index is None else [table.names[id_index]]
        return SurveyCatalog(table.name, Regions(dataset, sky, others), sky, id_index)
    return _read(table, settings, sky.read(table) if sky else None, id_index)


def _pixel_names(settings: CatalogSettings) -> Pairs:
    return [(settings.x, settings.y)] if settings.x else [] if settings.ra else list(_PIXELS)


def _is_of_survey_size(dataset: Dataset, sky: SkyColumns, settings: CatalogSettings) -> bool:
    pair = find_pair(dataset.schema.names, _pixel_names(settings))
    origin = pair and (
        settings.origin if dataset.is_folder else _origin(dataset.header, pair, settings.origin)
    )
    if origin is not None or not dataset.are_numbers(sky.ra, sky.dec):  # pixel positions may count
        return False
    groups = [] if dataset.is_folder else dataset.row_groups(dataset.partitions.paths)[0]
    return dataset.is_folder or sum(group.n_rows for group in groups) > _HELD_ROWS


def _read(table: Table, settings: CatalogSettings, sky: SkyRows | None, id_index: int | None) -> Catalog:
    if sky and not np.nan_to_num(sky.radec).any():
        sky = None  # for an image with no WCS, SExtractor writes zeros and fpfpipe NaN
    pair = find_pair(table.names, _pixel_names(settings))
    pixels = _read_pixels(table, pair, settings.origin, is_spare=sky is not None) if pair else None
    if pixels is not None and settings.origin is not None and not settings.ra:
        sky = None  # the user means the pixel positions
    positions = pixels if sky is None else sky.radec
    if positions is None or not np.isfinite(positions).all(axis=1).any():
        raise UsageError(f"{table.name}: no row has a position")

    ids = None if id_index is None else columns.texts(table, id_index)
    if pixels is None:
        return Catalog(table.name, sky, None, ids)
    return Catalog(table.name, sky, pixels, ids, *_read_ccds(table, settings.ccd), _read_exposures(table))


def _origin(table: Table, pair: tuple[int, int], stated: int | None) -> int | None:
    x, y = (plain(table.names[index]) for index in pair)
    return _PIXELS.get((x, y)) if stated is None else stated


def _read_pixels(
    table: Table, pair: tuple[int, int], origin: int | None, is_spare: bool
) -> NDArray[np.float64] | None:
    if (origin := _origin(table, pair, origin)) is not None:
        return np.stack([columns.numbers(table, index) for index in pair], axis=1) - origin
    if is_spare:
        return None
    x, y = (table.names[index] for index in pair)
    raise UsageError(
        f"{table.name}: columns {x} and {y} may count from 0 or from 1; in the config's [catalog] table, set "
        "origin = 0 (numpy, fpfpipe) or origin = 1 (FITS, DS9, SExtractor)"
    )


def _read_ccds(table: Table, wanted: str | None) -> tuple[str, NDArray[np.str_] | None]:
    if wanted is None and len(table.parts) > 1:
        return "EXT_NUMBER", np.repeat(np.arange(len(table.parts)) + 1, table.parts).astype(str)
    index = find_first(table.names, _CCDS if wanted is None else [wanted])
    if index is None:
        return "", None
    cells = (re.sub(r"^0*(\d+)(\.0*)?$", r"\1", cell.upper()) for cell in columns.texts(table, index))
    return table.names[index], np.array(list(cells), str)


def _read_exposures(table: Table) -> NDArray[np.str_] | None:
    index = find(table.names, "exposure")
    cells = [] if index is None else columns.texts(table, index)
    stems = {cell: stem_of(cell) for cell in set(cells)}
    return np.array([stems[cell] for cell in cells], str) if len(stems) > 1 else None
