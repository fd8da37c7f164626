"""FITS files written one HDU at a time, so that only one CCD is in memory."""

import io
import string
from collections.abc import Mapping
from typing import IO, Any
from urllib.parse import quote

from astropy.io import fits

from fpfpipe.export.files import SIGNATURE
from fpfpipe.inputs.fits.hdus import BLOCK
from fpfpipe.store.records import CcdRecord, Record

Cards = Mapping[str, tuple[Any, str]]  # the value and the comment of each keyword

_PLAIN = string.punctuation.replace("%", "") + " "


def fits_text(text: str) -> str:
    """FITS holds printable ASCII only, so all else is percent-encoded, as in a URL."""
    return quote(text, safe=_PLAIN, errors="surrogateescape")


def header(cards: Cards) -> fits.Header:
    return fits.Header([(keyword, *card) for keyword, card in cards.items()])


def write_primary(file: IO[bytes], record: Record) -> None:
    cards = {
        "CREATOR": (SIGNATURE, ""),
        "LONGSTRN": ("OGIP 1.0", "long strings go on in CONTINUE cards"),
        "EXP_NAME": (fits_text(record.exposure), ""),
        "EXP_FILE": (fits_text(record.source), ""),
    }
    file.write(fits.PrimaryHDU(header=header(cards)).header.tostring().encode())


def write_extension(file: IO[bytes], hdu: fits.BinTableHDU | fits.ImageHDU) -> None:
    buffer = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(buffer)
    file.write(buffer.getbuffer()[BLOCK:])  # an empty primary HDU is one block


def ccd_cards(hdu: int, number: int) -> Cards:
    """Several extensions share a name, so each needs a version: its number in the file, from 1."""
    return {"EXTVER": (number, ""), "CCD": (hdu, "index of this CCD's HDU in the image")}


def every_ccd(record: Record) -> dict[int, CcdRecord | None]:
    """The CCDs by HDU, with None for one that failed: PSFEx's files pair with the image by order."""
    ccds: dict[int, CcdRecord | None] = {each.ccd: None for each in record.failures if each.ccd is not None}
    return dict(sorted((ccds | {ccd.hdu: ccd for ccd in record.ccds}).items()))
