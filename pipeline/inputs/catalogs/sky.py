"""Where a table's rows are on the sky: at the table's epoch, and on the date of an exposure."""

import logging
import math
import re
import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from fpfpipe.errors import UsageError
from fpfpipe.inputs.catalogs import columns
from fpfpipe.inputs.catalogs.names import Pairs, find_first, find_pair, listed, require
from fpfpipe.inputs.catalogs.settings import TableSettings
from fpfpipe.inputs.catalogs.tables import Table
from fpfpipe.stages.data.sky import sky_axes
from fpfpipe.stages.numerics.arrays import Doubles

log = logging.getLogger("fpfpipe")

# Usual column names as `names.plain` spells them, the preferred first.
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
    ("coordra", "coorddec"),
]
_MOTIONS = [("pmra", "pmdec"), ("pmra", "pmde"), ("pmracosdec", "pmdec")]
_EPOCHS = ("refepoch", "epoch", "epochmean")
_YEARS = 1800, 2200
_MJD_OF_J2000, _JD_OF_MJD_0, _DAYS = 51544.5, 2400000.5, 365.25
_FASTEST = 10.4 / 3600  # degrees a year: Barnard's star
_USUAL_EPOCHS = 1991.25, 2025.0  # from Hipparcos to beyond Gaia


def year_of(mjd: float | Doubles) -> float | Doubles:
    return 2000 + (mjd - _MJD_OF_J2000) / _DAYS


def vectors(ra: Doubles | float, dec: Doubles | float) -> Doubles:
    """Unit vectors (..., 3), in which ra = 0 and the poles are places like any other."""
    return sky_axes(np.asarray(ra), np.asarray(dec))[0]


def angles(points: Doubles) -> Doubles:
    """The ra and dec (..., 2) of vectors of any length."""
    x, y, z = np.moveaxis(points, -1, 0)
    return np.stack([np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))], axis=-1)


@dataclass(frozen=True)
class Cone:
    """A circle on the sky, in degrees."""

    ra: float
    dec: float
    radius: float

    @classmethod
    def around(cls, ra: Doubles, dec: Doubles, margin: float) -> Self:
        """It holds all that is within `margin` of those points that are finite. There must be one."""
        points = vectors(ra, dec)[np.isfinite(ra + dec)]
        middle = angles(points.sum(axis=0))
        centre = cls(float(middle[0]), float(middle[1]), 0)
        return cls(centre.ra, centre.dec, float(np.nanmax(centre.distance(ra, dec))) + margin)

    def distance(self, ra: Doubles, dec: Doubles) -> Doubles:
        """From the centre."""
        chord = np.linalg.norm(vectors(ra, dec) - vectors(self.ra, self.dec), axis=-1)
        return 2 * np.degrees(np.arcsin(np.minimum(chord / 2, 1)))

    def rows(self, ra: Doubles, dec: Doubles) -> NDArray[np.intp]:
        """Which of the points are inside."""
        band = np.flatnonzero(np.abs(dec - self.dec) <= self.radius)
        return band[self.distance(ra[band], dec[band]) <= self.radius]

    def touches(self, boxes: Doubles) -> NDArray[np.bool_]:
        """Which of (n, 4) ranges of ra and dec may hold a point of it. One with a NaN may."""
        west, east, south, north = boxes.T
        apart = (south > self.dec + self.radius) | (north < self.dec - self.radius)
        if abs(self.dec) + self.radius < 90:  # else it holds a pole, and so every ra
            sine = math.sin(math.radians(self.radius)) / math.cos(math.radians(self.dec))
            gap = np.abs(((west + east) / 2 - self.ra + 180) % 360 - 180) - (east - west) / 2
            apart |= gap > math.degrees(math.asin(sine))
        return ~apart


@dataclass(frozen=True)
class SkyRows:
    """Rows on the sky. One without a proper motion or an epoch stays where it is."""

    radec: Doubles  # (n, 2): ICRS degrees
    motion: Doubles | None = None  # (n, 2): radians a year to the east and north
    epoch: Doubles | None = None  # Julian years

    def drift(self, mjd: float | None) -> float:
        """How far, in degrees, any row has moved on a date."""
        if self.motion is None or self.epoch is None or mjd is None:
            return 0.0
        steps = np.abs(self.motion).sum(axis=1) * np.abs(year_of(mjd) - self.epoch)
        return math.degrees(steps.max(initial=0, where=np.isfinite(steps)))

    def on(self, mjd: float | None, rows: NDArray[np.intp]) -> Doubles:
        """The ra and dec (n, 2) of some rows on a date, each having moved along its great circle."""
        radec = self.radec[rows]
        if self.motion is None or self.epoch is None or mjd is None:
            return radec
        steps = self.motion[rows] * (year_of(mjd) - self.epoch[rows][:, None])
        start, east, north = sky_axes(*radec.T)
        moved = start + steps[:, :1] * east + steps[:, 1:] * north
        return np.where(np.isfinite(steps).all(axis=1, keepdims=True), angles(moved), radec)


def sky_names(settings: TableSettings) -> Pairs:
    return [(settings.ra, settings.dec)] if settings.ra else _SKY


@dataclass(frozen=True)
class SkyColumns:
    """The names of the columns that place a table's rows."""

    ra: str
    dec: str
    motion: tuple[str, ...] = ()
    epoch: str | float | None = None  # a column, or the year of all rows
    is_asked_for: bool = False  # whether the settings speak of motion, so that trouble with it is an error

    @classmethod
    def find(cls, table: Table, settings: TableSettings, moving: bool = True) -> Self:
        """Only the table's names are looked at. Raises UsageError."""
        names = table.names
        for key in ("ra", "dec", "pm_ra", "pm_dec"):
            if wanted := getattr(settings, key):
                require(table.name, names, wanted, key)
        if (pair := find_pair(names, sky_names(settings))) is None:
            raise UsageError(f"{table.name}: no ra and dec found; {listed(names)}. Set ra and dec")
        still = cls(names[pair[0]], names[pair[1]])
        motion = find_pair(names, _MOTIONS if settings.pm_ra is None else [(settings.pm_ra, settings.pm_dec)])
        if motion is None or not moving:
            return still
        column = find_first(names, _EPOCHS)
        epoch = settings.epoch or (None if column is None else names[column])
        if epoch is None:
            problem = f"{table.name} has proper motions but no column ref_epoch"
            if settings.pm_ra:
                raise UsageError(f"{problem}: set epoch, as 2016.0 for Gaia DR3")
            log.warning("%s, so they are not applied: set epoch, as 2016.0 for Gaia DR3", problem)
            return still
        is_asked_for = bool(settings.pm_ra or settings.epoch)
        return cls(still.ra, still.dec, tuple(names[index] for index in motion), epoch, is_asked_for)

    @property
    def names(self) -> list[str]:
        return [self.ra, self.dec, *self.motion, *([self.epoch] if isinstance(self.epoch, str) else [])]

    def drift(self, mjd: float | None) -> float:
        """How far, in degrees, a row may be from its ra and dec on a date."""
        if not self.motion or mjd is None or math.isnan(mjd):
            return 0.0
        epochs = _USUAL_EPOCHS if isinstance(self.epoch, str) else (self.epoch or 0,)
        return _FASTEST * max(abs(float(year_of(mjd)) - epoch) for epoch in epochs)

    def radec(self, table: Table, strict: bool = True) -> Doubles:
        ra, dec = map(table.names.index, (self.ra, self.dec))
        return np.stack(
            [columns.degrees(table, ra, True, strict), columns.degrees(table, dec, False, strict)], axis=1
        )

    def read(self, table: Table) -> SkyRows:
        radec = self.radec(table)
        if not self.motion:
            return SkyRows(radec)
        try:
            motion = np.stack([_radians_a_year(table, name) for name in self.motion], axis=1)
            epoch = (
                _years(table, self.epoch) if isinstance(self.epoch, str) else np.full(len(radec), self.epoch)
            )
        except UsageError as error:
            if self.is_asked_for:
                raise
            log.warning("%s, so proper motions are not applied", error)
            return SkyRows(radec)
        return SkyRows(radec, motion, epoch)


def _radians_a_year(table: Table, name: str) -> Doubles:
    import astropy.units as u

    stated = table.unit(name) or "mas/yr"
    try:
        with warnings.catch_warnings(action="ignore"):
            unit = u.Unit(
                re.sub(r"(?i)\b(mas|arcsec|deg|rad|yr|year)\b", lambda word: word[0].lower(), stated)
            )
        scale = float(unit.to(u.rad / u.yr))
    except ValueError:
        raise UsageError(f"{table.name}: {name} is in {stated}, which is not an angle a year") from None
    return scale * columns.numbers(table, table.names.index(name))


def _years(table: Table, name: str) -> Doubles:
    """Years, MJDs and JDs of the last centuries do not overlap, so the value tells which it is."""
    values = columns.years(table, table.names.index(name))
    values = np.where(values > 0, values, np.nan)  # 0 and -999 stand for none
    days = np.where(values > _JD_OF_MJD_0, values - _JD_OF_MJD_0, values)
    years = np.where(values > 10_000, year_of(days), values)
    if (wrong := np.flatnonzero((years < _YEARS[0]) | (years > _YEARS[1]))).size:
        raise UsageError(f"{table.where(wrong[0])}: {name} = {values[wrong[0]]:g} is not a year or an MJD")
    return years
