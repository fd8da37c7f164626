"""The `colors` of `measure`: one for each position, or a table that is matched on the sky."""

import dataclasses
import functools
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fpfpipe.api import arguments
from fpfpipe.errors import UsageError
from fpfpipe.inputs.catalogs.colors import Colors, colors_of, open_colors
from fpfpipe.inputs.catalogs.settings import ColorSettings
from fpfpipe.inputs.catalogs.tables import Table
from fpfpipe.stages import flow
from fpfpipe.stages.data.centroids import Centroids
from fpfpipe.stages.data.stamps import CcdStars
from fpfpipe.stages.numerics.arrays import Doubles

ColorOf = Callable[[float | None, CcdStars, Centroids], flow.Colors]  # from the date, too


def star_colors(colors: Any, positions: Doubles | None, settings: ColorSettings) -> ColorOf | None:
    """The argument is checked now, before the pixels are measured."""
    if colors is None:
        return functools.partial(_matched, open_colors(settings)) if settings.path else None
    try:
        if isinstance(colors, str | os.PathLike):
            return star_colors(None, None, dataclasses.replace(settings, path=os.fspath(colors)))
    except UsageError as error:
        raise UsageError(f"colors: {error}") from None
    if (table := _as_table(colors)) is not None:
        return functools.partial(_matched, colors_of(table, settings))
    values = arguments.numbers("colors", colors, "mag").astype(float)
    if positions is None:
        raise ValueError(
            "colors must be a table of ra, dec and color, unless there is one for each of positions"
        )
    arguments.shaped("colors", values, (len(positions),), "one for each of positions")
    values[~np.isfinite(values)] = np.nan
    return lambda mjd, stars, centroids: (values[stars.stamps.stars.number], None)


def _matched(table: Colors, mjd: float | None, stars: CcdStars, centroids: Centroids) -> flow.Colors:
    if stars.wcs is None:
        raise ValueError("colors are matched on the sky, and the image has no usable WCS: give wcs")
    rough = stars.stamps.stars
    return table.match(*stars.frames.to_sky(centroids.x - rough.x, centroids.y - rough.y), mjd)


def _as_table(colors: Any) -> Table | None:
    colors = colors.to_pandas() if hasattr(colors, "column_names") else colors  # Arrow's
    if isinstance(colors, Mapping | pd.DataFrame):
        keys = list(colors)
    else:  # astropy's, or a structured array
        keys = list(getattr(getattr(colors, "dtype", None), "names", None) or ())
    if not keys:
        return None
    if len({np.shape(colors[key])[:1] for key in keys}) > 1:
        raise ValueError("colors must have columns of one length")

    def column(index: int) -> NDArray[Any]:
        values = colors[keys[index]]
        if hasattr(values, "unmasked"):
            return np.ma.masked_array(np.asarray(values.unmasked), values.mask)
        if isinstance(values, pd.Series):
            return np.ma.masked_array(values.to_numpy(), values.isna().to_numpy())
        return np.ma.masked_array(np.asarray(values), np.ma.getmask(values))

    units = {str(key): str(getattr(colors[key], "unit", None) or "") for key in keys}
    return Table("colors", list(units), column, units)
