"""The conventions in `cameras.toml`, with the user's own laid over them."""

import functools
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from fpfpipe.inputs.settings import WEIGHT_KINDS, InputSettings


class SideRule(NamedTuple):
    """A side file's name is its image's, with `image` replaced by `tag`. An empty `image` is the end."""

    image: str
    tag: str
    kind: str  # "mask", one of WEIGHT_KINDS, or "other"
    certain: bool  # no image is named like this

    def side_stem(self, image_stem: str) -> str | None:
        return _swap(image_stem, self.image, self.tag)

    def image_stem(self, side_stem: str) -> str | None:
        return _swap(side_stem, self.tag, self.image, at_end=not self.image)


def _swap(stem: str, old: str, new: str, at_end: bool = False) -> str | None:
    if not old:
        return stem + new
    head, found, tail = stem.rpartition(old)
    is_whole_word = not (old[-1].isalpha() and tail[:1].isalpha())
    return head + new + tail if found and is_whole_word and not (at_end and tail) else None


@functools.cache
def _known() -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_name("cameras.toml").read_text(encoding="utf-8"))


def applies(entry: Mapping[str, Any], cards: Mapping[str, Any], **extra: Any) -> bool:
    """Whether all the cards of one of an entry's `when` tables match, and none of its `unless` tables."""

    def matches(key: str, pattern: str) -> bool:
        value = extra.get(key, cards.get(key))
        return value is not None and re.match(pattern, str(value), re.I) is not None

    def any_of(tables: list[dict[str, str]]) -> bool:
        return any(all(matches(*card) for card in table.items()) for table in tables)

    return any_of(entry["when"]) and not any_of(entry.get("unless", []))


def visit_rules() -> list[dict[str, Any]]:
    return _known()["visit"]


def side_rules(settings: InputSettings) -> list[SideRule]:
    """The rules for stems in lower case, those that take precedence first."""
    own = {"mask": settings.mask_tag, settings.weight_kind or "inverse_variance": settings.weight_tag}
    image = (settings.image_tag or "").lower()
    rules = [SideRule(image, tag.lower(), kind, False) for kind, tag in own.items() if tag]
    for family in _known()["side_files"]:
        for kind in ("mask", *WEIGHT_KINDS, "other"):
            certain = family.get("certain", False)
            rules += [SideRule(family["image"], tag, kind, certain) for tag in family.get(kind, ())]
    return rules


def read_hdu_name(name: str) -> tuple[str | None, str]:
    """What an HDU of this name holds, and the rest of the name: "CCD3.ERR" gives ("sigma", "CCD3")."""
    words = re.findall(r"D2IMARR|[A-Z]+|\d+", name.upper().replace("COMPRESSED_IMAGE", ""))
    for kind, known in _known()["hdu_words"].items():
        if set(words) & set(known):
            return kind, "".join(w for w in words if w not in known + _known()["hdu_words"]["image"])
    return None, "".join(words)


def conventions(
    file: str, cards: Mapping[str, Any], mask: Mapping[str, Any], settings: InputSettings
) -> InputSettings:
    """The settings, with what they leave unset filled in from a CCD's file name, header and mask header."""
    found: dict[str, Any] = {}
    for camera in _known()["camera"]:
        if applies(camera, cards, FILE=file, MASK=mask.get("EXTNAME")):
            found |= {key: value for key, value in camera.items() if key not in ("name", "when", "source")}

    for family in _known()["named_bits"]:
        prefix = family["prefix"]
        numbers = {key.removeprefix(prefix): mask[key] for key in mask if key.startswith(prefix)}
        if bits := {name: 1 << bit for name, bit in numbers.items() if type(bit) is int and 0 <= bit < 63}:
            found["mask_kind"] = "bits"
            for key in ("mask_bad", "mask_saturated", "mask_cosmic_ray"):
                found[key] = [bits[name] for name in family[key] if name in bits]

    return InputSettings(**found | {key: value for key, value in vars(settings).items() if value is not None})
