"""A visit's PSF at places on the sky."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fpfpipe.draw.ccds import VisitCcds
from fpfpipe.draw.cells import Positions, Rows
from fpfpipe.stages.numerics.arrays import Doubles, real_array
from fpfpipe.store.models import read_model
from fpfpipe.store.root import Store

if TYPE_CHECKING:
    import galsim
    import pandas as pd


def open_visit(store: str | os.PathLike[str], name: str) -> "Visit":
    """Open one visit, to find and draw its PSF at places on the sky. No FITS file is needed.

    Parameters
    ----------
    store
        A store's folder or URL.
    name
        The visit, as in the centroid table's column ``visit``.

    Returns
    -------
    Visit
        With the methods ``locate``, ``draw`` and ``galsim``.

    Examples
    --------
    >>> visit = fpfpipe.open_visit("field.fpf", "mosaic")
    >>> visit.locate([150.0, 149.976, 10.0], [2.0, 2.001, 2.0]).round(1)
      exposure  ccd      x      y
    0   mosaic  1.0  199.5  199.5
    1   mosaic  2.0  197.3  218.8
    2      NaN  NaN    NaN    NaN
    >>> visit.draw(150.0, 2.0).shape
    (32, 32)
    """
    opened = Store.open(store)
    return Visit(VisitCcds(opened, opened.visit(name)))


class Visit:
    """Positions are ICRS degrees, or astropy quantities. `ra`, `dec` and `color` are broadcast together.

    Where CCDs overlap, a position belongs to the one that has a model and in which it lies deepest.
    """

    def __init__(self, ccds: VisitCcds) -> None:
        self._visit = ccds

    def __repr__(self) -> str:
        return f"<Visit {self.name!r}: {len(self._visit.ccds)} CCDs on the sky>"

    @property
    def name(self) -> str:
        return self._visit.record.visit

    def locate(self, ra: ArrayLike, dec: ArrayLike) -> "pd.DataFrame":
        """One row for each position: `exposure`, `ccd`, and the 0-based `x` and `y`. NaN off the CCDs."""
        import pandas as pd

        (ras, decs, _), _ = _sources(ra, dec, None)
        which, x, y = self._locate(ras, decs)
        ccds = self._visit.ccds  # an index of -1 takes the NaN at the end
        exposure = np.array([*(ccd.exposure for ccd in ccds), np.nan], object)
        hdu = np.array([*(ccd.hdu for ccd in ccds), np.nan])
        return pd.DataFrame({"exposure": exposure[which], "ccd": hdu[which], "x": x, "y": y})

    def draw(self, ra: ArrayLike, dec: ArrayLike, color: ArrayLike | None = None, size: int = 32) -> Doubles:
        """Stamps, (..., size, size), as `psf.draw` gives them at the `x` and `y` of `locate`.

        They are in the CCD's own pixels and orientation. One is NaN off the CCDs, or on one without a model.
        A `color` of None or NaN is the fitted stars' median.
        """
        if not isinstance(size, int | np.integer) or size < 1:
            raise ValueError(f"size must be a whole number of pixels, 1 or more, not {size!r}")
        self._visit.require_models()
        (ras, decs, colors), shape = _sources(ra, dec, color)
        which, x, y = self._locate(ras, decs)
        stamps, order = np.empty((len(ras), size, size)), np.argsort(which, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(which[order])) + 1) if len(ras) else ():
            ccd = self._visit.ccds[which[rows[0]]] if which[rows[0]] >= 0 else None
            if model := ccd and self._visit.model(ccd.exposure, ccd.hdu):
                model.linear.fill(stamps, rows, x[rows], y[rows], colors[rows], np.zeros(len(rows)))
            else:
                stamps[rows] = np.nan
        return stamps.reshape(*shape, size, size)

    def galsim(self, ra: float, dec: float, color: float | None = None) -> "galsim.GSObject":
        """The PSF at one position, on the sky: in arcseconds, with u to the west and v to the north.

        It has unit flux and its centroid at the origin. The pixel is included, so draw it with
        `method="no_pixel"`. Raises ValueError off the CCDs, and StoreError on one without a model.
        """
        self._visit.require_models()
        (ras, decs, colors), shape = _sources(ra, dec, color)
        if shape:
            raise ValueError("galsim takes one position; draw takes arrays")
        (which,), x, y = self._locate(ras, decs)
        if which < 0:
            raise ValueError(f"ra = {ras[0]}, dec = {decs[0]} is on no CCD of visit {self.name!r}")
        visit, ccd = self._visit, self._visit.ccds[which]
        model = visit.model(ccd.exposure, ccd.hdu)
        if model is None:  # this says why
            model = read_model(visit.store.objects, visit.store.record(ccd.exposure), ccd.hdu)
        jacobian = visit.sky(ccd).jacobian(x, y, ras, decs)[..., 0]
        return model.galsim(x[0], y[0], colors[0]).transform(*jacobian.ravel()).withFlux(1.0)

    def _locate(self, ra: Doubles, dec: Doubles) -> tuple[Rows, Doubles, Doubles]:
        """Each position's CCD, by its index or -1, and its x and y."""
        which, (x, y), depth = np.full(len(ra), -1), np.full((2, len(ra)), np.nan), np.full(len(ra), -np.inf)
        numbers = {ccd: number for number, ccd in enumerate(self._visit.ccds)}
        for overlap in self._visit.overlaps(Positions.of(ra, dec)):
            margin = overlap.ccd.margin(overlap.x, overlap.y)
            margin = margin if overlap.ccd.has_model else -1 / (1 + margin)
            deeper = margin > depth[overlap.rows]
            rows = overlap.rows[deeper]
            which[rows], depth[rows] = numbers[overlap.ccd], margin[deeper]
            x[rows], y[rows] = overlap.x[deeper], overlap.y[deeper]
        return which, x, y


def _sources(ra: Any, dec: Any, color: Any) -> tuple[list[Doubles], tuple[int, ...]]:
    """A caller's arguments as flat arrays, and their shape."""
    given = {
        "ra": _degrees("ra", ra),
        "dec": _degrees("dec", dec),
        "color": real_array("color", np.nan if color is None else color, np.float64),
    }
    try:
        arrays = np.broadcast_arrays(*given.values())
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in given.items() if array.ndim)
        raise ValueError(f"the shapes do not broadcast together: {shapes}") from None
    return [array.ravel() for array in arrays], arrays[0].shape


def _degrees(name: str, angles: Any) -> Doubles:
    values = real_array(name, angles, np.float64)
    unit = getattr(angles, "unit", None)  # of a Quantity, or of a Table's column
    if unit is None or str(unit).lower() in ("", "deg", "degree", "degrees"):
        return values
    try:
        return values * float(unit.to("deg"))
    except (ValueError, TypeError):
        raise ValueError(f"{name} is in {unit}, which is not an angle") from None
