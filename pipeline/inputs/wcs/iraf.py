"""IRAF's TNX and ZPX: TAN and ZPN, after a polynomial correction that is written as text in WAT cards.

wcslib fails where a card ends in a space, and loses terms of some surfaces, so it gets only the projection.
"""

import math
import re

import numpy as np
from numpy.polynomial import Chebyshev, Legendre, Polynomial

from fpfpipe.inputs.fits.header import CARD
from fpfpipe.inputs.wcs.solution import Solution
from fpfpipe.inputs.wcs.tangent import Floats, Tangent, Terms, Transform, linear_matrix, required
from fpfpipe.inputs.wcs.wcslib import read_projection

_WAT_CARD = re.compile(r"WAT([12])_(\d+) *= *'([^']*)")
_WAT_WIDTH = 68
_ATTRIBUTE = re.compile(r'(\w+)\s*=\s*(?:"([^"]*)"|(\S+))')
_BASES = {1: Chebyshev, 2: Legendre, 3: Polynomial}
_ORDERS = range(1, 21)  # far beyond real use


def read_iraf(solution: Solution) -> Transform:
    """From 0-based pixels to degrees in the header's own frame."""
    header, attributes = solution.header, _attributes(solution.cards)
    if not attributes:
        raise ValueError(f"it is {header.text('CTYPE1')[5:]}, and has no WAT cards")
    is_swapped = header.text("CTYPE1").startswith("DEC") or header.text("CTYPE1")[1:4] == "LAT"
    lng, lat = (2, 1) if is_swapped else (1, 2)
    east = ((1.0, 1, 0, 0), *_correction(attributes, "lngcor"))
    north = ((1.0, 1, 0, 0), *((c, j, i, 0) for c, i, j, _ in _correction(attributes, "latcor")))
    tangent = Tangent(
        crpix=(required(header, "CRPIX1") - 1, required(header, "CRPIX2") - 1),
        crval=(required(header, f"CRVAL{lng}"), required(header, f"CRVAL{lat}")),
        matrix=linear_matrix(header)[[lng - 1, lat - 1]],
        sip=None,
        tpv=(east, north),
    )
    pole = _numbers(attributes, "longpole")[0] if "longpole" in attributes else header.number("LONPOLE", 180)
    if header.text("CTYPE1")[5:] == "TNX" and pole == 180:
        return tangent

    code = "TAN" if header.text("CTYPE1")[5:] == "TNX" else "ZPN"
    cards = {
        "CTYPE1": f"'RA---{code}'",
        "CTYPE2": f"'DEC--{code}'",
        "CRPIX1": 1,
        "CRPIX2": 1,
        "LONPOLE": pole,
    }
    cards |= {"CRVAL1": tangent.crval[0], "CRVAL2": tangent.crval[1]}
    if code == "ZPN":
        radial = [key for key in attributes if re.fullmatch(r"projp\d\d?", key)]
        cards |= {f"PV2_{int(key[5:])}": _numbers(attributes, key)[0] for key in radial}
    text = "".join(f"{key:<8}= {value}".upper().ljust(CARD) for key, value in cards.items())
    from_plane = read_projection(Solution(text))
    return lambda x, y: from_plane(*tangent.plane(x, y))


def _attributes(cards: str) -> dict[str, str]:
    """Those of both axes. IRAF cuts their text at a card's full width, so a space at its end counts."""
    found = filter(None, (_WAT_CARD.match(cards[at : at + CARD]) for at in range(0, len(cards), CARD)))
    parts = sorted((card[1], int(card[2]), card[3].ljust(_WAT_WIDTH)) for card in found)
    texts = ("".join(part for axis, _, part in parts if axis == wanted) for wanted in "12")
    return {
        name.lower(): quoted or plain for text in texts for name, quoted, plain in _ATTRIBUTE.findall(text)
    }


def _numbers(attributes: dict[str, str], name: str) -> list[float]:
    try:
        numbers = [float(word) for word in attributes[name].upper().replace("D", "E").split()]
    except ValueError:
        numbers = []
    if not (numbers and all(map(math.isfinite, numbers))):
        raise ValueError(f"{name} in its WAT cards is cut short, or holds what is not a number")
    return numbers


def _correction(attributes: dict[str, str], name: str) -> Terms:
    """In plain powers. Its text has the basis, two orders, the cross terms, two ranges, and coefficients."""
    if not attributes.get(name, "").strip():
        return ()
    numbers = _numbers(attributes, name)
    kind, x_order, y_order, cross = [*map(int, numbers), 0, 0, 0][:4]
    if not (kind in _BASES and cross in (0, 1, 2) and x_order in _ORDERS and y_order in _ORDERS):
        raise ValueError(f"{name} in its WAT cards is no surface that IRAF knows")
    m, n = np.meshgrid(range(x_order), range(y_order))
    is_used = (m * n == 0, m >= 0, m + n < max(x_order, y_order))[cross]  # no cross terms, all, or half
    if len(numbers) != 8 + is_used.sum():
        raise ValueError(f"{name} in its WAT cards has {len(numbers)} numbers, not {8 + is_used.sum()}")
    coefficients = np.zeros(is_used.shape)
    coefficients[is_used] = numbers[8:]
    plain = _in_powers(kind, y_order, numbers[6:8]).T @ coefficients @ _in_powers(kind, x_order, numbers[4:6])
    return tuple((float(value), i, j, 0) for (j, i), value in np.ndenumerate(plain) if value)


def _in_powers(kind: int, order: int, span: list[float]) -> Floats:
    """Row k is the k-th function of the basis, which for plain powers is not scaled to the span."""
    rows = np.eye(order)
    for k in range(order if _BASES[kind] is not Polynomial else 0):
        if span[0] == span[1]:
            raise ValueError("a surface in its WAT cards has an empty range")
        rows[k, : k + 1] = _BASES[kind].basis(k, span).convert(kind=Polynomial).coef
    return rows
