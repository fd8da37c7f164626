"""The user's own stars: which columns hold their positions, and which of them lie on a CCD."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fpfpipe.errors import InputError, UsageError
from fpfpipe.inputs.catalogs import columns
from fpfpipe.inputs.catalogs.settings import CatalogSettings
from fpfpipe.inputs.catalogs.tables import Table, read_table
from fpfpipe.inputs.files.access import open_file
from fpfpipe.inputs.finding.listing import stem_of
from fpfpipe.inputs.fits.hdus import Hdu, read_hdu, scan
from fpfpipe.inputs.fits.layout import CcdLayout
from fpfpipe.inputs.wcs.sky_map import SkyMap
from fpfpipe.stages.settings import suggest

# Usual column names as `_plain` spells them, the preferred first.
_SKY = [
    *(
        (f"ra{tail}", f"de{c}{tail}")
        for tail in ("", "icrs", "j2000", "2000", "deg", "jdeg")
        for c in ("c", "")
    ),
    *((f"alpha{fit}j2000", f"delta{fit}j2000") for fit in ("win", "psf", "")),
    ("ra", "decl"),
    ("ramean", "decmean"),
    ("rahms", "decdms"),
    ("rightascension", "declination"),
    ("alpha", "delta"),
]
# With the coordinate of the first pixel's centre, where the names tell it.
_PIXELS = {
    **{(f"x{fit}image", f"y{fit}image"): 1 for fit in ("win", "psf", "", "model", "peak")},  # SExtractor
    ("xcentroid", "ycentroid"): 0,  # photutils
    **dict.fromkeys(
        [("x", "y"), ("xpix", "ypix"), ("xpos", "ypos"), ("xcenter", "ycenter"), ("xfit", "yfit")]
    ),
}
_IDS = ("sourceid", "id", "starid", "objectid", "objid", "number", "source", "designation", "name")
_CCDS = ("hdu", "ccd", "extname", "ccdname", "ccdnum", "extnumber")
_SAME_PLACE = 0.5  # pixels; windowed and plain centres, or FK5 and ICRS, differ by less
_NUMBER = re.compile(r"[\d.,]+")
_CCD_ADVICE = "set ccd in [catalog] to a column of HDU indices or EXTNAMEs"


@dataclass(frozen=True)
class Catalog:
    """A catalogue has sky positions, pixel positions or both. Those on the sky count where there is a WCS."""

    name: str
    sky: NDArray[np.float64] | None  # (n, 2): ICRS degrees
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
            positions = self._from_sky(self.sky, sky)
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

    def _from_sky(self, angles: NDArray[np.float64], sky: SkyMap) -> NDArray[np.float64]:
        # SExtractor ignores SIP, so of its two positions for a star only that in pixels is right.
        if self.pixels is not None and (undistorted := sky.without_sip()):
            misses = np.hypot(*(np.array(undistorted.to_pixel(*angles.T)) - self.pixels.T))
            if np.count_nonzero(misses < _SAME_PLACE) > np.count_nonzero(misses >= _SAME_PLACE):
                return np.where((misses < _SAME_PLACE)[:, None], self.pixels, np.nan)
        return np.stack(sky.to_pixel(*angles.T), axis=1)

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
        if _plain(self.ccd_column) == "extnumber":  # SExtractor counts images from 1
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
        card = "" if _plain(self.ccd_column) in ("hdu", "ccd") else hdu.header.text(self.ccd_column.upper())
        return {card or str(hdu.index), hdu.header.text("EXTNAME")} - {""}


def read_catalog(settings: CatalogSettings) -> Catalog:
    """Read and check the catalogue. Raises UsageError."""
    if not settings.path:
        raise UsageError("[catalog] has no path")
    sky_names = [(settings.ra, settings.dec)] if settings.ra else [] if settings.x else _SKY
    pixel_names = [(settings.x, settings.y)] if settings.x else [] if settings.ra else list(_PIXELS)

    def is_header(names: list[str]) -> bool:
        return _find_pair(names, [*sky_names, *pixel_names]) is not None

    table = read_table(settings.path, is_header, settings.encoding)
    for key in ("ra", "dec", "x", "y", "ccd", "id"):
        if (wanted := getattr(settings, key)) and _find(table.names, wanted) is None:
            raise UsageError(f"{table.name}: no column {wanted!r} for {key}: {suggest(wanted, table.names)}")
    if not is_header(list(table.names)):
        found = f"its columns are {', '.join(table.names[:30])}" if table.names else "it has no header row"
        raise UsageError(
            f"{table.name}: no positions found; {found}. Set ra and dec, or x and y, in [catalog]"
        )

    sky = _read_sky(table, _find_pair(table.names, sky_names))
    pixels = _read_pixels(
        table, _find_pair(table.names, pixel_names), settings.origin, is_spare=sky is not None
    )
    if pixels is not None and settings.origin is not None and not settings.ra:
        sky = None  # the user means the pixel positions
    positions = pixels if sky is None else sky
    if positions is None or not np.isfinite(positions).all(axis=1).any():
        raise UsageError(f"{table.name}: no row has a position")

    id_place = _find_first(table.names, _IDS if settings.id is None else [settings.id])
    ids = None if id_place is None else columns.texts(table, id_place)
    if pixels is None:
        return Catalog(table.name, sky, None, ids)
    return Catalog(table.name, sky, pixels, ids, *_read_ccds(table, settings.ccd), _read_exposures(table))


def _plain(name: str) -> str:
    """A column's name without case, punctuation or a unit in brackets: "RA_ICRS (deg)" gives "raicrs"."""
    return re.sub(r"\(.*\)$|\[.*\]$|[\W_]", "", name.strip().lower())


def _find(names: Sequence[str], wanted: str | None) -> int | None:
    if not wanted:
        return None
    if wanted in names:
        return names.index(wanted)
    return next((place for place, name in enumerate(names) if _plain(name) == _plain(wanted)), None)


def _find_first(names: Sequence[str], wanted: Sequence[str]) -> int | None:
    return next((place for name in wanted if (place := _find(names, name)) is not None), None)


def _find_pair(
    names: Sequence[str], pairs: Sequence[tuple[str | None, str | None]]
) -> tuple[int, int] | None:
    present = set(map(_plain, names))
    for first, second in pairs:
        if first and second and {_plain(first), _plain(second)} <= present:
            places = _find(names, first), _find(names, second)
            if places[0] is not None and places[1] is not None:
                return places[0], places[1]
    return None


def _read_sky(table: Table, places: tuple[int, int] | None) -> NDArray[np.float64] | None:
    if places is None:
        return None
    sky = np.stack(
        [columns.degrees(table, places[0], True), columns.degrees(table, places[1], False)], axis=1
    )
    # For an image with no WCS, SExtractor writes zeros and fpfpipe NaN.
    return sky if np.nan_to_num(sky).any() else None


def _read_pixels(
    table: Table, places: tuple[int, int] | None, origin: int | None, is_spare: bool
) -> NDArray[np.float64] | None:
    if places is None:
        return None
    x, y = (table.names[place] for place in places)
    origin = _PIXELS.get((_plain(x), _plain(y))) if origin is None else origin
    if origin is not None:
        return np.stack([columns.numbers(table, place) for place in places], axis=1) - origin
    if is_spare:
        return None
    raise UsageError(
        f"{table.name}: columns {x} and {y} may count from 0 or from 1; in the config's [catalog] table, set "
        "origin = 0 (numpy, fpfpipe) or origin = 1 (FITS, DS9, SExtractor)"
    )


def _read_ccds(table: Table, wanted: str | None) -> tuple[str, NDArray[np.str_] | None]:
    if wanted is None and len(table.parts) > 1:
        return "EXT_NUMBER", np.repeat(np.arange(len(table.parts)) + 1, table.parts).astype(str)
    place = _find_first(table.names, _CCDS if wanted is None else [wanted])
    if place is None:
        return "", None
    cells = (re.sub(r"^0*(\d+)(\.0*)?$", r"\1", cell.upper()) for cell in columns.texts(table, place))
    return table.names[place], np.array(list(cells), str)


def _read_exposures(table: Table) -> NDArray[np.str_] | None:
    place = _find(table.names, "exposure")
    cells = [] if place is None else columns.texts(table, place)
    stems = {cell: stem_of(cell) for cell in set(cells)}
    return np.array([stems[cell] for cell in cells], str) if len(stems) > 1 else None
