"""FITS headers, read leniently: a card that breaks the standard costs nothing but its own value."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

CARD = 80
_COMMENTARY = {"COMMENT ", "HISTORY ", "CONTINUE", " " * 8}
_STRING = re.compile(r"""\s*(?:'((?:[^']|'')*)|"([^"]*))""")
# Cards that describe an HDU's own array or name, and so never pass from the primary header to an extension.
_NOT_INHERITED = ("BITPIX", "NAXIS", "BSCALE", "BZERO", "BLANK", "EXTNAME", "EXTVER", "EXTTYPE")


class Header(Mapping[str, Any]):
    """Values by keyword in upper case, without HIERARCH. Of repeated cards the first counts.

    A value is parsed when it is asked for: headers hold hundreds of cards, of which a few dozen matter.
    """

    def __init__(self, fields: dict[str, str], source: str = "") -> None:
        self._fields = fields
        self.source = source  # the cards as they were written; "" if they come from two headers

    @classmethod
    def parse(cls, text: str) -> "Header":
        fields: dict[str, str] = {}
        for start in range(0, len(text), CARD):
            card = text[start : start + CARD]
            if card[:8] not in _COMMENTARY:
                key, equals, field = card.partition("=")
                if equals:
                    fields.setdefault(key.upper().removeprefix("HIERARCH ").strip(), field)
        return cls(fields, text)

    def __getitem__(self, key: str) -> Any:
        field = self._fields[key].replace("\0", " ")
        if string := _STRING.match(field):
            return (string[1] or string[2] or "").replace("''", "'").strip()
        word = field.partition("/")[0].strip()
        if word in ("T", "F"):
            return word == "T"
        try:
            return int(word)
        except ValueError:
            return word if math.isnan(number := _to_float(word)) else number

    def __contains__(self, key: object) -> bool:
        return key in self._fields

    def __iter__(self) -> Iterator[str]:
        return iter(self._fields)

    def __len__(self) -> int:
        return len(self._fields)

    def number(self, key: str, default: float = math.nan) -> float:
        """The value as a float, even if it is quoted; `default` without the card, NaN for any other value."""
        return _to_float(str(self[key])) if key in self else default

    def comment(self, key: str) -> str:
        """What follows the last slash of a card, or "" without the card."""
        _, slash, comment = self._fields.get(key, "").rpartition("/")
        return comment.strip() if slash else ""

    def text(self, key: str) -> str:
        """The value in upper case, or "" without the card."""
        return str(self.get(key, "")).upper()

    def inheriting(self, primary: "Header", only: tuple[str, ...] | None = None) -> "Header":
        """This header, with the primary's cards (or `only` some of them) where it has none of its own."""
        keys = [key for key in only or primary if key in primary and not key.startswith(_NOT_INHERITED)]
        return Header({key: primary._fields[key] for key in keys} | self._fields)


def _to_float(word: str) -> float:
    try:
        number = float(word.upper().replace("D", "E").replace(",", "."))
    except ValueError:
        return math.nan
    return number if math.isfinite(number) else math.nan
