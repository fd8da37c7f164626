"""Telling whether an input file has changed, without reading it whole."""

import os
import zlib

from fpfpipe.inputs.files.urls import filesystem, identity, is_url, split
from fpfpipe.inputs.finding.listing import ExposureFiles

MISSING = "missing"

_SAMPLE_BYTES = 8192
# What object stores and web servers call the mark of an object's version.
_VERSION_KEYS = ("ETag", "etag", "generation", "LastModified", "Last-Modified", "mtime")


def fingerprint(path: str) -> str:
    """`content@time`. A file that was moved or copied keeps the first part."""
    try:
        return _of_url(path) if is_url(path) else _of_file(path)
    except Exception:  # of any file system's kind; the task that opens the file reports the cause
        return MISSING


def content_of(fingerprinted: str) -> str:
    return fingerprinted.partition("@")[0]


def fingerprint_files(files: ExposureFiles) -> dict[str, str]:
    """Of the image, and of each file beside it by its name."""
    beside = (*files.sides, files.head) if files.head else files.sides
    return {"image": fingerprint(files.image), **{split(path)[1]: fingerprint(path) for path in beside}}


def _of_file(path: str) -> str:
    if not os.path.isfile(path):  # opening a pipe would block
        return MISSING
    with open(path, "rb", buffering=0) as file:
        status = os.fstat(file.fileno())
        checksum = 0  # catches a replacement that kept the length and the time, as `cp -p` can
        for offset in (0, status.st_size // 2, max(0, status.st_size - _SAMPLE_BYTES)):
            file.seek(offset)
            checksum = zlib.crc32(file.read(_SAMPLE_BYTES), checksum)
    return f"{status.st_size}:{checksum:08x}@{status.st_mtime_ns}"


def _of_url(url: str) -> str:
    info = filesystem(url).info(url)
    version = next((info[key] for key in _VERSION_KEYS if key in info), None)
    # Where the server marks no version, the length alone must not make two files look alike.
    return f"{info['size']}:{version or zlib.crc32(identity(url).encode())}@"
