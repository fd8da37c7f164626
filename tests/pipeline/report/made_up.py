"""Stars and records with chosen values, for the parts of the report that need no store."""

import dataclasses
from types import SimpleNamespace

import numpy as np

from fpfpipe.report.stars import Stars, local_wcs
from fpfpipe.stages.data.sky import SkyFrames
from fpfpipe.store.records import CcdRecord, Record, VisitRecord


def stars(n, **columns):
    defaults = {field.name: 0j for field in dataclasses.fields(Stars)}
    defaults |= {
        "visit": "a",
        "exposure": "a",
        "detector": str(columns.get("ccd", 1)),
        "ccd": 1,
        "star_id": np.arange(n),
        "reserved": True,
        "snr": 200.0,
        "dt": 0.0,
    }
    defaults |= {"ra": np.nan, "dec": np.nan, "weight": 1.0, "chi2": 1.0, "fwhm": 3.0, "magnitude": 0.0}
    return Stars(**{name: np.broadcast_to(value, n).copy() for name, value in (defaults | columns).items()})


def on_the_sky(place, wcs, **columns):
    """Stars at places on a CCD that has this astropy WCS."""
    sky_map = SimpleNamespace(to_sky=lambda x, y: wcs.all_pix2world(x, y, 0))
    frames = SkyFrames.about(place.real, place.imag, sky_map)
    conformal, mirrored = local_wcs(vars(frames))
    sky = {"ra": frames.ra, "dec": frames.dec, "conformal": conformal, "mirrored": mirrored}
    return stars(len(place), position=place, **sky, **columns)


def visit(hdus, nx=200, ny=400, **changes):
    unknown = dict.fromkeys(["sky", "noise", "fwhm", "gain", "saturation"])
    fields = {field.name for field in dataclasses.fields(CcdRecord)}
    values = {"name": "", "shape": [ny, nx], "bounds": [0, nx, 0, ny], "stamp_size": 32, "n_stars": 0}
    values |= {"n_psf_stars": 0, "rejections": {}, "planes": {}, "notes": [], **unknown}
    values = {name: value for name, value in values.items() if name in fields} | changes
    return VisitRecord.of(Record("a", "a.fits", ccds=[CcdRecord(hdu=hdu, **values) for hdu in hdus]))
