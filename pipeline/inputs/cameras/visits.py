"""Which visit a file belongs to, and which detector each of its CCDs is, from its headers or its name."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from fpfpipe.inputs.cameras.conventions import applies, read_hdu_name, visit_rules
from fpfpipe.inputs.cameras.settings import VisitSettings
from fpfpipe.inputs.files.urls import split
from fpfpipe.inputs.finding.listing import ExposureFiles
from fpfpipe.inputs.fits.hdus import Hdu, scan_file
from fpfpipe.inputs.fits.header import Header
from fpfpipe.inputs.fits.layout import find_images
from fpfpipe.inputs.settings import InputSettings

_FIELD = re.compile(r"\{([^{}]+)\}")
_UNSET = {"", "NONE", "NULL", "NAN", "N/A", "UNKNOWN", "UNSPECIFIED", "UNDEFINED", "INDEF"}
_UNSET |= {"-1", "-999", "-9999"}
_LONGEST_NAME = 80  # leaves room in a file name of 255 bytes
# The fields that a pattern's groups fill. Keywords are in upper case, so these are no card's.
_GROUPS = ("visit", "detector")


@dataclass(frozen=True)
class Identity:
    """Files with the same `visit` and the same `guard` are one visit. Names are safe as file names."""

    visit: str | None  # None if the file is a visit of its own
    guard: str  # what tells two exposures or two processings of that name apart
    detectors: dict[int, str]  # a different name for each CCD, by the index of its HDU
    note: str = ""  # why a file that was expected to join a visit does not


class _Rule(NamedTuple):
    """Names are templates such as "DECam-{EXPNUM}", of which the first that can be filled counts."""

    visit: Sequence[str] = ()
    detector: Sequence[str] = ("{CCDNUM}", "{name}")
    guard: Sequence[str] = ("INSTRUME", "FILTER")


def identify(files: ExposureFiles, input_settings: InputSettings, visit_settings: VisitSettings) -> Identity:
    """Reads the image's headers, and nothing else. Raises InputError if it has no CCD."""
    hdus = scan_file(files.image)
    ccds = [hdu for hdu, kind in find_images(files.image, hdus, input_settings) if kind == "image"]
    name = split(files.image)[1]
    found = re.search(visit_settings.pattern, name) if visit_settings.pattern else None
    groups = {group: text for group, text in found.groupdict().items() if text} if found else {}
    # A CCD whose header is lost has no say, and goes with the others.
    headers = {hdu.index: hdu.header.inheriting(hdus[0].header) for hdu in ccds if hdu.header}
    rule = _rule(next(iter(headers.values()), hdus[0].header), name, visit_settings)

    detectors = {index: _fill(rule.detector, header, groups) for index, header in headers.items()}
    for hdu in ccds:
        if hdu.problem and not detectors.get(hdu.index):
            detectors[hdu.index] = _safe(f"{files.stem}-hdu{hdu.index}")
            headers.pop(hdu.index, None)
    visits = {_fill(rule.visit, header, groups) for header in headers.values()}
    guards = {_guard(rule.guard, header) for header in headers.values()}
    are_named = all(detectors.values()) and len(set(detectors.values())) == len(ccds)
    names = dict(sorted(detectors.items())) if are_named else _own_names(ccds)

    if not (visit_settings.group and rule.visit and headers):
        return Identity(None, "", names)
    if visits == {""}:
        # A stack names no exposure, and rightly so. Only the user's own rule is expected to fit.
        is_users = visit_settings.visit_keys or "visit" in _pattern_groups(visit_settings)
        reason = _lacking(rule.visit, "visit") if is_users else ""
    elif len(visits) > 1 or len(guards) > 1:
        reason = "its CCDs are not all of one exposure and one processing"
    elif not all(detectors.values()):
        reason = _lacking(rule.detector, "detector")
    elif not are_named:
        reason = "several of its HDUs name the same detector"
    else:
        return Identity(visits.pop(), guards.pop(), names)
    return Identity(None, "", names, reason and f"a visit of its own: {reason}")


def _rule(header: Header, file: str, settings: VisitSettings) -> _Rule:
    """The first camera's that names a visit for this header, with the user's own laid over it."""
    entries = (entry for entry in visit_rules() if applies(entry, header, FILE=file))
    known = [_Rule(entry["visit"], entry["detector"], entry["guard"]) for entry in entries]
    rule = next((rule for rule in known if _fill(rule.visit, header, {})), known[0] if known else _Rule())
    own = {group: [f"{{{group}}}"] for group in _pattern_groups(settings)}
    for field, keys in zip(_GROUPS, (settings.visit_keys, settings.detector_keys), strict=True):
        if keys:
            own[field] = ["-".join(f"{{{_keyword(key)}}}" for key in keys)]
    if settings.match_keys is not None:
        own["guard"] = list(map(_keyword, settings.match_keys))
    return rule._replace(**own)


def _pattern_groups(settings: VisitSettings) -> list[str]:
    return list(re.compile(settings.pattern).groupindex) if settings.pattern else []


def _keyword(key: str) -> str:
    return key.upper().strip().removeprefix("HIERARCH ")


def _value(header: Header, key: str) -> str:
    """The same text for 33, 33.0 and '33'; "" if the card is missing or holds a placeholder."""
    value = header.get(key, "")
    text = str(int(value) if isinstance(value, float) and value.is_integer() else value)
    return "" if text.upper() in _UNSET else text


def _fill(templates: Sequence[str], header: Header, groups: dict[str, str]) -> str:
    """The first name for which all the cards are there, or ""."""
    fields = groups | {"name": _extension_name(header)}
    for template in templates:
        parts = _FIELD.split(template)
        parts[1::2] = [fields.get(key) or _value(header, key) for key in parts[1::2]]
        if all(parts[1::2]):
            return _safe("".join(parts))
    return ""


def _extension_name(header: Header) -> str:
    """The EXTNAME, if it says more than that the HDU is an image."""
    name = str(header.get("EXTNAME", ""))
    return name.removesuffix(".SCI") if read_hdu_name(name)[1] else ""


def _guard(keys: Sequence[str], header: Header) -> str:
    return ", ".join(f"{key} = {value}" for key in keys if (value := _value(header, key)))


def _safe(name: str) -> str:
    """The name in letters, digits and "._+-". Where that loses something, a hash keeps names apart."""
    plain = re.sub(r"[^A-Za-z0-9._+-]+", "_", name).strip("._-")[:_LONGEST_NAME]
    digest = hashlib.sha256(name.encode(errors="backslashreplace")).hexdigest()[:8]
    return name if plain == name else f"{plain}-{digest}".lstrip("-")


def _own_names(ccds: Sequence[Hdu]) -> dict[int, str]:
    """Names for the CCDs of a camera that is not known: their EXTNAMEs if those will do, or their indices."""
    names = {hdu.index: _extension_name(hdu.header) for hdu in ccds}
    if all(names.values()) and len(set(names.values())) == len(ccds):
        return {index: _safe(name) for index, name in names.items()}
    return {index: str(index) for index in names}


def _lacking(templates: Sequence[str], what: str) -> str:
    keys = _FIELD.findall(templates[0])
    if keys == [what]:
        return f"[visit] pattern finds no {what} in its name"
    return f"its header does not name the {what} in {' and '.join(keys)}; see [visit] {what}_keys"
