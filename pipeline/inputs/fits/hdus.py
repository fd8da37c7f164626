"""Where the HDUs of a FITS file lie, found from its headers alone.

astropy and cfitsio walk from the start of the file to reach an HDU, and stop at the first that is damaged.
Offsets, found once, let each worker go straight to its CCD, in any file that `files` can open.
"""

import dataclasses
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

from fpfpipe.inputs.files.access import File, open_file
from fpfpipe.inputs.files.urls import redact
from fpfpipe.inputs.fits.header import CARD, Header

BLOCK = 2880
DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}

# Limits, well above real use. The largest detectors have 1.1e8 pixels, and the largest cameras 200 CCDs.
MAX_PIXELS = 400_000_000
MAX_HDUS = 5_000
MAX_CARDS = 100_000
# How far beyond a damaged HDU the next is looked for: the size of a large CCD.
_SEARCH_BYTES = 1 << 29

_EXTENSION = b"XTENSION"
_IMAGE_TYPES = ("", "IMAGE", "IUEIMAGE")
_END = re.compile(rb"(?:.{80})*?END(?:[ \0]{5}|\Z)", re.S)
_OTHER_FORMATS = {
    b"version https://git-lfs": "a Git LFS pointer",
    b"<": "HTML or XML",
    b"PK": "a zip archive",
    b"\x1f\x9d": "packed by compress (.Z); unpack it first",
    b"\xfd7zXZ": "packed by xz; unpack it first",
}


@dataclass(frozen=True)
class Hdu:
    index: int
    offset: int  # of the header, in bytes
    header: Header
    data_offset: int
    data_size: int = 0  # without the padding
    axes: tuple[int, ...] = ()  # of the image, x first; () for a table or an empty HDU
    problem: str | None = None  # why its data cannot be read

    @property
    def is_tiled(self) -> bool:
        return self.header.get("ZIMAGE") is True and "BINTABLE" in self.header.text("XTENSION")

    @property
    def is_table(self) -> bool:
        return self.header.text("XTENSION") not in _IMAGE_TYPES and not self.is_tiled

    @property
    def shape(self) -> tuple[int, ...]:
        """As numpy orders it, and without degenerate axes."""
        return tuple(length for length in reversed(self.axes) if length != 1)

    @property
    def end(self) -> int:
        return self.data_offset + padded(self.data_size)

    def failed(self, problem: str) -> "Hdu":
        return dataclasses.replace(self, problem=problem)


def padded(size: int) -> int:
    return -(-size // BLOCK) * BLOCK


def label(path: str, index: int) -> str:
    """How a message names an HDU."""
    return f"{redact(path)}, HDU {index}" if index else redact(path)


def scan_file(path: str) -> list[Hdu]:
    with open_file(path) as file:
        return scan(file)


def scan(file: File) -> list[Hdu]:
    """Every HDU of a file, the damaged ones included. ValueError if it is not FITS."""
    _check_signature(file.read(0, CARD))
    hdus: list[Hdu] = []
    offset: int | None = 0
    while offset is not None:
        hdu = read_hdu(file, len(hdus), offset)
        promised = (hdus[0] if hdus else hdu).header.number("NEXTEND")
        if hdu.index >= MAX_HDUS or promised >= MAX_HDUS:
            raise ValueError(f"more HDUs than the limit of {MAX_HDUS:,}")
        found, offset = _step(file, hdu, expects_more=hdu.index < promised)
        hdus += found
    return hdus


def _check_signature(start: bytes) -> None:
    if not start:
        raise ValueError("the file is empty")
    if not start.upper().startswith(b"SIMPLE"):
        kind = next((kind for magic, kind in _OTHER_FORMATS.items() if start.startswith(magic)), None)
        raise ValueError(f"not a FITS file: it is {kind}" if kind else "not a FITS file")


def _step(file: File, hdu: Hdu, expects_more: bool) -> tuple[list[Hdu], int | None]:
    """The HDU with any damage that its end shows, a placeholder if the next is lost, and where to go on."""
    if hdu.problem:
        return [hdu], _search(file, hdu.data_offset)
    last = hdu.data_offset + hdu.data_size - 1
    tail = file.read(last, hdu.end - last + len(_EXTENSION))
    following = tail[hdu.end - last :]
    if tail and _EXTENSION.startswith(following):
        return [hdu], hdu.end if following else None

    found = _search(file, hdu.data_offset)
    if found is not None and found < hdu.end:
        return [hdu.failed("it holds less data than its header says")], found
    if not tail:
        return [hdu.failed(f"the file is truncated: it should reach byte {last + 1:,}")], None
    # Some programs leave padding or a trailer of their own after the last HDU.
    rest = file.read(hdu.end + BLOCK, 8 * BLOCK)
    if found is None and not (rest if expects_more else hdu.index and rest.strip(b"\0 ")):
        return [hdu], None
    return [hdu, Hdu(hdu.index + 1, hdu.end, Header({}), hdu.end, problem="its header is damaged")], found


def _search(file: File, start: int) -> int | None:
    """The offset of the next extension header."""
    step = file.piece // BLOCK * BLOCK
    for offset in range(start, start + _SEARCH_BYTES, step):
        piece = file.read(offset, step)
        for block in range(0, len(piece), BLOCK):
            if piece.startswith(_EXTENSION, block):
                return offset + block
        if len(piece) < step:
            break
    return None


def read_hdu(file: File, index: int, offset: int) -> Hdu:
    """The HDU whose header starts at `offset`."""
    try:
        text = "".join(_header_pieces(file, offset))
    except ValueError as error:
        return Hdu(index, offset, Header({}), offset + BLOCK, problem=str(error))
    hdu = Hdu(index, offset, Header.parse(text), offset + padded(len(text) + CARD))
    try:
        return _measured(hdu)
    except ValueError as error:
        return hdu.failed(str(error))


def _header_pieces(file: File, offset: int) -> Iterator[str]:
    step = 16 * BLOCK  # holds nearly any header, in one request
    for start in range(offset, offset + MAX_CARDS * CARD, step):
        piece = file.read(start, step)
        end = _END.match(piece)
        cards = piece[: (end.end() - 1) // CARD * CARD] if end else piece
        # Without this check, a header that has lost its END would run on to that of the next HDU.
        if any(
            cards.startswith(_EXTENSION, at) for at in range(BLOCK * (start == offset), len(cards), BLOCK)
        ):
            raise ValueError("its header has no END card")
        yield cards.decode("latin-1")
        if end:
            return
        if len(piece) < step:
            raise ValueError("the file is truncated, or its header has no END card")
    raise ValueError(f"its header has no END card within the limit of {MAX_CARDS:,} cards")


def _measured(hdu: Hdu) -> Hdu:
    header = hdu.header
    bitpix, axes = _array(header, "")
    size = 0
    if axes:
        values = math.prod(axes[1:] if header.get("GROUPS") is True else axes)
        # Images cut out of other files often keep a PCOUNT that no longer applies.
        is_image = header.text("XTENSION") in _IMAGE_TYPES and header.get("GROUPS") is not True
        if not is_image:
            values = max(_count(header, "GCOUNT", 1), 1) * (values + _count(header, "PCOUNT", 0))
            axes = _array(header, "Z")[1] if hdu.is_tiled else ()
        size = abs(bitpix) // 8 * values
    if math.prod(axes) > MAX_PIXELS:
        claim = " x ".join(f"{length:,}" for length in axes)
        raise ValueError(f"its header claims {claim} pixels, above the limit of {MAX_PIXELS:,}")
    return dataclasses.replace(hdu, data_size=size, axes=axes if all(axes) else ())


def _array(header: Header, prefix: str) -> tuple[int, tuple[int, ...]]:
    bitpix = header.number(f"{prefix}BITPIX")
    if bitpix not in DTYPES:
        raise ValueError(
            f"its header is damaged: {prefix}BITPIX is {header.get(f'{prefix}BITPIX', 'missing')}"
        )
    n_axes = _count(header, f"{prefix}NAXIS")
    return int(bitpix), tuple(_count(header, f"{prefix}NAXIS{axis + 1}") for axis in range(n_axes))


def _count(header: Header, key: str, default: float = math.nan) -> int:
    value = header.number(key, default)
    if not (value >= 0 and value % 1 == 0):
        raise ValueError(f"its header is damaged: {key} is {header.get(key, 'missing')}")
    return int(value)


def full_header(hdu: Hdu, primary: Hdu) -> Header:
    """The HDU's cards with those that it inherits.

    Few writers set INHERIT, so an empty primary HDU is taken to speak for every extension that does not
    refuse it.
    """
    inherits = hdu.index > 0 and hdu.header.get("INHERIT", not primary.axes) is not False
    return hdu.header.inheriting(primary.header) if inherits else hdu.header
