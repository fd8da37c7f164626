"""SCAMP's .head files: header cards as lines of text, in a section for each CCD that ends with END."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from fpfpipe.errors import InputError
from fpfpipe.inputs.files.access import open_file
from fpfpipe.inputs.files.urls import redact
from fpfpipe.inputs.fits.hdus import Hdu
from fpfpipe.inputs.fits.header import CARD, Header

_MAX_BYTES = 1 << 24  # twenty times that of the largest camera
_ASTROMETRY = re.compile(r"(CTYPE|CRPIX|CRVAL|CDELT|CROTA|CD|PC|PV)\d")


@dataclass(frozen=True)
class Head:
    """What a .head file says of one CCD."""

    path: str = field(repr=False)  # a URL may hold a credential
    cards: str = ""  # of 80 characters each
    problem: str | None = None  # why the CCD gets no sky positions


def read_heads(path: str, ccds: Sequence[Hdu], images: Sequence[Hdu]) -> dict[int, Head]:
    """The solution of each CCD that has one, by its HDU's index. `images` includes masks and weights.

    A file that cannot be used is a problem for every CCD: their headers are what it was meant to correct.
    """
    try:
        with open_file(path) as file:
            paired = _pair(_sections(file.read(0, _MAX_BYTES + 1)), ccds, images)
    except InputError as error:
        return {hdu.index: Head(path, problem=str(error)) for hdu in ccds}
    heads = {}
    for hdu in ccds:
        if hdu.index not in paired:
            heads[hdu.index] = Head(path, problem=f"{redact(path)}: it has no section for HDU {hdu.index}")
        elif any(map(_ASTROMETRY.match, paired[hdu.index])):  # some hold only FLXSCALE
            heads[hdu.index] = Head(path, paired[hdu.index].source)
    return heads


def _sections(content: bytes) -> list[Header]:
    if len(content) > _MAX_BYTES:
        raise ValueError("too large for a .head file")
    lines = content.removeprefix(b"\xef\xbb\xbf").splitlines()
    if len(lines) == 1:  # a header as it stands in a FITS file
        lines = [lines[0][at : at + CARD] for at in range(0, len(lines[0]), CARD)]
    texts = [""]
    for line in (line.decode("latin-1").strip() for line in lines):
        if line.upper() == "END":
            texts.append("")
        elif line:
            texts[-1] += line[:CARD].ljust(CARD)
    *sections, rest = map(Header.parse, texts)
    # People leave out END when they write one by hand, but SCAMP never does.
    if rest and (sections or "by SCAMP" in rest.source):
        raise ValueError("it is cut short: its last section has no END")
    if not (any(sections) or rest):
        raise ValueError("it holds no header cards")
    return sections or [rest]


def _pair(sections: list[Header], ccds: Sequence[Hdu], images: Sequence[Hdu]) -> dict[int, Header]:
    """By name where the sections have one. SCAMP gives none, and keeps SExtractor's order."""
    for key in ("CCDNUM", "EXTNAME"):
        named = {section.text(key): section for section in sections if section.text(key)}
        wanted = {hdu.header.text(key): hdu.index for hdu in ccds}
        if len(named) == len(sections) and len(wanted) == len(ccds) and named.keys() & wanted.keys():
            return {index: named[name] for name, index in wanted.items() if name in named}
    # Unless it is told which, SExtractor measures every image HDU.
    for hdus in (ccds, images):
        if len(sections) == len(hdus):
            return {hdu.index: section for hdu, section in zip(hdus, sections, strict=True)}
    raise ValueError(
        f"the number of its sections ({len(sections)}) is not that of the image's CCDs ({len(ccds)}); "
        "an EXTNAME card in each would say which is which"
    )
