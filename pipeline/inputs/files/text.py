"""Text files as people save them: any Unicode encoding, any line ending, and TOML with slips in it."""

import codecs
import re
import tomllib
from typing import Any

from fpfpipe.errors import UsageError
from fpfpipe.inputs.files.urls import cause, filesystem, is_url, locate, redact

# UTF-32 comes first, since its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_TYPOGRAPHY = str.maketrans("“”„‘’−\u00a0\u202f\u3000", '"""\'\'-   ', "\u200b\ufeff")


def read_bytes(path: str) -> bytes:
    """The whole of a file or URL."""
    where = locate(path)
    try:
        if is_url(where):
            return bytes(filesystem(where).cat_file(where))
        with open(where, "rb") as file:
            return file.read()
    except Exception as error:  # each file system has errors of its own
        raise UsageError(f"{redact(path)}: {cause(error)}") from None


def read_text(path: str) -> str:
    """The text of a file or URL, as `decode` gives it."""
    return decode(read_bytes(path), redact(path))


def decode(data: bytes, name: str, encoding: str | None = None) -> str:
    """Text whose lines end in "\\n".

    Nothing tells which code page a file is in, so without `encoding` the bytes that are not UTF-8 stay as
    surrogates. They do no harm in a comment; check the values that you use with `is_decoded`.
    """
    marked = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_encoding(data[:4096])
    try:
        text = data.decode(encoding, "surrogateescape")
    except LookupError:
        raise UsageError(f"{name}: there is no encoding called {encoding!r}") from None
    except UnicodeError as error:
        raise UsageError(f"{name}: not a text file, or a damaged one ({error})") from None
    text = text.lstrip("\ufeff").rstrip("\x1a\0")  # DOS ends a file with Ctrl-Z
    if "\0" in text:
        raise UsageError(f"{name}: not a text file")
    return re.sub(r"\r+\n|\r", "\n", text)


def is_decoded(text: str) -> bool:
    """Whether the text is free of bytes from an unknown code page."""
    return re.search("[\udc80-\udcff]", text) is None


def _unmarked_encoding(head: bytes) -> str:
    # In UTF-16, every ASCII character has a zero for its high byte.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def read_toml(path: str) -> dict[str, Any]:
    """A TOML file, with the names of its tables and of their own keys in lower case.

    A line that TOML refuses is repaired if it can mean one thing only: a title, a decimal comma, curly
    quotes, `True`. Tables within tables keep the case of their keys, which may be names in another program.
    """
    name = redact(path)
    lines = read_text(path).split("\n")
    while True:
        try:
            return _tidy(tomllib.loads("\n".join(lines) + "\n"), name, levels=2)
        except tomllib.TOMLDecodeError as error:
            reason, _, place = str(error).rpartition(" (at ")
            found = re.match(r"line (\d+)", place)
            if found is None:
                raise UsageError(f"{name}: not valid TOML: {reason.lower()} at the end of the file") from None
            row = int(found[1]) - 1
            repaired = _repair(lines[row], is_first=not any(map(_is_statement, lines[:row])))
            if repaired == lines[row]:
                raise UsageError(f"{name}, line {row + 1}: {_explain(lines[row], reason)}") from None
            lines[row] = repaired


def _is_statement(line: str) -> bool:
    return bool(line.strip()) and not line.lstrip().startswith("#")


def _repair(line: str, is_first: bool) -> str:
    # "key: value" with a one-word value is a setting in another syntax, not a title.
    is_title = is_first and not re.search(r"=|^\s*[\[{#]|^\s*\w+:\s*\S*\s*$", line)
    if is_title or line.startswith("```"):  # the fence of an example, copied with it
        return f"# {line}"
    line = line.translate(_TYPOGRAPHY)
    line = re.sub(r"(?i)(=\s*)(true|false)(?=\s*(#|$))", lambda found: found[0].lower(), line)
    # 1,000 is left alone: it is one to some and a thousand to others.
    return re.sub(r"(=\s*[+-]?(?:0(?=,)|\d+(?!,\d{3}\b))),(\d+(?:[eE][+-]?\d+)?\s*(#|$))", r"\1.\2", line)


def _explain(line: str, reason: str) -> str:
    """Why a line is not TOML. Its value is quoted only if it is a number, since it may be a secret."""
    key, equals, value = (part.strip() for part in line.partition("="))
    if not equals:
        return f"not valid TOML ({reason.lower()}): write [table] or key = value"
    if number := re.match(r"[+-]?\d+,\d+", value):
        return f"{key} = {number[0]} is ambiguous: write a decimal point, and no thousands separator"
    if value.startswith('"') and "\\" in value:
        return f"the value of {key} has a backslash: put it in single quotes"
    if value[:1].isalpha() and reason == "Invalid value":
        return f"the value of {key} is text: put it in quotes"
    return f"not valid TOML at {key}: {reason.lower()}"


def _tidy(table: dict[str, Any], name: str, levels: int) -> dict[str, Any]:
    tidy = {}
    for spelled, value in table.items():
        key = spelled.lower() if levels > 0 else spelled
        if key in tidy:
            raise UsageError(f"{name}: {key} is set twice")
        if isinstance(value, dict):
            value = _tidy(value, name, levels - 1)
        elif not all(is_decoded(str(item)) for item in (value if isinstance(value, list) else [value])):
            raise UsageError(f"{name}: the value of {key} is in an unknown encoding: save the file as UTF-8")
        tidy[key] = value
    return tidy
