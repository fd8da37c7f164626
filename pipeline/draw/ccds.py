"""The CCDs of a stored visit on the sky. A CCD's WCS and model are read only when an object falls near it."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fpfpipe.draw.cells import WHOLE_SKY, Circles, Positions, Rows
from fpfpipe.errors import StoreError
from fpfpipe.inputs.wcs.packing import unpack_wcs
from fpfpipe.inputs.wcs.sky_map import SkyMap
from fpfpipe.stages.data.ccd import Box
from fpfpipe.stages.numerics.arrays import Doubles
from fpfpipe.stages.psf.model import PsfModel
from fpfpipe.store.models import StoredModels
from fpfpipe.store.records import WCS, VisitRecord
from fpfpipe.store.root import Store
from fpfpipe.store.wcs import has_wcs_table, read_visit_wcs


class NotOnSky(StoreError):
    """A sound visit of which there is nothing to draw: it has no PSF models, or its headers no WCS."""


@dataclass(frozen=True)
class PlacedCcd:
    exposure: str
    hdu: int
    bounds: Box  # of the lit area
    circle: tuple[float, ...]  # round it, in degrees
    has_model: bool

    def margin(self, x: Doubles, y: Doubles) -> Doubles:
        """Pixels to the nearest edge; negative outside."""
        x0, x1, y0, y1 = np.subtract(self.bounds, 0.5)
        return np.minimum(np.minimum(x - x0, x1 - x), np.minimum(y - y0, y1 - y))


@dataclass(frozen=True)
class Overlap:
    """The positions that fall on one CCD."""

    ccd: PlacedCcd
    rows: Rows
    x: Doubles
    y: Doubles


class VisitCcds:
    """Raises StoreError for a visit that has no place on the sky."""

    def __init__(self, store: Store, record: VisitRecord) -> None:
        self.store, self.record = store, record
        self._maps: dict[PlacedCcd, SkyMap] = {}
        self._models: dict[tuple[str, int], PsfModel | None] = {}
        if "stamps" not in record.stages:
            causes = [failure.cause for each in record.exposures for failure in each.failures]
            raise NotOnSky(f"{self}: has no results: {causes[0] if causes else 'see `fpfpipe status`'}")
        if not has_wcs_table(record):
            raise StoreError(
                f"{self}: was stored in format 1, which holds no WCS. `fpfpipe run INPUT -o {store}`, "
                "with its FITS files as INPUT, adds it by cutting the stamps again"
            )
        self.ccds = [
            PlacedCcd(
                each.exposure, ccd.hdu, Box(*ccd.bounds), tuple(ccd.footprint or WHOLE_SKY), bool(ccd.psf)
            )
            for each in record.exposures
            for ccd in each.ccds
            # A map of the whole sky has corners that are nowhere, and so no footprint.
            if ccd.footprint or (each.exposure, ccd.hdu) in self._packed
        ]
        if not self.ccds:
            raise NotOnSky(f"{self}: has no place on the sky: none of its CCDs has a WCS in its header")

    def __str__(self) -> str:
        return f"{self.store}: visit {self.record.visit!r}"

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.store, self.record)

    @property
    def circles(self) -> Doubles:
        return np.array([ccd.circle for ccd in self.ccds])

    def require_models(self) -> None:
        if "psf" not in self.record.stages:
            raise NotOnSky(f"{self}: has no PSF models: `fpfpipe run -o {self.store}` fits them")

    def overlaps(self, positions: Positions) -> Iterator[Overlap]:
        """For each CCD that holds any, in the visit's order."""
        for index, rows in positions.inside(self._circles):
            ccd = self.ccds[index]
            x, y = self.sky(ccd).to_pixel(positions.ra[rows], positions.dec[rows])
            x0, x1, y0, y1 = np.subtract(ccd.bounds, 0.5)
            on = np.flatnonzero((x >= x0) & (x < x1) & (y >= y0) & (y < y1))
            if len(on):
                yield Overlap(ccd, rows[on], x[on], y[on])

    def sky(self, ccd: PlacedCcd) -> SkyMap:
        if ccd not in self._maps:
            try:
                self._maps[ccd] = unpack_wcs(self._packed.get((ccd.exposure, ccd.hdu), b""))
            except ValueError as error:
                raise StoreError(f"{self.store}/{self.record.key(WCS)}: is damaged: {error}") from None
        return self._maps[ccd]

    def model(self, exposure: str, hdu: int) -> PsfModel | None:
        if (exposure, hdu) not in self._models:
            self._models[exposure, hdu] = self._stored_models.find(exposure, hdu)
        return self._models[exposure, hdu]

    @functools.cached_property
    def _circles(self) -> Circles:
        return Circles(self.circles)

    @functools.cached_property
    def _packed(self) -> dict[tuple[str, int], bytes]:
        return read_visit_wcs(self.store.objects, self.record)

    @functools.cached_property
    def _stored_models(self) -> StoredModels:
        self.require_models()
        return StoredModels(self.store.objects, self.record)
