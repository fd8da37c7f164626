"""The files of a Parquet data set, and the HEALPix pixels that those of a HATS catalogue cover."""

import csv
import os
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpfpipe.errors import UsageError
from fpfpipe.inputs.catalogs.sky import Cone
from fpfpipe.inputs.files.text import decode
from fpfpipe.inputs.files.urls import filesystem, is_url, is_web, redact

_PIXEL = re.compile(r"(?:^|/)Norder=(\d+)/(?:Dir=\d+/)?Npix=(\d+)[./]")
_SUFFIXES = (".parquet", ".parq", ".pq")
_PROPERTIES = ("hats.properties", "properties")
_PIXEL_RADIUS = np.degrees(1.07)  # over nside: no corner of a HEALPix pixel is further from its centre
_FINER = 3  # orders below a partition's, at which its outline is followed


@dataclass(frozen=True)
class Partitions:
    paths: list[str]  # one that ends in "/" is a folder of files
    pixels: NDArray[np.int64] | None = None  # (n, 2): the order and the nested index of each
    radec: tuple[str, str] | None = None  # the columns by which a HATS catalogue is partitioned

    def near(self, cone: Cone) -> list[str]:
        """The paths that may hold rows in the cone."""
        if self.pixels is None:
            return self.paths
        order, index = self.pixels.T
        close = np.flatnonzero(_reaches(cone, order, index))
        children = index[close, None] * 4**_FINER + np.arange(4**_FINER)
        touched = _reaches(cone, order[close, None] + _FINER, children).any(axis=1)
        return [self.paths[row] for row in close[touched]]


def _reaches(cone: Cone, order: NDArray[np.int64], index: NDArray[np.int64]) -> NDArray[np.bool_]:
    from astropy_healpix import healpix_to_lonlat

    if not index.size:
        return np.zeros(index.shape, bool)
    ra, dec = healpix_to_lonlat(index, 2**order, order="nested")
    return cone.distance(ra.deg, dec.deg) <= cone.radius + _PIXEL_RADIUS / 2**order


def system_of(path: str) -> Any:
    return filesystem(path if is_url(path) else "file://")


def is_folder(path: str) -> bool:
    """A web server lists nothing, so there only a HATS catalogue is a folder."""
    if not is_url(path):
        return os.path.isdir(path)
    if not is_web(path):
        return bool(filesystem(path).isdir(path))
    if "?" in path or os.path.splitext(path.rstrip("/"))[1][1:].isalpha():
        return False
    try:
        return bool(_properties(_primary(path), *_PROPERTIES))
    except Exception:  # of any server's kind; reading it as a file reports the cause
        return False


def find_partitions(folder: str) -> Partitions:
    folder = _primary(folder)
    about = _properties(folder, *_PROPERTIES)
    ra, dec = about.get("hats_col_ra"), about.get("hats_col_dec")
    radec = None if ra is None or dec is None else (ra, dec)
    # A margin's rows lie outside the pixels that its files are named after.
    is_tiled = about.get("dataproduct_type") != "margin"
    if about and (listing := _text(f"{folder}/partition_info.csv")):
        rows = [(int(row["Norder"]), int(row["Npix"])) for row in csv.DictReader(listing.splitlines())]
        suffix = about.get("hats_npix_suffix", ".parquet")
        paths = [f"{folder}/dataset/Norder={k}/Dir={n // 10_000 * 10_000}/Npix={n}{suffix}" for k, n in rows]
    else:
        paths = list(list_files(f"{folder}/dataset" if about else folder))
    if not paths:
        raise UsageError(f"{redact(folder)}: a folder without Parquet files; name a table or a data set")
    named = [_PIXEL.search(path) for path in paths]
    pixels = [(int(found[1]), int(found[2])) for found in named if found]
    return Partitions(paths, np.array(pixels) if is_tiled and all(named) else None, radec)


def list_files(folder: str) -> dict[str, dict[str, Any]]:
    """The Parquet files at any depth, with what the file system says of each. Hidden ones are passed over."""
    system, folder = system_of(folder), folder.rstrip("/")
    start = len(system._strip_protocol(folder).rstrip("/"))
    if is_url(folder):
        found = system.find(folder, detail=True)
    else:  # fsspec follows no links, of which a data set that spans disks is made
        walk = os.walk(folder, followlinks=True)
        found = {f"{parent}/{name}": {} for parent, _, names in walk for name in names}
    inside = {path[start:]: about for path, about in found.items() if not re.search(r"/[._]", path[start:])}
    chosen = [name for name in inside if name.lower().endswith(_SUFFIXES)]
    # Hive, Trino and Athena give their files no suffix.
    chosen = chosen or [name for name in inside if re.search(r"/\d[^/.]*_[^/.]+$", name)]
    return {folder + name: inside[name] for name in sorted(chosen, key=_by_number)}


def _by_number(name: str) -> str:
    """Puts part.2 before part.10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


def _primary(folder: str) -> str:
    """The main catalogue of a HATS collection, whose margins and indexes repeat its rows."""
    folder = folder.rstrip("/")
    name = _properties(folder, "collection.properties").get("hats_primary_table_url")
    return folder if name is None else f"{folder}/{name.rstrip('/').rpartition('/')[2]}"


def _properties(folder: str, *names: str) -> dict[str, str]:
    text = next(filter(None, (_text(f"{folder}/{name}") for name in names)), "")
    found = dict(re.findall(r"(?m)^ *(\w+) *[=:] *(.*?) *$", re.sub(r"\\(.)", r"\1", text)))
    return found if "obs_collection" in found else {}


def _text(path: str) -> str:
    try:
        return decode(system_of(path).cat_file(path), redact(path))
    except (FileNotFoundError, IsADirectoryError):
        return ""
