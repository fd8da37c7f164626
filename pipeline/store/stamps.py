"""The stamps stage in the store: a Zarr group of stamps, and a table of every candidate."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.data.ccd import Box, PixelFlag
from fpfpipe.stages.data.sky import SkyFrames
from fpfpipe.stages.data.stamps import CcdStars, Rejection, Sources, Stamps
from fpfpipe.store.groups import ArraySource, read_rows, write_group
from fpfpipe.store.objects import Objects, new_token
from fpfpipe.store.records import SOURCES, STAMPS, Record, or_nan
from fpfpipe.store.root import visit_folder
from fpfpipe.store.tables import Columns, read_table, write_table

IDS_PER_CCD = 10**9  # star_id = ccd * IDS_PER_CCD + number, so that no CCD's ids depend on another's

# What stands where a stamp is padded to the size of larger ones.
_PADDING = {"image": 0.0, "mask": int(PixelFlag.OUTSIDE)}
_PIXEL_TYPES = {"image": "<f4", "mask": "u1"}
_MEASURED = ("x", "y", "flux", "snr", "fwhm", "sigma", "reserved")
_REJECTION_NAMES = np.array(
    ["", *(Rejection(code).name.lower() for code in range(1, len(Rejection)))], object
)


@dataclass(frozen=True)
class StampsPart:
    """One CCD's share of a draft. Its pixels wait in the store, not in a worker's memory."""

    key: str  # of the object that they wait in
    spans: dict[str, tuple[int, int]]  # where in it the image and the mask are
    stamp_size: int
    origins: Columns  # star_id, x0, y0
    sources: Columns


class PartWriter(contextlib.ExitStack):
    """Puts the stamps of one CCD after another into one object. They can be read when it is closed."""

    def __init__(self, objects: Objects, visit: str) -> None:
        super().__init__()
        self._objects, self._key = objects, f"{visit_folder(visit)}/{new_token()}.part"
        self._file: IO[bytes] | None = None

    def add(self, stamps: Stamps, sources: Columns) -> StampsPart:
        self._file = self._file or self.enter_context(self._objects.create(self._key))
        spans = {}
        for name, dtype in _PIXEL_TYPES.items():
            start = self._file.tell()
            self._file.write(
                np.ascontiguousarray(getattr(stamps, name), dtype).reshape(-1).view(np.uint8).data
            )
            spans[name] = start, self._file.tell()
        origins = {"star_id": sources["star_id"][: len(stamps.stars)], "x0": stamps.x0, "y0": stamps.y0}
        return StampsPart(self._key, spans, stamps.image.shape[-1], origins, sources)

    def delete(self) -> None:
        if self._file:
            self._objects.delete([self._key])


def identify(hdu: int, sources: Sources) -> Columns:
    """The columns by which tables are joined."""
    return {"ccd": np.full(len(sources), hdu, np.int32), "star_id": hdu * IDS_PER_CCD + sources.number}


def name_rejections(sources: Sources) -> NDArray[np.object_]:
    return _REJECTION_NAMES[sources.rejection]


def source_columns(exposure: str, stars: CcdStars, others: Sources) -> Columns:
    """A CCD's rows of the table of candidates: its stars, and then those that have no stamp."""
    first = _source_columns(stars.hdu, stars.stamps.stars, stars.frames, stars.catalog_id, has_stamp=True)
    rest = _source_columns(stars.hdu, others, SkyFrames.unknown(len(others)), "", has_stamp=False)
    return of_exposure(exposure, {name: np.concatenate([first[name], rest[name]]) for name in first})


def of_exposure(exposure: str, columns: Columns) -> Columns:
    """Rows of the table of candidates, with the column that format 1 lacks."""
    return columns | {"exposure": np.full(len(columns["ccd"]), exposure, object)}


def _source_columns(
    hdu: int, sources: Sources, frames: SkyFrames, catalog_id: Any, has_stamp: bool
) -> Columns:
    return {
        **identify(hdu, sources),
        **{name: getattr(sources, name) for name in _MEASURED},
        "rejection": name_rejections(sources),
        "has_stamp": np.full(len(sources), has_stamp),
        "catalog_id": np.full(len(sources), catalog_id, object),
        **vars(frames),
    }


def write_stamps(objects: Objects, folder: str, visit: str, parts: Sequence[StampsPart]) -> None:
    """Join the CCDs' parts. This is the one writer of the visit's shards."""
    size = max(part.stamp_size for part in parts)
    stars = {"star": sum(len(part.origins["star_id"]) for part in parts)}
    cube = {**stars, "y": size, "x": size}
    coordinates = {"coordinates": "star_id x0 y0"}

    def pieces(name: str) -> Iterator[NDArray[Any]]:
        for part in parts:
            piece = _read_part(objects, part, name) if name in _PADDING else part.origins[name]
            yield _pad(name, piece, part.stamp_size, size)

    bits = {"flag_masks": [int(flag) for flag in PixelFlag], "flag_meanings": " ".join(PixelFlag.__members__)}
    arrays = {
        "image": ArraySource(cube, np.float32, pieces("image"), coordinates),
        "mask": ArraySource(cube, np.uint8, pieces("mask"), coordinates | bits),
        "star_id": ArraySource(stars, np.int64, pieces("star_id")),
        "x0": ArraySource(stars, np.int32, pieces("x0")),
        "y0": ArraySource(stars, np.int32, pieces("y0")),
    }
    write_group(objects, f"{folder}/{STAMPS}", arrays, {"visit": visit})
    write_table(objects, f"{folder}/{SOURCES}", [part.sources for part in parts])


def _read_part(objects: Objects, part: StampsPart, name: str) -> NDArray[Any]:
    start, end = part.spans[name]
    data = objects.read(part.key, start, end) if end > start else b""
    shape = (len(part.origins["star_id"]), part.stamp_size, part.stamp_size)
    return np.frombuffer(data, _PIXEL_TYPES[name]).reshape(shape)


def _pad(name: str, values: NDArray[Any], size: int, to: int) -> NDArray[Any]:
    """One of the group's arrays, as it is when the stamps are grown about pixel size // 2."""
    before = to // 2 - size // 2
    if name in _PADDING and to > size:
        margins = (before, to - size - before)
        return np.pad(values, ((0, 0), margins, margins), constant_values=_PADDING[name])
    return values - before if name in ("x0", "y0") else values


def read_padded(objects: Objects, name: str, group: str, size: int, rows: slice, to: int) -> NDArray[Any]:
    """Read rows of one of the group's arrays, with its stamps grown from `size`."""
    return _pad(name, read_rows(objects, f"{group}/{name}", rows), size, to)


def read_stars(objects: Objects, record: Record, hdu: int) -> CcdStars:
    """Give back, to the bit, what the extract stage made of a CCD, but for its WCS."""
    index = [ccd.hdu for ccd in record.ccds].index(hdu)
    ccd, start = record.ccds[index], record.first_star + sum(other.n_stars for other in record.ccds[:index])
    image, mask, x0, y0 = (
        read_rows(objects, f"{record.key(STAMPS)}/{name}", slice(start, start + ccd.n_stars))
        for name in ("image", "mask", "x0", "y0")
    )
    before = record.stamp_size // 2 - ccd.stamp_size // 2
    own = slice(before, before + ccd.stamp_size)
    table = {
        name: rows[: ccd.n_stars] for name, rows in read_table(objects, record, SOURCES, ccd.hdu).items()
    }
    stars = Sources(
        number=table["star_id"] % IDS_PER_CCD,
        rejection=np.array([Rejection[name.upper() or "NONE"] for name in table["rejection"]], np.uint8),
        **{name: table[name] for name in _MEASURED},
    )
    image, mask = (np.ascontiguousarray(cube[:, own, own]) for cube in (image, mask))
    stamps = Stamps(stars, image, mask, x0 + before, y0 + before, Box(*ccd.bounds), or_nan(ccd.gain))
    frames = SkyFrames(*(table[field.name] for field in dataclasses.fields(SkyFrames)))
    return CcdStars(ccd.hdu, stamps, frames, table["catalog_id"])
