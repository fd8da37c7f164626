"""Which image HDUs are CCDs, and which mask or weight goes with each."""

import math
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

from fpfpipe.errors import InputError
from fpfpipe.inputs.cameras.conventions import read_hdu_name, side_rules
from fpfpipe.inputs.finding.listing import ExposureFiles, stem_of
from fpfpipe.inputs.fits.hdus import Hdu, label, scan_file
from fpfpipe.inputs.settings import WEIGHT_KINDS, InputSettings

# astropy's CCDData says in UTYPE what its UNCERT plane is.
_UNCERTAINTIES = {"VARIANCEUNCERTAINTY": "variance", "INVERSEVARIANCE": "inverse_variance"}


class Candidate(NamedTuple):
    """An image HDU and what it holds: "image", "mask", one of WEIGHT_KINDS, or "other"."""

    hdu: Hdu
    kind: str


class Match(NamedTuple):
    """What a file offers as one CCD's mask or weight."""

    path: str
    plane: Candidate | None
    problem: str | None = None  # the damage that keeps it from being read


def classify(hdus: Sequence[Hdu], camera: InputSettings) -> list[Candidate]:
    """What each image HDU of a file holds."""
    images = _images(hdus)
    has_sci = any(hdu.header.text("EXTNAME") == "SCI" for hdu in images)
    kinds = [_kind(hdu, hdus[0], has_sci, camera) for hdu in images]
    if set(kinds) == {"other"} and not camera.ccd_hdus:  # by-products of nothing: a field called "SKY 3"
        kinds = ["image"] * len(kinds)
    return list(map(Candidate, images, kinds))


def _images(hdus: Sequence[Hdu]) -> list[Hdu]:
    """The HDUs that hold an image of two or more dimensions, or may have held one before some damage."""
    return [hdu for hdu in hdus if len(hdu.shape) >= 2 or (hdu.problem and not hdu.is_table)]


def _kind(hdu: Hdu, primary: Hdu, has_sci: bool, camera: InputSettings) -> str:
    if _is_among(hdu, camera.mask_hdus):
        return "mask"
    named = read_hdu_name(hdu.header.text("EXTTYPE"))[0] or read_hdu_name(hdu.header.text("EXTNAME"))[0]
    if _is_among(hdu, camera.weight_hdus):
        return named if named in WEIGHT_KINDS else "inverse_variance"
    if camera.ccd_hdus and hdu.header:
        if _is_among(hdu, camera.ccd_hdus) and (named in (None, "image") or _is_spelled_out(hdu, camera)):
            return "image"
        return named if named not in (None, "image") else "other"
    if named:
        return _UNCERTAINTIES.get(hdu.header.text("UTYPE"), named)
    is_unknown_extra = has_sci and hdu.index > 0 and _name(hdu) != ""
    return "other" if is_unknown_extra or _is_by_product(hdu, primary) else "image"


def _is_by_product(hdu: Hdu, primary: Hdu) -> bool:
    """A sky map or a preview follows the primary image, and is much smaller, or smaller and without a WCS."""
    if not hdu.axes or len(primary.shape) != 2:
        return False
    lacks_wcs = "CTYPE1" in primary.header and "CTYPE1" not in hdu.header
    return math.prod(hdu.axes) < math.prod(primary.axes) * (1 if lacks_wcs else 1 / 4)


def _is_among(hdu: Hdu, patterns: Sequence[str] | None) -> bool:
    name = hdu.header.text("EXTNAME")
    return any(
        int(pattern) == hdu.index if pattern.isdecimal() else fnmatchcase(name, pattern.upper())
        for pattern in patterns or ()
    )


def _is_spelled_out(hdu: Hdu, camera: InputSettings) -> bool:
    """Whether ccd_hdus asks for this very HDU: "CCD*" should not take in CCD1.MASK."""
    return bool({str(hdu.index), hdu.header.text("EXTNAME")} & {p.upper() for p in camera.ccd_hdus or ()})


def find_planes(
    files: ExposureFiles,
    ccds: list[Hdu],
    inside: list[Candidate],
    kinds: Sequence[str],
    settings: InputSettings,
) -> list[Match | None]:
    """Each CCD's plane of one of these kinds: from the image's own file, or else from a side file."""
    if not settings.planes:
        return [None] * len(ccds)
    if planes := [plane for plane in inside if plane.kind in kinds]:
        return [plane and _match(files.image, plane, planes) for plane in _pair(ccds, planes, same_file=True)]

    kind_of = {rule.side_stem(files.stem.lower()): rule.kind for rule in reversed(side_rules(settings))}
    for side in files.sides:
        if (kind := kind_of.get(stem_of(side).lower(), "other")) in kinds:
            try:
                planes = [Candidate(hdu, kind) for hdu in _images(scan_file(side))]
            except InputError as error:
                return [Match(side, None, str(error))] * len(ccds)
            return [_match(side, plane, planes) for plane in _pair(ccds, planes, same_file=False)]
    return [None] * len(ccds)


def _match(path: str, plane: Candidate | None, planes: list[Candidate]) -> Match:
    """Where a file has no plane for a CCD, any damage to the file is the likely reason."""
    suspects = [plane] if plane else planes
    problems = (f"{label(path, hdu.index)}: {hdu.problem}" for hdu, _ in suspects if hdu.problem)
    return Match(path, plane, next(problems, None))


def _pair(ccds: Sequence[Hdu], planes: Sequence[Candidate], same_file: bool) -> list[Candidate | None]:
    """For each CCD, the one of the planes (all masks, or all weights) that describes it."""
    for key in (_ccd_number, _name, _version):
        wanted, offered = [key(ccd) for ccd in ccds], [key(plane.hdu) for plane in planes]
        named = [name for name in wanted if name]
        # A key counts only if it tells the CCDs apart. Of a CCD's several weights, the first is taken.
        if len(set(named)) == len(named) and set(named) & set(offered) and len(named) > len(ccds) / 2:
            by_key = dict(zip(reversed(offered), reversed(planes), strict=True))
            return [by_key.get(name) if name else None for name in wanted]
    if len(planes) == len(ccds):
        return list(planes)
    if not same_file:
        return [None] * len(ccds)
    ends = [ccd.index for ccd in ccds[1:]] + [math.inf]
    return [
        next((plane for plane in planes if ccd.index < plane.hdu.index < end), None)
        for ccd, end in zip(ccds, ends, strict=True)
    ]


def _ccd_number(hdu: Hdu) -> str:
    return hdu.header.text("CCDNUM")


def _name(hdu: Hdu) -> str:
    return read_hdu_name(hdu.header.text("EXTNAME"))[1]


def _version(hdu: Hdu) -> str:
    return hdu.header.text("EXTVER")
