"""What a header says of its detector: the lit area, the amplifiers, the gain, the saturation, the date."""

import contextlib
import datetime
import itertools
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from fpfpipe.inputs.fits.header import Header
from fpfpipe.inputs.settings import InputSettings
from fpfpipe.stages.data.ccd import Box

_SECTION = re.compile(r"\[?(\d+):(\d+),(\d+):(\d+)\]?")
_ELECTRONS = re.compile(r"(ELECTRONS?|E-?)(?P<rate> ?(/ ?S(EC|ECOND)?|S\^?-1))?")
_PER_SECOND = re.compile(r"(ADU|DN|COUNTS?|CT) ?/ ?S(EC|ECOND)?")
_MJD_KEYS = ("MJD-AVG", "EXPMID", "MJD-OBS", "MJD-BEG", "EXPSTART", "OBSMJD", "MJD-STR", "MJDATE")
_MJD_ZERO = datetime.datetime(1858, 11, 17, tzinfo=datetime.UTC)
_MJD_OF_2100 = 88069  # a value beyond it is a Julian date, or no date


class Placement(NamedTuple):
    """Pixel (x, y) of an HDU is pixel (x0 + dx x, y0 + dy y) of a larger image."""

    x0: float = 0.0
    dx: float = 1.0
    y0: float = 0.0
    dy: float = 1.0


def lit_areas(header: Header, shape: tuple[int, int], camera: InputSettings) -> tuple[Box, ...]:
    """A box for each amplifier, or one for all that is lit; () if the header tells of neither.

    A section that does not fit the image is left from before it was trimmed or cut out, and is ignored.
    """
    whole = Box(0, shape[1], 0, shape[0])
    sections = [box for key in camera.section_keys or () if (box := _box(header, key))]
    if sections and not _contains(whole, sections[0]):
        return ()
    lit = sections[0] if sections else whole
    amplifiers = sorted({box for key in camera.amplifier_keys or () if (box := _box(header, key))})
    apart = not any(_overlap(first, second) for first, second in itertools.combinations(amplifiers, 2))
    if len(amplifiers) > 1 and apart and all(_contains(lit, box) for box in amplifiers):
        return tuple(amplifiers)
    return () if lit == whole else (lit,)


def is_cut_out(header: Header, shape: tuple[int, ...]) -> bool:
    """Whether the header shows that the image was cut from a larger one."""
    section = _box(header, "DATASEC")
    is_shifted = any(header.number(key, 0) < 0 for key in ("LTV1", "LTV2"))
    return is_shifted or bool(
        section and len(shape) == 2 and not _contains(Box(0, shape[1], 0, shape[0]), section)
    )


def _corners(header: Header, key: str) -> tuple[int, ...] | None:
    """x1, x2, y1, y2 of a section such as "[33:2080,4612:1]": 1-based, inclusive, and perhaps reversed."""
    found = _SECTION.fullmatch(header.text(key.upper()).replace(" ", ""))
    corners = tuple(map(int, found.groups())) if found else (0,)
    return corners if all(corners) else None


def _box(header: Header, key: str) -> Box | None:
    if (corners := _corners(header, key)) is None:
        return None
    return Box(min(corners[:2]) - 1, max(corners[:2]), min(corners[2:]) - 1, max(corners[2:]))


def _contains(outer: Box, inner: Box) -> bool:
    return outer.x0 <= inner.x0 and inner.x1 <= outer.x1 and outer.y0 <= inner.y0 and inner.y1 <= outer.y1


def _overlap(a: Box, b: Box) -> bool:
    return a.x0 < b.x1 and b.x0 < a.x1 and a.y0 < b.y1 and b.y0 < a.y1


def mosaic(headers: Sequence[Header]) -> list[Placement] | None:
    """Where each HDU lies in the image that they make together, by DETSEC; None if they do not all say."""
    data = [corners for header in headers if (corners := _corners(header, "DATASEC"))]
    detector = [corners for header in headers if (corners := _corners(header, "DETSEC"))]
    if not len(data) == len(set(detector)) == len(headers):
        return None
    left, bottom = min(min(on[:2]) for on in detector), min(min(on[2:]) for on in detector)
    return [
        Placement(*_along(lit[:2], on[:2], left), *_along(lit[2:], on[2:], bottom))
        for lit, on in zip(data, detector, strict=True)
    ]


def _along(lit: Sequence[int], on_detector: Sequence[int], first: int) -> tuple[float, float]:
    length = abs(lit[1] - lit[0]) + 1
    binning = (abs(on_detector[1] - on_detector[0]) + 1) / length
    start = (min(on_detector) - first) / binning
    if (lit[1] < lit[0]) == (on_detector[1] < on_detector[0]):
        return start - (min(lit) - 1), 1.0
    return start + max(lit) - 1, -1.0


def gain(header: Header, camera: InputSettings) -> float:
    """Electrons per pixel unit. A gain card is per ADU, which need not be the unit any more."""
    unit = header.text("BUNIT")
    if electrons := _ELECTRONS.fullmatch(unit):
        return _positive(header, ["EXPTIME"])[0] if electrons["rate"] else 1.0
    if re.search("JY|MAGG|ERG", unit):
        return math.nan
    per_adu = _positive(header, camera.gain_keys)[0]
    return per_adu * _positive(header, ["EXPTIME"])[0] if _PER_SECOND.fullmatch(unit) else per_adu


def saturation(header: Header, camera: InputSettings) -> float:
    """The lowest level stated, since one amplifier may saturate before the others."""
    return min(_positive(header, camera.saturation_keys))


def mjd(header: Header) -> float | None:
    """The middle or the start of the exposure, in whatever time scale: it serves for proper motions."""
    for key in _MJD_KEYS:
        if 0 < (value := header.number(key)) < _MJD_OF_2100:
            return value
    for key in ("DATE-AVG", "DATE-OBS", "DATE-BEG"):
        text = re.sub(r"^(\d\d)/(\d\d)/(\d\d)$", r"19\3-\2-\1", header.text(key))  # the form until 1999
        if "T" not in text and header.text("TIME-OBS"):
            text += f"T{header.text('TIME-OBS')}"
        for spelling in (text, text[:10]):
            with contextlib.suppress(ValueError):
                date = datetime.datetime.fromisoformat(spelling)
                return (date.replace(tzinfo=date.tzinfo or datetime.UTC) - _MJD_ZERO).total_seconds() / 86400
    # Last, because some cameras mean by it the time at which the file was written.
    return header.number("MJD") if 0 < header.number("MJD") < _MJD_OF_2100 else None


def _positive(header: Header, keys: Sequence[str] | None) -> list[float]:
    """The values that are set (0 and -1 mean unknown), or else one NaN."""
    return [value for key in keys or () if (value := header.number(key.upper())) > 0] or [math.nan]
