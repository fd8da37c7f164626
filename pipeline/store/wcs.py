"""Each CCD's WCS in the store, so that nothing on the sky needs the FITS files."""

import numpy as np

from fpfpipe.inputs.wcs.packing import pack_wcs, unpack_wcs
from fpfpipe.inputs.wcs.sky_map import SkyMap
from fpfpipe.stages.data.ccd import Box
from fpfpipe.store.objects import Objects
from fpfpipe.store.records import WCS, Record, VisitRecord
from fpfpipe.store.tables import Columns, read_arrow, read_table, to_columns

_EDGE_POINTS = 9  # along each side of a CCD, at which its footprint is sampled
_FOOTPRINT_MARGIN = 1.01  # for what a distortion may do between them


def wcs_columns(exposure: str, hdu: int, sky: SkyMap | None) -> Columns:
    """One row; its bytes are empty for a CCD without a WCS."""
    return {
        "exposure": np.array([exposure], object),
        "ccd": np.array([hdu], np.int32),
        "wcs": np.array([pack_wcs(sky) if sky else b""], object),
    }


def has_wcs_table(record: Record | VisitRecord) -> bool:
    """False where the stamps were cut in format 1."""
    return WCS in record.stages["stamps"].objects


def read_ccd_wcs(objects: Objects, record: Record, hdu: int) -> SkyMap | None:
    if not has_wcs_table(record):
        return None
    (packed,) = read_table(objects, record, WCS, hdu)["wcs"]
    return unpack_wcs(packed) if packed else None


def read_visit_wcs(objects: Objects, visit: VisitRecord) -> dict[tuple[str, int], bytes]:
    """The packed WCS of each CCD that has one, by exposure and HDU."""
    table = to_columns(read_arrow(objects, visit.key(WCS)))
    rows = zip(table["exposure"], table["ccd"].tolist(), table["wcs"], strict=True)
    return {(name, hdu): packed for name, hdu, packed in rows if packed and visit.find(name)}


def footprint(sky: SkyMap, bounds: Box) -> list[float] | None:
    """The ra, dec and radius, in degrees, of a circle that holds the CCD."""
    x = np.linspace(bounds.x0, bounds.x1, _EDGE_POINTS) - 0.5
    y = np.linspace(bounds.y0, bounds.y1, _EDGE_POINTS) - 0.5
    degrees = np.reshape(sky.to_sky(x, y[:, None]), (2, -1))
    (ra, dec), middle = np.radians(degrees), _EDGE_POINTS**2 // 2
    haversine = np.sin((dec - dec[middle]) / 2) ** 2
    haversine += np.cos(dec) * np.cos(dec[middle]) * np.sin((ra - ra[middle]) / 2) ** 2
    radius = _FOOTPRINT_MARGIN * np.degrees(2 * np.arcsin(np.sqrt(haversine.max())))
    return [*degrees[:, middle].tolist(), float(radius)] if np.isfinite(radius) else None
