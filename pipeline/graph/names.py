"""The names of exposures and visits.

An exposure's is its file's base name less the suffixes, and a visit's comes from the headers. Where another
has a claim to that, a hash is added. The store remembers each name, so it never changes with the inputs.
"""

import hashlib
import re

_HASH_DIGITS = 12  # a clash is unlikely even among a million files of one base name
_MAX_STEM_BYTES = 200  # leaves room for the hash and a suffix in a file system's 255
# What a file system, a URL or a glob would read as more than a letter, and bytes that are not text.
_UNSAFE = re.compile(r"[\x00-\x1f\x7f/\\:*?#\[\]\ud800-\udfff]")


def plain_name(text: str) -> str:
    name = _UNSAFE.sub("-", text).encode()[:_MAX_STEM_BYTES].decode(errors="ignore")
    # Parquet readers skip files whose names start with "." or "_".
    return name if name and name[0] not in "._" else f"x{name}"


def hashed_name(name: str, distinction: str) -> str:
    return f"{name}-{digest(distinction)}"


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:_HASH_DIGITS]
