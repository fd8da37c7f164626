"""The psf stage in the store: a Zarr group of models, and a table of the stars' and models' shapes.

Every model's arrays lie end to end in one Zarr array, so the file count depends neither on the number of CCDs
nor on the kind of model.
"""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpfpipe.errors import StoreError
from fpfpipe.stages.psf.fit import PsfFit
from fpfpipe.stages.psf.model import PsfModel
from fpfpipe.store.groups import ArraySource, read_rows, write_group
from fpfpipe.store.objects import Objects
from fpfpipe.store.records import MODELS, SHAPES, Record, VisitRecord
from fpfpipe.store.tables import Columns, write_table

# A star's columns that the table of shapes repeats, so that it can be plotted without a join.
_FROM_CENTROIDS = (
    "exposure",
    "ccd",
    "star_id",
    "x",
    "y",
    "ra",
    "dec",
    "flux",
    "snr",
    "reserved",
    "visit",
    "detector",
)


@dataclass(frozen=True)
class PsfPart:
    """One CCD's share of a draft."""

    exposure: str
    hdu: int
    packed: tuple[dict[str, Any], dict[str, NDArray[Any]]] | None
    shapes: Columns


def psf_part(exposure: str, hdu: int, fit: PsfFit, centroids: Columns) -> PsfPart:
    shapes = dict(vars(fit.shapes))
    rows = shapes.pop("row")
    shapes = {name: centroids[name][rows] for name in _FROM_CENTROIDS} | shapes
    return PsfPart(exposure, hdu, None if fit.model is None else fit.model.pack(), shapes)


def write_models(objects: Objects, folder: str, parts: Sequence[PsfPart]) -> None:
    index, pieces, length = {}, [], 0
    for part in parts:
        if part.packed is not None:
            description, arrays = part.packed
            shapes = [[name, list(array.shape)] for name, array in arrays.items()]
            index[f"{part.exposure}/{part.hdu}"] = {
                "description": description,
                "start": length,
                "arrays": shapes,
            }
            pieces += [array.ravel() for array in arrays.values()]
            length += sum(array.size for array in arrays.values())
    values = ArraySource({"value": length}, np.float64, pieces)
    write_group(objects, f"{folder}/{MODELS}", {"values": values}, {"models": index})
    write_table(objects, f"{folder}/{SHAPES}", [part.shapes for part in parts])


class StoredModels:
    """The models of one visit. Each is read when it is asked for."""

    def __init__(self, objects: Objects, record: Record | VisitRecord) -> None:
        self._objects, self._key = objects, record.key(MODELS)
        try:
            self._index = json.loads(objects.read(f"{self._key}/zarr.json"))["attributes"]["models"]
        except (FileNotFoundError, ValueError, KeyError) as error:
            raise StoreError(
                f"{objects}/{self._key}: is damaged, or was replaced after it was opened: {error!r}"
            ) from error

    def find(self, exposure: str, hdu: int) -> PsfModel | None:
        entry = self._index.get(f"{exposure}/{hdu}") or self._index.get(str(hdu))  # as format 1 has it
        if entry is None:
            return None
        ends = np.cumsum([math.prod(shape) for _, shape in entry["arrays"]])
        rows = slice(entry["start"], entry["start"] + int(ends[-1]))
        flat = np.split(read_rows(self._objects, f"{self._key}/values", rows), ends[:-1])
        arrays = {
            name: part.reshape(shape) for (name, shape), part in zip(entry["arrays"], flat, strict=True)
        }
        return PsfModel.unpack(entry["description"], arrays)


def read_model(objects: Objects, record: Record, hdu: int) -> PsfModel:
    model = StoredModels(objects, record).find(record.exposure, hdu)
    if model is None:
        raise StoreError(
            f"{objects}: CCD {hdu} of {record.exposure!r} has no PSF model: {_why_none(record, hdu)}"
        )
    return model


def _why_none(record: Record, hdu: int) -> str:
    causes = [failure.cause for failure in record.failures if failure.ccd == hdu]
    causes += [note for ccd in record.ccds if ccd.hdu == hdu for note in ccd.notes + ccd.psf_notes]
    return "; ".join(causes) or f"its CCDs are {', '.join(str(ccd.hdu) for ccd in record.ccds)}"
