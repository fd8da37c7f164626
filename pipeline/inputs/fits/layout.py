"""The CCDs of an exposure, from its headers alone."""

import dataclasses
import math
from dataclasses import dataclass, field

from fpfpipe.errors import InputError, NoImage
from fpfpipe.inputs.cameras.conventions import conventions, read_hdu_name
from fpfpipe.inputs.files.urls import redact, split
from fpfpipe.inputs.finding.listing import ExposureFiles
from fpfpipe.inputs.fits import checksums, detector
from fpfpipe.inputs.fits.detector import Placement
from fpfpipe.inputs.fits.hdus import Hdu, full_header, label, scan_file
from fpfpipe.inputs.fits.head_file import Head, read_heads
from fpfpipe.inputs.fits.header import Header
from fpfpipe.inputs.fits.planes import Candidate, Match, classify, find_planes
from fpfpipe.inputs.settings import WEIGHT_KINDS, InputSettings
from fpfpipe.stages.data.ccd import Box


@dataclass(frozen=True)
class Plane:
    """A CCD's mask or weight."""

    path: str = field(repr=False)  # a URL may hold a credential
    hdu: int
    offset: int  # of its header, in bytes
    kind: str  # one of WEIGHT_KINDS, or of MASK_KINDS
    # The values of a mask that mean each of these. None for `bad` is every other value but 0.
    bad: tuple[int, ...] | None = None
    saturated: tuple[int, ...] = ()
    cosmic_ray: tuple[int, ...] = ()


@dataclass(frozen=True)
class CcdLayout:
    """Where a CCD is in its file, and what the headers say of it."""

    path: str = field(repr=False)
    hdu: int
    offset: int  # of its header, in bytes
    position: int  # among the CCDs of the exposure, from 0
    name: str  # EXTNAME, with EXTVER where CCDs share it; may be ""
    shape: tuple[int, int]
    notes: tuple[str, ...] = ()
    problem: str | None = None  # the message with which reading it will fail
    weight: Plane | None = None
    mask: Plane | None = None
    amplifiers: tuple[Box, ...] = ()
    gain: float = math.nan
    saturation: float = math.nan
    placement: Placement | None = None  # in the image that its WCS cards describe; None if that is unknown
    mjd: float | None = None  # when it was exposed
    head: Head | None = None  # an astrometric solution that overrides its header's
    verify: bool = True  # whether its checksums, and its planes', are checked as they are read

    @property
    def label(self) -> str:
        """How a message names this CCD."""
        return label(self.path, self.hdu)


def plan_ccds(files: ExposureFiles, settings: InputSettings) -> list[CcdLayout]:
    """The CCDs of an exposure. A damaged one is among them, and fails when it is read.

    Raises InputError if no CCD can be read.
    """
    path = files.image
    hdus = scan_file(path)
    candidates = find_images(path, hdus, settings)
    ccds = [hdu for hdu, kind in candidates if kind == "image"]

    masks = find_planes(files, ccds, candidates, ("mask",), settings)
    weights = find_planes(files, ccds, candidates, WEIGHT_KINDS, settings)
    names = [hdu.header.text("EXTNAME") for hdu in ccds]
    heads = read_heads(files.head, ccds, [hdu for hdu, _ in candidates]) if files.head else {}
    layouts = []
    for position, (hdu, placement) in enumerate(zip(ccds, _placements(ccds, hdus[0]), strict=True)):
        name = _name(hdu, is_shared=names.count(names[position]) > 1)
        head = heads.get(hdu.index)
        if head and "CRPIX1" in Header.parse(head.cards):
            placement = Placement()
        where = (path, hdu.index, hdu.offset, position, name, (0, 0))
        layout = CcdLayout(*where, placement=placement, head=head, verify=settings.checksums)
        layouts.append(_describe(layout, hdu, hdus[0], masks[position], weights[position], settings))

    if all(layout.problem for layout in layouts):
        raise InputError(layouts[0].problem)
    notes = layouts[0].notes + _file_notes(hdus, layouts)
    return [dataclasses.replace(layouts[0], notes=notes), *layouts[1:]]


def find_images(path: str, hdus: list[Hdu], settings: InputSettings) -> list[Candidate]:
    """What each image HDU of a file holds. Raises InputError if none is a CCD."""
    first = next((hdu for hdu in hdus if hdu.axes), hdus[0])
    candidates = classify(hdus, _camera(path, first, hdus[0], None, settings))
    if not candidates:
        # Images may have followed where the file is damaged.
        damage = [f"{label(path, hdu.index)}: {hdu.problem}" for hdu in hdus if hdu.problem]
        if damage:
            raise InputError(damage[0])
        # A lone empty header is what is left of a download that broke off.
        error = NoImage if any(hdu.data_size or hdu.is_table for hdu in hdus) else InputError
        raise error(f"{redact(path)}: no image in it, only tables, vectors or empty HDUs")
    _check_is_image(path, hdus[0], candidates, settings)
    return candidates


def _camera(path: str, hdu: Hdu, primary: Hdu, mask: Hdu | None, settings: InputSettings) -> InputSettings:
    header = hdu.header.inheriting(primary.header)
    return conventions(split(path)[1], header, mask.header if mask else {}, settings)


def _check_is_image(path: str, primary: Hdu, candidates: list[Candidate], settings: InputSettings) -> None:
    product = primary.header.text("PRODTYPE")
    if read_hdu_name(product)[0] in ("mask", *WEIGHT_KINDS):
        reason = f"a mask or weight (PRODTYPE = {product.lower()}), not an image"
    elif any(kind == "image" for _, kind in candidates):
        return
    elif settings.ccd_hdus:
        reason = f"no image HDU matches ccd_hdus = {list(settings.ccd_hdus)}"
    else:
        names = ", ".join(sorted({hdu.header.text("EXTNAME") for hdu, _ in candidates})[:5])
        reason = f"no science image, only {names}; if that is one, name it in [input] ccd_hdus"
    raise InputError(f"{redact(path)}: {reason}")


def _describe(
    layout: CcdLayout,
    hdu: Hdu,
    primary: Hdu,
    mask: Match | None,
    weight: Match | None,
    settings: InputSettings,
) -> CcdLayout:
    if hdu.problem or len(hdu.shape) != 2:
        cube = f"a cube of {' x '.join(map(str, hdu.axes))} pixels; save each plane as an HDU or a file"
        return dataclasses.replace(layout, problem=f"{layout.label}: {hdu.problem or cube}")
    shape = (hdu.shape[0], hdu.shape[1])
    mask_hdu = mask.plane.hdu if mask and mask.plane else None
    camera = _camera(layout.path, hdu, primary, mask_hdu, settings)

    planes: dict[str, Plane] = {}
    notes = []
    if layout.head and not layout.head.problem:
        notes.append(f"ra and dec are from the solution in {split(layout.head.path)[1]}")
    if layout.verify:
        notes += checksums.warnings(hdu)
    for role, found in (("mask", mask), ("weight", weight)):
        if found is None:
            continue
        if found.problem:
            advice = f"it is the {role} of {split(layout.path)[1]}; [input] planes = false does without it"
            return dataclasses.replace(layout, shape=shape, problem=f"{found.problem} ({advice})")
        if found.plane and found.plane.hdu.shape == shape:
            planes[role] = _plane(found.path, found.plane, camera)
            if layout.verify:
                notes += [f"its {role}: {note}" for note in checksums.warnings(found.plane.hdu)]
        else:
            notes.append(f"{role} not used: {redact(found.path)} has none of this CCD's name and size")

    header = full_header(hdu, primary)
    return dataclasses.replace(
        layout,
        shape=shape,
        notes=tuple(notes),
        mask=planes.get("mask"),
        weight=planes.get("weight"),
        amplifiers=detector.lit_areas(header, shape, camera),
        gain=detector.gain(header, camera),
        saturation=detector.saturation(header, camera),
        mjd=detector.mjd(hdu.header.inheriting(primary.header)),
    )


def _plane(path: str, plane: Candidate, camera: InputSettings) -> Plane:
    where = (path, plane.hdu.index, plane.hdu.offset)
    if plane.kind in WEIGHT_KINDS:
        return Plane(*where, camera.weight_kind or plane.kind)
    meanings = (camera.mask_bad, camera.mask_saturated or (), camera.mask_cosmic_ray or ())
    return Plane(*where, camera.mask_kind or "bits", *meanings)


def _name(hdu: Hdu, is_shared: bool) -> str:
    name = str(hdu.header.get("EXTNAME", "")).replace("COMPRESSED_IMAGE", "")
    return f"{name},{hdu.header['EXTVER']}" if name and is_shared and "EXTVER" in hdu.header else name


def _placements(ccds: list[Hdu], primary: Hdu) -> list[Placement | None]:
    """One WCS in the primary header is right for several HDUs only if they say where they lie in it."""
    shared = len(ccds) > 1 and "CRPIX1" in primary.header
    tiles = detector.mosaic([hdu.header for hdu in ccds]) if shared else None
    placements: list[Placement | None] = []
    for position, hdu in enumerate(ccds):
        if not shared or "CRPIX1" in hdu.header:
            placements.append(Placement())
        elif tiles:
            placements.append(tiles[position])
        else:
            placements.append(Placement() if hdu.header.get("INHERIT") is True else None)
    return placements


def _file_notes(hdus: list[Hdu], layouts: list[CcdLayout]) -> tuple[str, ...]:
    notes = [f"HDU {hdu.index}, a table: {hdu.problem}" for hdu in hdus if hdu.problem and hdu.is_table]
    if layouts[0].verify and not hdus[0].data_size:
        notes += [f"the primary HDU: {note}" for note in checksums.warnings(hdus[0])]
    # A CCD that was copied out on its own keeps the NEXTEND of the whole camera.
    if 2 < len(hdus) < hdus[0].header.number("NEXTEND") + 1 and not hdus[-1].problem:
        claim = hdus[0].header["NEXTEND"]
        notes.append(
            f"the file may be truncated: it has {len(hdus) - 1} extensions, and NEXTEND says {claim}"
        )
    if any(layout.placement is None for layout in layouts):
        notes.append("no ra and dec: the only WCS is in the primary header, and the CCDs have no DETSEC")
    return tuple(notes)
