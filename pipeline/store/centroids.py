"""The centroids stage in the store: one row for each stamp."""

from collections.abc import Mapping

import numpy as np

from fpfpipe.stages.data.centroids import Centroids
from fpfpipe.stages.data.stamps import CcdStars
from fpfpipe.store.stamps import identify, name_rejections
from fpfpipe.store.tables import Columns


def centroid_columns(
    exposure: str,
    stars: CcdStars,
    measured: Mapping[str, Centroids],
    adopted: str,
    visit: str | None = None,
    detector: str | None = None,
) -> Columns:
    """An exposure that names no visit is one, and a CCD that names no detector is called by its HDU."""
    sources = stars.stamps.stars
    chosen = _columns(measured[adopted], "")
    ra, dec = stars.frames.to_sky(chosen["x"] - sources.x, chosen["y"] - sources.y)
    columns = {
        "exposure": np.full(len(sources), exposure, object),
        **identify(stars.hdu, sources),
        **chosen,
        "ra": ra,
        "dec": dec,
        **{name: getattr(sources, name) for name in ("flux", "snr", "fwhm", "psf_star", "reserved")},
        "rejection": name_rejections(sources),
        "catalog_id": stars.catalog_id,
    }
    for method, centroids in measured.items():
        columns |= _columns(centroids, f"_{method}")
    names = {"visit": visit or exposure, "detector": detector or str(stars.hdu)}
    return columns | {column: np.full(len(sources), name, object) for column, name in names.items()}


def with_visit_columns(table: Columns) -> Columns:
    """A table of any format, with the columns that format 1 lacks."""
    if "visit" in table:
        return table
    detector = np.array([str(hdu) for hdu in table["ccd"].tolist()], object)
    return table | {"visit": table["exposure"], "detector": detector}


def _columns(centroids: Centroids, suffix: str) -> Columns:
    return {
        f"x{suffix}": centroids.x,
        f"y{suffix}": centroids.y,
        f"x_err{suffix}": centroids.x_err,
        f"y_err{suffix}": centroids.y_err,
        f"flags{suffix}": centroids.flags,
    }


def adopted_centroids(table: Columns) -> Centroids:
    return Centroids(table["x"], table["y"], table["x_err"], table["y_err"], table["flags"])
