"""The stars' colours, from a table that is matched to them on the sky."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fpfpipe.errors import UsageError
from fpfpipe.inputs.catalogs import columns
from fpfpipe.inputs.catalogs.dataset import Regions, open_dataset, with_own_names
from fpfpipe.inputs.catalogs.names import find, find_first, find_pair, listed, plain, require
from fpfpipe.inputs.catalogs.settings import ColorSettings
from fpfpipe.inputs.catalogs.sky import Cone, SkyColumns, SkyRows, sky_names, vectors
from fpfpipe.inputs.catalogs.tables import Table, read_table
from fpfpipe.stages.numerics.arrays import Doubles

_USUAL = ("color", "colour", "gi", "bprp")
# Catalogues write 99, -99, 37.5 or -9999 where they have no magnitude, and differences of those as colours.
_LARGEST_COLOR, _LARGEST_MAGNITUDE = 9.9, 35.0


@dataclass(frozen=True)
class Colors:
    near: Callable[[Cone], tuple[SkyRows, Doubles]]  # the rows in a cone, or more, and their colours
    sky: SkyColumns
    radius: float  # degrees

    def match(self, ra: ArrayLike, dec: ArrayLike, mjd: float | None = None) -> tuple[Doubles, Doubles]:
        """Each star's colour, and the ra and dec (n, 2) that its row has on the date. NaN without a row.

        A star takes the nearest row within the radius. If that has no colour, neither has the star.
        """
        from scipy.spatial import KDTree

        ra, dec = np.asarray(ra, float), np.asarray(dec, float)
        colors, matched = np.full(len(ra), np.nan), np.full((len(ra), 2), np.nan)
        stars = np.flatnonzero(np.isfinite(ra + dec))
        if not stars.size:
            return colors, matched
        cone = Cone.around(ra[stars], dec[stars], self.radius + self.sky.drift(mjd))
        on_sky, values = self.near(cone)
        rows = cone.rows(*on_sky.radec.T)
        radec = on_sky.on(mjd, rows)
        distance, nearest = KDTree(vectors(*radec.T)).query(vectors(ra[stars], dec[stars]))
        close = distance <= math.radians(self.radius)
        colors[stars[close]], matched[stars[close]] = values[rows[nearest[close]]], radec[nearest[close]]
        return colors, matched


def open_colors(settings: ColorSettings) -> Colors:
    """Check the table. Parquet is then read where it is asked for, and any other now. Raises UsageError."""
    if not settings.path:
        raise UsageError("[colors] has no path")
    path, dataset = settings.path, open_dataset(settings.path)
    settings = with_own_names(settings, dataset)
    if dataset is None:
        pairs = sky_names(settings)
        table = read_table(path, lambda names: bool(find_pair(names, pairs)), settings.encoding)
        return colors_of(table, settings)
    sky, names = SkyColumns.find(dataset.header, settings), color_columns(dataset.header, settings.column)
    if not dataset.are_numbers(sky.ra, sky.dec):
        return colors_of(dataset.whole(), settings)
    regions = Regions(dataset, sky, names)

    def near(cone: Cone) -> tuple[SkyRows, Doubles]:
        table = regions.near(cone)
        return sky.read(table), read_colors(table, names)

    return Colors(near, sky, settings.match_radius / 3600)


def colors_of(table: Table, settings: ColorSettings) -> Colors:
    """Those of a table that is at hand."""
    sky, names = SkyColumns.find(table, settings), color_columns(table, settings.column)
    on_sky, values = sky.read(table), read_colors(table, names)
    if not np.isfinite(on_sky.radec.sum(axis=1) + values).any():
        raise UsageError(f"{table.name}: no row has both a position and a colour in {' - '.join(names)}")
    return Colors(lambda cone: (on_sky, values), sky, settings.match_radius / 3600)


def color_columns(table: Table, wanted: str | None) -> list[str]:
    """The name of the colour's column, or those of the two magnitudes that it is the difference of."""
    names = table.names
    if not wanted:
        if (index := find_first(names, _USUAL)) is None:
            advice = "Name it with --color-column, or with column in [colors]"
            raise UsageError(f"{table.name}: no colour found; {listed(names)}. {advice}")
        return [names[index]]
    terms = re.split(r"\s+[-−]\s+" if re.search(r"\s[-−]\s", wanted) else "[-−]", wanted.strip())
    if len(terms) == 2 and all(map(plain, terms)) and find(names, wanted) is None:
        return [names[require(table.name, names, term, "the colour")] for term in terms]
    return [names[require(table.name, names, wanted, "the colour")]]


def read_colors(table: Table, names: list[str]) -> Doubles:
    """NaN where a row has none."""
    first, *second = (columns.numbers(table, table.names.index(name)) for name in names)
    if second:
        with np.errstate(invalid="ignore"):
            known = np.maximum(np.abs(first), np.abs(second[0])) < _LARGEST_MAGNITUDE
            first = np.where(known, first - second[0], np.nan)
    return np.where(np.abs(first) < _LARGEST_COLOR, first, np.nan)
