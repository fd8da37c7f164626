"""One part of the table of shapes: the PSF's moments on the sky, for each object on each CCD."""

import enum
import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from fpfpipe.draw.ccds import Overlap, VisitCcds
from fpfpipe.draw.cells import Positions
from fpfpipe.draw.footprints import reopen
from fpfpipe.draw.sorting import Span, read_tile
from fpfpipe.draw.work import Part, Problem, Work, Written
from fpfpipe.graph.work import describe_error
from fpfpipe.stages.numerics.arrays import Doubles
from fpfpipe.store.objects import SCRATCH, new_token

MOMENTS = ("psf_t", "psf_e1", "psf_e2", "psf_t4", "psf_e41", "psf_e42")
NOTE = "fpfpipe"  # the key, in a part's footer, of its visits' versions and its count of flagged rows

_GROUP_ROWS = 2**16  # of a row group
_AT_ONCE = 2**13  # positions whose temporary arrays stay in the processor's cache


class ShapeFlag(enum.IntFlag):
    """Why a row is not to be trusted. The low byte holds the model's own `PsfFlag`. Never renumber."""

    NO_MODEL = 256  # the CCD has no PSF model, and the moments are NaN
    NO_MOMENTS = 512  # no Gaussian matches the model here, and the moments are NaN
    NO_COLOR = 1024  # the PSF depends on colour, and this object's cell is empty: it has the median colour's
    EXTREME_COLOR = 2048  # too far beyond the stars' colours to follow: it has the PSF of the limit


def draw_part(
    work: Work, part: Part, schema: pa.Schema, spans: Sequence[Span], has_color: bool
) -> tuple[Written, list[Problem]]:
    """A visit that fails is left out of the part, and so of its name."""
    objects = read_tile(work, schema, spans, part.tile)
    ids, colors = objects["id"].combine_chunks(), objects["color"].to_numpy()
    positions = Positions.of(objects["ra"].to_numpy(), objects["dec"].to_numpy())
    draft, problems = f"{SCRATCH}/{new_token()}.tmp", []
    with work.folder.create(draft) as file, _Writer(file, ids.type) as writer:
        for name, version in part.visits.items() if len(ids) else ():
            try:
                visit = reopen(work.store, name, version)
                found = [
                    _measure(visit, on, positions, colors, has_color) for on in visit.overlaps(positions)
                ]
            except MemoryError:
                raise
            except Exception as error:
                problems.append(Problem(name, describe_error(error), True))
                continue
            for overlap, columns in found:
                writer.add(name, overlap, ids.take(overlap.rows), columns)
        failed = {problem.visit for problem in problems}
        part = part._replace(visits={name: each for name, each in part.visits.items() if name not in failed})
        writer.finish(part.visits)
    work.publish(draft, part.key)
    return Written(part.key, writer.n_rows, writer.n_flagged), problems


def _measure(
    visit: VisitCcds, overlap: Overlap, positions: Positions, colors: Doubles, has_color: bool
) -> tuple[Overlap, dict[str, NDArray[Any]]]:
    ccd, rows, x, y = overlap.ccd, overlap.rows, overlap.x, overlap.y
    color, moments = colors[rows], np.full((len(MOMENTS), len(rows)), np.nan, np.float32)
    flags = np.full(len(rows), ShapeFlag.NO_MODEL, np.int32)
    if model := visit.model(ccd.exposure, ccd.hdu):
        sky, ra, dec = visit.sky(ccd), positions.ra[rows], positions.dec[rows]
        for start in range(0, len(rows), _AT_ONCE):
            some = slice(start, start + _AT_ONCE)
            jacobian = sky.jacobian(x[some], y[some], ra[some], dec[some])
            moments[:, some] = model.linear.shapes(x[some], y[some], color[some], jacobian)
        flags[:] = model.flags
        flags[np.isnan(moments).any(axis=0)] |= int(ShapeFlag.NO_MOMENTS)
        if model.color and has_color:
            flags[np.isnan(color)] |= int(ShapeFlag.NO_COLOR)
            is_clipped = np.abs(model.color.amounts(color) - (color - model.color.median)) > 0
            flags[is_clipped] |= int(ShapeFlag.EXTREME_COLOR)
    names = ("x", "y", "color", *MOMENTS, "flags")
    return overlap, dict(zip(names, [x, y, color, *moments, flags], strict=True))


class _Writer(pq.ParquetWriter):
    """Joins the CCDs' rows into row groups of one length."""

    def __init__(self, file: Any, id_type: pa.DataType) -> None:
        text = pa.dictionary(pa.int32(), pa.string())
        fields = {"id": id_type, "visit": text, "exposure": text, "ccd": pa.int32()}
        fields |= dict.fromkeys(("x", "y", "color"), pa.float64()) | dict.fromkeys(MOMENTS, pa.float32())
        # Without Arrow's own schema in the file, readers see plain text and not categories.
        super().__init__(
            file,
            pa.schema(fields | {"flags": pa.int32()}),
            use_dictionary=["visit", "exposure", "ccd", "flags"],
            write_page_checksum=True,
            store_schema=False,
        )
        self.n_rows = self.n_flagged = self._n_held = 0
        self._held: list[pa.Table] = []

    def add(self, visit: str, overlap: Overlap, ids: pa.Array, columns: dict[str, NDArray[Any]]) -> None:
        zeros = np.zeros(len(ids), np.int32)
        names = [pa.DictionaryArray.from_arrays(zeros, [name]) for name in (visit, overlap.ccd.exposure)]
        self._held.append(pa.table([ids, *names, zeros + overlap.ccd.hdu, *columns.values()], self.schema))
        self._n_held += len(ids)
        self.n_rows += len(ids)
        self.n_flagged += int(np.count_nonzero(columns["flags"]))
        if self._n_held >= _GROUP_ROWS:
            self._write(self._n_held // _GROUP_ROWS * _GROUP_ROWS)

    def finish(self, versions: dict[str, str]) -> None:
        if self._n_held:
            self._write(self._n_held)
        self.add_key_value_metadata({NOTE: json.dumps({"visits": versions, "flagged": self.n_flagged})})

    def _write(self, n_rows: int) -> None:
        table = pa.concat_tables(self._held).unify_dictionaries()
        self.write_table(table[:n_rows], _GROUP_ROWS)
        self._held, self._n_held = [table[n_rows:]], self._n_held - n_rows
