"""An astrometric solution as it is written down: the cards and the lookup tables that make a CCD's WCS."""

import functools
import re
from dataclasses import dataclass

from fpfpipe.inputs.files.access import File, open_file
from fpfpipe.inputs.fits.hdus import full_header, read_hdu, scan
from fpfpipe.inputs.fits.header import CARD, Header
from fpfpipe.inputs.fits.layout import CcdLayout

FRAME_CARDS = ("RADESYS", "RADECSYS", "EQUINOX", "EPOCH")
# The cards of the first two axes. wcslib would stumble over any other that is faulty.
_WCS_KEY = re.compile(
    r"C(TYPE|UNIT|RPIX|RVAL|DELT|ROTA|PDIS|PERR)[12]|(CD|PC)[12]_[12]|PC00[12]00[12]|PV[12]_\d+|L(ON|AT)POLE"
    r"|[AB]_(ORDER|\d+_\d+)|WAT[012]_\d+|D2IM\w+|DP[12]|AXISCORR|" + "|".join(FRAME_CARDS)
)
_RECORD_KEYS = ("DP1", "DP2", "D2IM1", "D2IM2")  # repeated, once for each field of a record
_UNPRINTABLE = re.compile(r"[^ -~]")

Cards = dict[str, list[str]]


@dataclass(frozen=True)
class Solution:
    cards: str  # of 80 characters each
    tables: tuple[bytes, ...] = ()  # whole HDUs

    @functools.cached_property
    def header(self) -> Header:
        return Header.parse(self.cards)


def has_lookup_tables(header: Header) -> bool:
    return any(key in header for key in ("CPDIS1", "CPDIS2", "D2IMDIS1", "D2IMDIS2"))


def wcs_cards(text: str) -> Cards:
    """The WCS cards of a header by keyword, in standard form but with their values as written."""
    cards: Cards = {}
    for start in range(0, len(text), CARD):
        key, equals, field = text[start : start + CARD].partition("=")
        key = key.upper().removeprefix("HIERARCH ").strip()
        if equals and _WCS_KEY.fullmatch(key) and (key not in cards or key in _RECORD_KEYS):
            field = _UNPRINTABLE.sub(" ", field.removeprefix(" "))
            cards.setdefault(key, []).append(f"{key:<8}= {field:<{CARD}}"[:CARD])
    return cards


def joined(cards: Cards) -> str:
    return "".join(card for repeats in cards.values() for card in repeats)


def read_solution(layout: CcdLayout) -> Solution:
    with open_file(layout.path) as file:
        hdu = read_hdu(file, layout.hdu, layout.offset)
        primary = read_hdu(file, 0, 0) if layout.hdu else hdu
        own = wcs_cards(hdu.header.source)
        # A complete WCS must not be mixed with the matrix or the distortion of the primary header's.
        is_complete = all(key in own for key in ("CTYPE1", "CRPIX1", "CRVAL1"))
        wanted = FRAME_CARDS if is_complete else full_header(hdu, primary)
        inherited = {key: cards for key, cards in wcs_cards(primary.header.source).items() if key in wanted}
        solution = Solution(joined(inherited | own))
        return (
            Solution(solution.cards, lookup_tables(file)) if has_lookup_tables(solution.header) else solution
        )


def lookup_tables(file: File) -> tuple[bytes, ...]:
    tables = (hdu for hdu in scan(file) if hdu.header.text("EXTNAME") in ("WCSDVARR", "D2IMARR"))
    return tuple(file.read(hdu.offset, hdu.end - hdu.offset) for hdu in tables)
