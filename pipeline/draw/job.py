"""`fpfpipe draw`: from the options to a folder that is up to date with the table and the store."""

import contextlib
import functools
import itertools
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from fpfpipe import __version__
from fpfpipe.draw.folder import Folder
from fpfpipe.draw.plan import coverage, plan_parts
from fpfpipe.draw.sorting import spans_of
from fpfpipe.draw.stamps import describe_stamps, plan_shards
from fpfpipe.draw.steps import run_step
from fpfpipe.draw.table import ObjectTable, TableOptions
from fpfpipe.draw.work import SHAPES, SORTED, STAMPS, Footprint, Problem, Work, Written, digest
from fpfpipe.errors import StoreError, UsageError
from fpfpipe.graph.pool import ComputeOptions, Pool
from fpfpipe.store.lease import Lease
from fpfpipe.store.root import Store
from fpfpipe.store.tally import count

log = logging.getLogger("fpfpipe")

REVISION = 1  # raise it when the same table and store give other rows, or other parts
LARGEST_STAMP = 1024  # pixels a side
_VISITS_AT_ONCE = 500  # in one task that finds their footprints
_MOST_NAMED = 10  # of the visits that are left out for each kind of reason
# So little is drawn sooner in the client's process than worker processes take to start.
_FEW_ROWS, _FEW_VISITS = 200_000, 20
_NO_OBJECTS = pa.schema(
    dict.fromkeys(("key", "row", "id"), pa.int64()) | dict.fromkeys(("ra", "dec", "color"), pa.float64())
)


@dataclass(frozen=True)
class Summary:
    folder: str
    objects: int
    unplaced: int  # objects without a position
    visits: int
    rows: int
    flagged: int
    stamps: bool
    was_done: bool  # whether the folder was already up to date
    left_out: list[Problem]

    @property
    def failed(self) -> list[Problem]:
        return [problem for problem in self.left_out if problem.is_failure]

    def __str__(self) -> str:
        given = f"{count(self.objects, 'object')} and {count(self.visits, 'visit')}"
        lines = [f"{self.folder}/{SHAPES}: {count(self.rows, 'row')}, {self.flagged:,} flagged, for {given}"]
        lines += [f"{self.folder}/{STAMPS}: {count(self.rows, 'stamp')}"] * self.stamps
        lines += [f"Without a position: {count(self.unplaced, 'object')}"] * bool(self.unplaced)
        if self.left_out:
            lines.append(f"Left out: {count(len(self.left_out), 'visit')}, {len(self.failed):,} failed")
        return "\n".join(lines + ["It was up to date"] * self.was_done)


def draw(
    store: str, options: TableOptions, output: str, compute: ComputeOptions, stamps: bool, size: int
) -> Summary:
    """A fault that headers and records show raises UsageError or StoreError before anything is written."""
    compute.check()
    if not 1 <= size <= LARGEST_STAMP:
        raise UsageError(f"size must be from 1 to {LARGEST_STAMP} pixels, not {size}")
    source, folder = Store.open(store), Folder(output)
    lease = Lease(folder.objects)
    with contextlib.ExitStack() as stack:
        stack.callback(folder.tidy)
        leasing = stack.enter_context(contextlib.ExitStack())  # so that the workers stop first
        pool = stack.enter_context(Pool(Work(source, folder.objects, lease.key), compute))
        visits, left_out = _footprints(pool, source)
        table = ObjectTable(options, source, any(visit.has_color for visit in visits))
        job = _Job(pool, folder, table, visits)
        if not folder.finished(job.version):
            table.plan()
        leasing.enter_context(lease)

        shapes = folder.finished(job.version)
        was_done = shapes is not None
        if shapes is None:
            shapes, problems = job.draw_shapes()
            left_out += _report(problems)
        parts = [Written(*part) for part in shapes["parts"]]
        wanted = size if stamps else folder.stamp_size(parts)  # stamps that still match are kept whole
        if wanted and not folder.has_stamps(parts, wanted):
            job.draw_stamps(parts, wanted)
            was_done = False
        elif folder.drop_stale_stamps(parts):
            log.warning("%s/%s was of other rows, and is removed: --stamps draws it again", folder, STAMPS)
        rows, flagged = sum(part.n_rows for part in parts), sum(part.n_flagged for part in parts)
        if not rows:
            log.warning("no object of %s is on a CCD of %s: ra and dec must be ICRS degrees", table, source)
        objects, unplaced, n_visits = (shapes["counts"][key] for key in ("objects", "unplaced", "visits"))
        has_stamps = folder.has_stamps(parts)
        return Summary(
            str(folder), objects, unplaced, n_visits, rows, flagged, has_stamps, was_done, left_out
        )


def _footprints(pool: Pool, store: Store) -> tuple[list[Footprint], list[Problem]]:
    names, task = store.visit_names(), "footprints:find_footprints"
    batches = [[names[start : start + _VISITS_AT_ONCE]] for start in range(0, len(names), _VISITS_AT_ONCE)]
    if len(batches) > 1:
        _start(pool, is_small=False)
        results = run_step(pool, "batches of visits found", task, batches, len(batches))
        found = list(itertools.chain(*results))
    else:  # so that a wrong store is refused before a cluster starts
        found = pool.here(f"fpfpipe.draw.{task}", names)
    visits = [each for each in found if isinstance(each, Footprint)]
    problems = [each for each in found if isinstance(each, Problem)]
    if not visits:
        worst = max(problems, key=lambda problem: problem.is_failure, default=None)
        others = f" (nor can any other of its {len(problems):,} visits be drawn)" * (len(problems) > 1)
        raise StoreError(worst.cause + others if worst else f"{store}: holds no visit yet")
    return visits, _report(problems)


def _report(problems: list[Problem]) -> list[Problem]:
    for is_failure, level, word in ((True, logging.ERROR, "FAILED"), (False, logging.WARNING, "left out")):
        some = [problem for problem in problems if problem.is_failure == is_failure]
        for number, problem in enumerate(some):
            log.log(level if number < _MOST_NAMED else logging.DEBUG, "%s: %s", word, problem.cause)
        if len(some) > _MOST_NAMED:
            log.log(level, "%s: %s more, which -v names", word, f"{len(some) - _MOST_NAMED:,}")
    return problems


@dataclass(frozen=True)
class _Job:
    pool: Pool
    folder: Folder
    table: ObjectTable
    visits: list[Footprint]

    @functools.cached_property
    def reading(self) -> str:
        return digest(__version__, REVISION, self.table.version)

    @functools.cached_property
    def version(self) -> str:
        return digest(self.reading, [(visit.visit, visit.version) for visit in self.visits])

    def draw_shapes(self) -> tuple[dict[str, Any], list[Problem]]:
        """Returns the folder's note of them, and the visits that failed."""
        folder, pieces, covered = self.folder, self.table.plan(), coverage(self.visits)
        name = digest(self.reading, covered.tobytes())
        calls = [(piece, n, f"{SORTED}/{name}-{n:06}", covered) for n, piece in enumerate(pieces)]
        folder.begin({key for _, _, key, _ in calls})
        n_objects = sum(piece.n_rows for piece in pieces)
        self._start(n_objects * len(self.visits))
        with self.table.explaining():
            in_order = run_step(
                self.pool, "pieces of the table sorted", "sorting:sort_piece", calls, len(calls)
            )
        unplaced = self.table.check(in_order)

        parts = plan_parts(self.reading, in_order, self.visits)
        written = folder.keep_only([part.key for part in parts])
        missing = [part for part in parts if part.key not in written]
        if written:
            log.info("%d of %d parts are there already", len(written), len(parts))
        schema, has_color = in_order[0].schema if in_order else _NO_OBJECTS, bool(self.table.color_name)

        def orders() -> Iterator[tuple[Any, ...]]:
            for tile, its_parts in itertools.groupby(missing, lambda part: part.tile):
                spans = spans_of(in_order, tile)
                yield from ((part, schema, spans, has_color) for part in its_parts)

        results = run_step(self.pool, "parts of the shapes drawn", "shapes:draw_part", orders(), len(missing))
        problems = {problem.visit: problem for _, some in results for problem in some}
        done = sorted([*written.values(), *(part for part, _ in results)])
        if problems:  # a part whose task ran twice may be there with and without the visit
            folder.keep_only([part.key for part in done])
        counts = {"objects": n_objects, "unplaced": unplaced, "visits": len(self.visits) - len(problems)}
        return folder.finish_shapes("" if problems else self.version, done, counts), list(problems.values())

    def draw_stamps(self, parts: Sequence[Written], size: int) -> None:
        n_rows, there = sum(part.n_rows for part in parts), self.folder.begin_stamps(parts, size)
        calls = [(shard, n_rows, size) for shard in plan_shards(parts, size) if shard.key not in there]
        if calls:
            self._start(n_rows)
        run_step(self.pool, "shards of the stamps drawn", "stamps:draw_shard", calls, len(calls))
        describe_stamps(self.folder.objects, n_rows, size)
        self.folder.finish_stamps()

    def _start(self, most_rows: int) -> None:
        _start(self.pool, most_rows <= _FEW_ROWS and len(self.visits) <= _FEW_VISITS)


def _start(pool: Pool, is_small: bool) -> None:
    """Workers that were asked for are started even for a small job."""
    if not pool.work_here(is_small and pool.options.workers is None, "fpfpipe.draw.shapes"):
        pool.connect()
