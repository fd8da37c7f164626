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
_COMPLETE = ("CTYPE1", "CRPIX1", "CRVAL1")
# How the keywords start.
_MATRIX_CARDS = ("CD", "PC", "CROTA")
_DISTORTION_CARDS = ("PV", "A_", "B_", "WAT", "CPDIS", "CPERR", "DP", "D2IM", "AXISCORR")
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
        is_complete = all(key in own for key in _COMPLETE)
        wanted = FRAME_CARDS if is_complete else full_header(hdu, primary)
        inherited = {key: cards for key, cards in wcs_cards(primary.header.source).items() if key in wanted}
        cards = inherited | own
        solution = Solution(joined(_overlaid(cards, wcs_cards(layout.head.cards)) if layout.head else cards))
        if has_lookup_tables(solution.header):
            return Solution(solution.cards, lookup_tables(file))
        return solution


def _overlaid(cards: Cards, new: Cards) -> Cards:
    """The image's cards with those of its .head file over them, and none left that would contradict those."""
    stale: list[tuple[str, ...]] = [
        family for family in (FRAME_CARDS, _MATRIX_CARDS) if any(key.startswith(family) for key in new)
    ]
    is_whole = _MATRIX_CARDS in stale and all(key in new for key in _COMPLETE)
    if is_whole or any(key.startswith(_DISTORTION_CARDS) for key in new):
        stale.append(_DISTORTION_CARDS)
    if is_whole:
        stale.append(("LONPOLE", "LATPOLE", "CUNIT"))
    if not any(key.startswith(("CD1", "CD2")) for key in new) and _MATRIX_CARDS in stale:
        stale[stale.index(_MATRIX_CARDS)] = ("CD1", "CD2")  # PC and CDELT each go with the other's old values
    merged = {key: card for key, card in cards.items() if not any(map(key.startswith, stale))} | new
    if "A_ORDER" not in merged:
        merged |= {
            key: [merged[key][0].replace("-SIP", "    ")] for key in ("CTYPE1", "CTYPE2") if key in merged
        }
    return merged


def lookup_tables(file: File) -> tuple[bytes, ...]:
    tables = (hdu for hdu in scan(file) if hdu.header.text("EXTNAME") in ("WCSDVARR", "D2IMARR"))
    return tuple(file.read(hdu.offset, hdu.end - hdu.offset) for hdu in tables)
