"""A CCD's place on the sky: its header's WCS, in ICRS whatever the header's frame."""

import functools
import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fpfpipe.errors import InputError
from fpfpipe.inputs.files.urls import redact
from fpfpipe.inputs.fits.detector import Placement
from fpfpipe.inputs.fits.header import Header
from fpfpipe.inputs.fits.layout import CcdLayout
from fpfpipe.inputs.wcs.inverse import Inverse, any_chart, tangent_chart
from fpfpipe.inputs.wcs.iraf import read_iraf
from fpfpipe.inputs.wcs.solution import Solution, has_lookup_tables, read_solution
from fpfpipe.inputs.wcs.tangent import (
    Floats,
    Tangent,
    Transform,
    is_tpv,
    linear_matrix,
    project,
    required,
    unit_vectors,
)
from fpfpipe.inputs.wcs.wcslib import read_projection

_CELESTIAL = re.compile(r"(RA|DEC)(-|$)|[GES]L(ON|AT)")
_NOT_ON_SKY = re.compile(r"|LINEAR|PIXELS?|[XY]")
# The pole and origin of FK5 (J2000) in ICRS, as small angles about x, y and z (USNO Circular 179).
_FK5_TO_ICRS = np.radians(np.array([-19.9, -9.1, 22.9]) / 3.6e6)
# No camera has pixels larger or smaller than these, in degrees.
_PIXEL_SCALES = (1e-9, 0.5)


@dataclass(frozen=True)
class SkyMap:
    """Between the 0-based pixels of one CCD and ICRS degrees."""

    shape: tuple[int, int]
    placement: Placement
    projection: Transform
    to_icrs: Transform | None
    solution: Solution  # what those two were made from

    def to_sky(self, x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
        """Right ascension and declination; NaN where x or y is."""
        x, y = np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float))
        ra, dec = np.full(x.shape, np.nan), np.full(x.shape, np.nan)
        known = np.isfinite(x + y)
        if known.any():
            x0, dx, y0, dy = self.placement
            with np.errstate(all="ignore"):
                angles = self.projection(x0 + dx * x[known], y0 + dy * y[known])
                ra[known], dec[known] = self.to_icrs(*angles) if self.to_icrs else angles
        return ra % 360, dec

    def to_pixel(self, ra: ArrayLike, dec: ArrayLike) -> tuple[Floats, Floats]:
        """x and y, for positions on the CCD or a little off it; NaN for those that are far from it.

        Each result is checked by the forward map, since a distortion polynomial folds back on itself beyond
        the field, and an inverse one would put distant stars on the CCD.
        """
        return self._inverse(ra, dec)

    def jacobian(self, x: Floats, y: Floats, ra: Floats, dec: Floats) -> Floats:
        """[[du/dx, du/dy], [dv/dx, dv/dy]], (2, 2, n), in arcseconds, with u to the west and v to the north.

        The positions are given both ways, which spares a map. At a pole, `ra` says which way is north.
        """
        return self._inverse.jacobian(x, y, ra, dec)

    @functools.cached_property
    def _inverse(self) -> Inverse:
        chart = None
        if isinstance(self.projection, Tangent):
            chart = tangent_chart(self.projection, self.placement, self.to_icrs)
        return Inverse(chart or any_chart(self.to_sky, self.shape), self.to_sky, self.shape)

    def without_sip(self) -> "SkyMap | None":
        """The map as a program sees it that does not know SIP; None if that makes no difference."""
        if not (isinstance(self.projection, Tangent) and self.projection.sip):
            return None
        plain = Solution(self.solution.cards.replace("-SIP", "    "))
        return make_map(plain, self.shape, self.placement)

    def pixel_widths(self) -> Floats:
        """The largest and the smallest width of the central pixel, in degrees."""
        ra, dec = self.to_sky(
            self.shape[1] / 2 + np.array([0, 1, 0]), self.shape[0] / 2 + np.array([0, 0, 1])
        )
        steps = np.degrees(project(ra[1:], dec[1:], ra[0], dec[0]))
        return np.linalg.svd(np.nan_to_num(steps), compute_uv=False)


def read_wcs(layout: CcdLayout) -> SkyMap | None:
    """The CCD's WCS, or None if it has none. Raises InputError for a broken one."""
    if layout.head and layout.head.problem:
        raise InputError(layout.head.problem)
    if layout.placement is None:
        return None
    solution = read_solution(layout)
    if all(_NOT_ON_SKY.fullmatch(solution.header.text(key)) for key in ("CTYPE1", "CTYPE2")):
        return None
    try:
        return make_map(solution, layout.shape, layout.placement)
    except (ValueError, KeyError, MemoryError) as error:  # astropy raises MemoryError for a bad matrix
        reason = str(error).strip().splitlines()[-1].rstrip(".")
        source = f" with {redact(layout.head.path)}" if layout.head else ""
        raise InputError(f"{layout.label}{source}: the WCS is broken: {reason}") from None


def make_map(solution: Solution, shape: tuple[int, int], placement: Placement) -> SkyMap:
    """Raises ValueError, or whatever astropy does, for a broken solution."""
    header = solution.header
    _check_cards(header)
    if header.text("CTYPE1")[5:] == header.text("CTYPE2")[5:] in ("TNX", "ZPX"):
        projection = read_iraf(solution)
    else:
        projection = Tangent.read(header) if _is_plain_tangent(header) else read_projection(solution)
    sky = SkyMap(shape, placement, projection, _frame(header), solution)
    _check_map(sky)
    return sky


def _check_cards(header: Header) -> None:
    """wcslib would give each of these a default, and then wrong positions with no error."""
    types = header.text("CTYPE1"), header.text("CTYPE2")
    if not all(_CELESTIAL.match(kind) and kind[5:8] for kind in types) or types[0][:4] == types[1][:4]:
        raise ValueError(f"CTYPE1 = {types[0]!r} and CTYPE2 = {types[1]!r} are not a projection of the sky")
    for key in ("CRPIX1", "CRPIX2", "CRVAL1", "CRVAL2"):
        required(header, key)
    latitude = "CRVAL1" if types[0].startswith("DEC") or types[0][1:4] == "LAT" else "CRVAL2"
    if _is_in_degrees(header) and abs(header.number(latitude)) > 90:
        raise ValueError(f"{latitude} = {header[latitude]} is beyond the pole")
    (a, b), (c, d) = linear_matrix(header)
    if a * d == b * c:
        raise ValueError("its matrix is singular")
    if abs(a * d - b * c) == 1 and _is_in_degrees(header) and not is_tpv(header):
        raise ValueError("it has no pixel scale, only the default of one degree")


def _check_map(sky: SkyMap) -> None:
    largest, smallest = sky.pixel_widths()
    if not _PIXEL_SCALES[0] < smallest <= largest < _PIXEL_SCALES[1]:
        raise ValueError(f"it makes a pixel {3600 * largest:.3g} by {3600 * smallest:.3g} arcsec")


def _is_in_degrees(header: Header) -> bool:
    return all(header.text(key)[:3] in ("", "DEG") for key in ("CUNIT1", "CUNIT2"))


def _is_plain_tangent(header: Header) -> bool:
    first, second = header.text("CTYPE1"), header.text("CTYPE2")
    return (
        (first[:4], second[:4]) in (("RA--", "DEC-"), ("GLON", "GLAT"), ("ELON", "ELAT"))
        and first[4:] == second[4:]
        and first[4:] in ("-TAN", "-TAN-SIP", "-TPV")
        and _is_in_degrees(header)
        and header.number("LONPOLE", 0 if header.number("CRVAL2") == 90 else 180) == 180
        and (first[4:] != "-TAN" or is_tpv(header) or not any(f"PV1_{k}" in header for k in range(5)))
        and not has_lookup_tables(header)
    )


def _frame(header: Header) -> Transform | None:
    """From the header's frame to ICRS; None if that is its frame. The defaults are the FITS standard's."""
    axes = {header.text("CTYPE1")[:4], header.text("CTYPE2")[:4]}
    year = re.fullmatch(r"[JB]?(\d{4}\.?\d*)", header.text("EQUINOX") or header.text("EPOCH"))
    systems = header.text("RADESYS"), header.text("RADECSYS")
    # In DECam's headers the telescope says FK5 in one card, and the astrometric solution ICRS in the other.
    system = "ICRS" if set(systems) == {"FK5", "ICRS"} else systems[0] or systems[1]
    system = {"J2000": "FK5", "B1950": "FK4"}.get(system, system)
    system = system or ("ICRS" if year is None else "FK4" if float(year[1]) < 1984 else "FK5")
    equinox = float(year[1]) if year else 1950.0 if system.startswith("FK4") else 2000.0
    if "GLON" in axes:
        return _through_astropy("galactic")
    if "SLON" in axes:
        return _through_astropy("supergalactic")
    if "ELON" in axes:
        return _through_astropy("barycentricmeanecliptic", f"J{equinox}")
    if system == "ICRS":
        return None
    if system == "FK5":
        return _from_fk5 if equinox == 2000 else _through_astropy("fk5", f"J{equinox}")
    if system in ("FK4", "FK4-NO-E"):
        return _through_astropy("fk4" if system == "FK4" else "fk4noeterms", f"B{equinox}")
    raise ValueError(f"positions in the frame {system} cannot be turned into ICRS")


def _from_fk5(ra: Floats, dec: Floats) -> tuple[Floats, Floats]:
    vectors = np.stack(unit_vectors(ra, dec), axis=-1)
    x, y, z = (vectors + np.cross(vectors, _FK5_TO_ICRS)).T
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def _through_astropy(frame: str, equinox: str | None = None) -> Transform:
    """None of these frames needs the Earth's orientation or leap seconds, so astropy downloads nothing."""
    from astropy.coordinates import SkyCoord
    from astropy.time import Time

    attributes = {"equinox": Time(equinox, scale="tt")} if equinox else {}

    def to_icrs(longitude: Floats, latitude: Floats) -> tuple[Floats, Floats]:
        icrs = SkyCoord(longitude, latitude, unit="deg", frame=frame, **attributes).icrs
        return icrs.ra.deg, icrs.dec.deg

    return to_icrs
