"""NAME.fits: the centroid table, with units."""

from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table
from numpy.typing import NDArray

from fpfpipe.export.files import Drafts
from fpfpipe.export.hdus import fits_text, write_extension, write_primary
from fpfpipe.stages.centroid.settings import METHODS
from fpfpipe.stages.data.centroids import CentroidFlag
from fpfpipe.store.records import CENTROIDS, Record
from fpfpipe.store.root import Store
from fpfpipe.store.tables import read_table

# Each column's unit and meaning. A method's own, such as x_fpf3, are described as the adopted ones are.
_COLUMNS = {
    "exposure": ("", "name of the exposure"),
    "ccd": ("", "index of the CCD's HDU in the image"),
    "visit": ("", "name of the visit"),
    "detector": ("", "name of the CCD in the camera"),
    "star_id": ("", "unique within the exposure"),
    "x": ("pixel", "centroid along NAXIS1, 1-based"),
    "y": ("pixel", "centroid along NAXIS2, 1-based"),
    "x_err": ("pixel", "standard error of x"),
    "y_err": ("pixel", "standard error of y"),
    "flags": ("", "sum of the FLAGn bits; 0 is trustworthy"),
    "ra": ("deg", "right ascension, ICRS"),
    "dec": ("deg", "declination, ICRS"),
    "flux": ("", "in the unit of the image's pixels"),
    "snr": ("", "matched-filter signal-to-noise ratio"),
    "fwhm": ("pixel", "full width at half maximum"),
    "psf_star": ("", "selected as a clean star"),
    "reserved": ("", "held out of the PSF fit"),
    "rejection": ("", "why it is not a PSF star"),
    "catalog_id": ("", "id in the input catalogue"),
}


def write(store: Store, record: Record, drafts: Drafts) -> None:
    columns = read_table(store.objects, store.require(record, "centroids"), CENTROIDS)
    hdu = fits.table_to_hdu(Table({name: _convert(name, column) for name, column in columns.items()}))
    hdu.name = "CENTROIDS"
    for number, name in enumerate(columns, 1):
        unit, meaning = _COLUMNS.get(_quantity(name), ("", ""))
        if unit:
            hdu.columns[name].unit = unit
        hdu.header[f"TCOMM{number}"] = meaning
    hdu.header["METHOD"] = (record.stages["centroids"].settings["centroid.method"], "of the columns x and y")
    hdu.header["RADESYS"] = "ICRS"
    for flag in CentroidFlag:
        hdu.header[f"FLAG{flag.bit_length() - 1}"] = (flag.name, f"the flag of value {flag.value}")
    with drafts.create(".fits") as file:
        write_primary(file, record)
        write_extension(file, hdu)


def _quantity(name: str) -> str:
    """A column's name without its method."""
    quantity, _, method = name.rpartition("_")
    return quantity if method in METHODS else name


def _convert(name: str, column: NDArray[Any]) -> NDArray[Any]:
    if column.dtype == object:
        return np.array([fits_text(text) for text in column], "S")
    return column + 1 if _quantity(name) in ("x", "y") else column
