"""The gnomonic projection (TAN) with SIP or TPV distortion, which is what nearly every imager uses.

It is here, and not left to astropy.wcs, because that is slow to import, to set up for each CCD and to invert
(benchmarks/wcs_speed.py). astropy.wcs is its twin in the tests, and reads every other projection.
"""

import functools
import math
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fpfpipe.inputs.fits.header import Header

Floats = NDArray[np.float64]
Transform = Callable[[Floats, Floats], tuple[Floats, Floats]]
# Each term is a coefficient, and the powers of x, y and r that it multiplies.
Terms = tuple[tuple[float, int, int, int], ...]

# The terms of PVi_0 to PVi_39: by degree, with a radial one after each odd degree.
_TPV_POWERS = [
    powers
    for degree in range(8)
    for powers in [(degree - k, k, 0) for k in range(degree + 1)] + [(0, 0, degree)] * (degree % 2)
]
_SIP_CARD = re.compile(r"([AB])_(\d+)_(\d+)")
_PV_CARD = re.compile(r"PV([12])_(\d+)")


@dataclass(frozen=True)
class Tangent:
    """From 0-based pixels to longitude and latitude in degrees, in the header's own frame."""

    crpix: tuple[float, float]  # 0-based
    crval: tuple[float, float]
    matrix: Floats
    sip: tuple[Terms, Terms] | None
    tpv: tuple[Terms, Terms] | None

    @classmethod
    def read(cls, header: Header) -> "Tangent":
        crpix = (required(header, "CRPIX1") - 1, required(header, "CRPIX2") - 1)
        crval = (required(header, "CRVAL1"), required(header, "CRVAL2"))
        # SIP cards under a CTYPE without -SIP are left from before the image was resampled.
        sip = (_sip(header, "A"), _sip(header, "B")) if header.text("CTYPE1").endswith("-SIP") else None
        tpv = (_tpv(header, 1), _tpv(header, 2)) if is_tpv(header) else None
        return cls(crpix, crval, linear_matrix(header), sip, tpv)

    def plane(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """East and north of CRVAL in the tangent plane, in degrees."""
        u, v = x - self.crpix[0], y - self.crpix[1]
        if self.sip:
            u, v = u + _polynomial(self.sip[0], u, v), v + _polynomial(self.sip[1], u, v)
        (a, b), (c, d) = self.matrix
        xi, eta = a * u + b * v, c * u + d * v
        if self.tpv:
            xi, eta = _polynomial(self.tpv[0], xi, eta), _polynomial(self.tpv[1], eta, xi)
        return xi, eta

    def __call__(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        xi, eta = np.radians(self.plane(x, y))
        sin, cos = math.sin(math.radians(self.crval[1])), math.cos(math.radians(self.crval[1]))
        outward = cos - eta * sin
        longitude = self.crval[0] + np.degrees(np.arctan2(xi, outward))
        return longitude, np.degrees(np.arctan2(sin + eta * cos, np.hypot(xi, outward)))


def unit_vectors(ra: ArrayLike, dec: ArrayLike) -> tuple[Floats, Floats, Floats]:
    ra, dec = np.radians(ra), np.radians(dec)
    across = np.cos(dec)
    return across * np.cos(ra), across * np.sin(ra), np.sin(dec)


def project(ra: Floats, dec: Floats, ra0: float, dec0: float) -> Floats:
    """Positions (2, n) in the plane that touches the sky at (ra0, dec0); NaN on the far hemisphere."""
    along, dec, dec0 = np.radians(ra - ra0), np.radians(dec), math.radians(dec0)
    across = np.cos(dec) * np.cos(along)
    toward = math.sin(dec0) * np.sin(dec) + math.cos(dec0) * across
    plane = np.stack([np.cos(dec) * np.sin(along), math.cos(dec0) * np.sin(dec) - math.sin(dec0) * across])
    return plane / np.where(toward > 0, toward, np.nan)


def is_tpv(header: Header) -> bool:
    """SCAMP long wrote its polynomial under TAN, whose own parameters are PV1_0 to PV1_4 only."""
    projection = header.text("CTYPE1")[5:]
    cards = (found for key in header if key.startswith("PV") and (found := _PV_CARD.fullmatch(key)))
    return projection == "TPV" or (projection == "TAN" and any(c[1] == "2" or int(c[2]) > 4 for c in cards))


def required(header: Header, key: str, default: float = math.nan) -> float:
    value = header.number(key, default)
    if math.isnan(value):
        raise ValueError(f"{key} is {header[key]!r}, not a number" if key in header else f"{key} is missing")
    return value


def linear_matrix(header: Header) -> Floats:
    """Degrees per pixel, from PC and CDELT, CD, or CROTA2 and CDELT, in that order as in wcslib."""

    def matrix(pattern: str, diagonal: float) -> Floats | None:
        keys = [pattern.format(i, j) for i in (1, 2) for j in (1, 2)]
        if not any(key in header for key in keys):
            return None
        defaults = (diagonal, 0, 0, diagonal)
        return np.reshape([required(header, *card) for card in zip(keys, defaults, strict=True)], (2, 2))

    pc, cd = matrix("PC{}_{}", 1), matrix("CD{}_{}", 0)
    if pc is None and cd is not None:
        return cd
    if pc is None:
        pc = matrix("PC00{}00{}", 1)
    if pc is not None:
        return np.array([[required(header, "CDELT1", 1)], [required(header, "CDELT2", 1)]]) * pc
    if "CDELT1" not in header:
        raise ValueError("it has no pixel scale (CD, PC or CDELT)")
    angle = math.radians(required(header, "CROTA2", 0))
    rotation = np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
    return rotation * [required(header, "CDELT1"), required(header, "CDELT2")]


def _sip(header: Header, axis: str) -> Terms:
    cards = [found for key in header if key[:2] == f"{axis}_" and (found := _SIP_CARD.fullmatch(key))]
    order = header.number(f"{axis}_ORDER", math.inf)
    terms = ((required(header, card[0]), int(card[2]), int(card[3]), 0) for card in cards)
    return tuple(term for term in terms if term[0] and term[1] + term[2] <= order)


def _tpv(header: Header, axis: int) -> Terms:
    # The linear term is 1 unless stated.
    terms = ((required(header, f"PV{axis}_{k}", float(k == 1)), *_TPV_POWERS[k]) for k in range(40))
    return tuple(term for term in terms if term[0])


def _polynomial(terms: Terms, x: Floats, y: Floats) -> Floats:
    total = np.zeros_like(x)
    for row in _horner_rows(terms):
        total *= x
        if row:
            factor: float | Floats = row[0]
            for coefficient in row[1:]:
                factor *= y
                factor += coefficient
            total += factor
    for coefficient, _, _, power in terms:
        if power:
            square = x * x + y * y
            total += coefficient * np.sqrt(square) * square ** (power // 2)
    return total


@functools.lru_cache(maxsize=16)
def _horner_rows(terms: Terms) -> list[list[float]]:
    """For each power of x, the coefficients of the powers of y; both from the highest down."""
    plain: dict[tuple[int, int], float] = {}
    for coefficient, i, j, radial in terms:
        if not radial:
            plain[i, j] = plain.get((i, j), 0.0) + coefficient
    rows = []
    for power in range(max((i for i, _ in plain), default=0), -1, -1):
        highest = max((j for i, j in plain if i == power), default=-1)
        rows.append([plain.get((power, j), 0.0) for j in range(highest, -1, -1)])
    return rows
