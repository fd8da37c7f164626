"""Star centroids by Fourier Phase Fitting, and PSF models from them, at survey scale.

The names in `__all__` are the public interface. The modules under them may change between releases.

In memory: `measure` an image, `fit_psf` to stamps, `centroid` and `recenter` stamps, or `map_centroids` over
a Dask array. On files: `run` writes a store, which the functions named `open_...` read.

Examples
--------
>>> import fpfpipe
>>> from astropy.io import fits
>>> with fits.open("exposures/mosaic.fits") as hdus:
...     field = fpfpipe.measure(hdus[1])
>>> stars = field.stars.query("psf_star and flags == 0")
>>> field.psf.draw(stars.x, stars.y).shape[1:]
(32, 32)
"""

import importlib
from typing import TYPE_CHECKING, Any

from fpfpipe.errors import FpfpipeError

if TYPE_CHECKING:
    from fpfpipe.api.lazy import map_centroids
    from fpfpipe.api.measure import measure
    from fpfpipe.api.readers import open_centroids, open_psf, open_stamps
    from fpfpipe.api.stamps import fit_psf
    from fpfpipe.api.visit import open_visit
    from fpfpipe.graph.runner import run
    from fpfpipe.stages.centroid.measure import centroid
    from fpfpipe.stages.data.centroids import CentroidFlag
    from fpfpipe.stages.numerics.fourier import recenter

__version__ = "0.1.0"
__all__ = [
    "CentroidFlag",
    "FpfpipeError",
    "centroid",
    "fit_psf",
    "map_centroids",
    "measure",
    "open_centroids",
    "open_psf",
    "open_stamps",
    "open_visit",
    "recenter",
    "run",
]

# Imported on first use: `fpfpipe --help` needs no numba, and `centroid` no Dask.
_HOMES = {
    "CentroidFlag": "stages.data.centroids",
    "centroid": "stages.centroid.measure",
    "fit_psf": "api.stamps",
    "map_centroids": "api.lazy",
    "measure": "api.measure",
    "open_centroids": "api.readers",
    "open_psf": "api.readers",
    "open_stamps": "api.readers",
    "open_visit": "api.visit",
    "recenter": "stages.numerics.fourier",
    "run": "graph.runner",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fpfpipe' has no attribute {name!r}")
    return getattr(importlib.import_module(f"fpfpipe.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
