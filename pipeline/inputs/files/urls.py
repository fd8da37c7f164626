"""Paths that may be URLs, and how to speak of them without giving away a credential."""

import hashlib
import os
import re
from typing import Any
from urllib.parse import parse_qsl, unquote

_SCHEME = r"[A-Za-z][A-Za-z0-9+.-]{1,30}://"
# A secret key may hold "/" and "@". Digits and a "/" after the colon are a port, not a password.
_USER = re.compile(rf"({_SCHEME})(?:[^/\s:@]*:(?!\d+/)[^\s@?]*@)?(?:[^/\s?]*@)?")
# Elsewhere than on the web, a "?" with no "=" after it is a wildcard.
_QUERY = re.compile(
    rf"((?i:https?://)[^\s?]*|{_SCHEME}[^\s?]*(?=\S*=))\?[^\s\"'<>]*?(?=[:,;.)\]]?(?:[\s\"'<>]|$))"
)
# Query parameters that sign a request (S3, Google Cloud, Azure, CloudFront) and change from day to day.
_SIGNING = re.compile(
    r"x-(amz|goog)-.*|sig(nature)?|.*token|expires|policy|key-pair-id|awsaccesskeyid|googleaccessid|api_?key"
    r"|s[eiprstv]|s(rt|pr|ip|k[estv]|k[ot]id)",
    re.I,
)
_EXTRAS = {"s3": "s3", "http": "http", "https": "http"}


def is_url(path: str) -> bool:
    return "://" in path and re.match(_SCHEME, path) is not None


def is_web(path: str) -> bool:
    return path.lower().startswith(("http://", "https://"))


def redact(text: str) -> str:
    """The text with the user, password and query string taken out of every URL in it."""
    if "://" not in text:
        return text
    if is_web(text) and not re.search(r"\s", text.partition("?")[2]):
        text = text.partition("?")[0]  # a lone URL, whose path may hold spaces
    return _QUERY.sub(r"\1", _USER.sub(r"\1", text))


def identity(path: str) -> str:
    """What tells a file from all others, is safe to store, and stays the same when a URL is signed anew."""
    if "://" not in path:
        return path
    query = path.partition("?")[2] if is_web(path) else ""
    naming = sorted(pair for pair in parse_qsl(query, True) if not _SIGNING.fullmatch(pair[0]))
    return redact(path) + (f"#{hashlib.sha256(repr(naming).encode()).hexdigest()[:12]}" if naming else "")


def locate(path: str) -> str:
    """An absolute path, or a URL if the file is not on this machine."""
    if path.lower().startswith("file://"):
        path = path[len("file://") :].removeprefix("localhost")
        path = path if os.path.exists(path) else unquote(path)
    return path if is_url(path) else os.path.abspath(os.path.expanduser(path))


def split(path: str) -> tuple[str, str]:
    """The folder and the name of a file, without a query string."""
    folder, slash, name = path.rpartition("/")
    if not is_url(path):
        return folder.rstrip("/") or folder + slash, name
    if not is_web(path):
        return folder, name
    folder, _, name = path.partition("?")[0].rpartition("/")
    return folder, unquote(redact(f"{folder}/{name}").rpartition("/")[2])


def filesystem(url: str) -> Any:
    """The fsspec file system of a URL. Its listings are not cached, since a worker outlives them."""
    import fsspec

    scheme = url.partition("://")[0].lower()
    if scheme == "s3" and _USER.sub(r"\1", url) != url:
        raise OSError("S3 credentials belong in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, not in the URL")
    # A signed query must reach the server as it was signed, not quoted a second time.
    is_signed = is_web(url) and "?" in url and url.isascii() and " " not in url
    options: dict[str, Any] = {"encoded": True} if is_signed else {}
    try:
        if is_web(url):
            from fpfpipe.inputs.files.web import open_session

            options["get_client"] = open_session
        return fsspec.core.url_to_fs(url, use_listings_cache=False, **options)[0]
    except ImportError as error:
        if scheme not in _EXTRAS:
            raise
        raise OSError(f"{scheme}:// needs fpfpipe's {_EXTRAS[scheme]!r} extra to be installed") from error


def cause(error: BaseException) -> str:
    """Why a file could not be reached, in a few words that hold no credential."""
    if isinstance(error, FileNotFoundError):
        # fsspec reports a refused connection and every HTTP status as a missing file.
        behind = error.__cause__
        if behind is None or (getattr(behind, "status", 404) == 404 and not isinstance(behind, OSError)):
            return "no such file"
        error = behind
    if isinstance(status := getattr(error, "status", None), int):
        return f"the server answered {status} {getattr(error, 'message', '')}".rstrip()
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return redact(text[0].lower() + text[1:] if text[1:2].islower() else text)
