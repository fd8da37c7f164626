"""The client's side of a run: each visit is planned, done and committed, and only one thing at a time."""

import dataclasses
import itertools
import logging
import time
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from functools import partial

from fpfpipe.errors import FpfpipeError, UsageError
from fpfpipe.graph.dispatch import Dispatcher
from fpfpipe.graph.intake import Intake
from fpfpipe.graph.ledger import Ledger
from fpfpipe.graph.pool import Pool
from fpfpipe.graph.progress import Progress
from fpfpipe.graph.settle import commit_drafts
from fpfpipe.graph.work import Draft, Order, Request, Verdict, Work, describe_error
from fpfpipe.inputs.finding.listing import ExposureFiles
from fpfpipe.store.lease import Lease
from fpfpipe.store.root import MOVES
from fpfpipe.store.status import Status, StatusBook
from fpfpipe.store.tally import VisitStatus

log = logging.getLogger("fpfpipe")

# How far the planning runs ahead of the work, in CCDs: for each thread, and at least.
_BACKLOG_PER_THREAD, _LEAST_BACKLOG = 256, 2048
_PLAN_VISITS, _PLAN_CCDS = 128, 4096  # the most in one planning task
# Up to this many threads the client commits to a folder itself, so that no draft waits behind a long task.
_MOST_THREADS_COMMITTED_HERE = 16
_COMMIT_SECONDS = 1.0  # drafts gather for this long, where committing them takes a task
_THREADS_PER_LIGHT_TASK = 8  # bounds the plans and the commits under way, so that they gather into batches


class Conductor:
    def __init__(
        self, work: Work, lease: Lease | None, pool: Pool, ledger: Ledger, progress: Progress
    ) -> None:
        self._work, self._lease = work, lease
        self._pool, self._ledger, self._progress = pool, ledger, progress
        self._book = StatusBook(work.store)
        self._dispatcher = Dispatcher(pool, self._drafted, progress.finish_share)
        self._intake: Intake | None = None
        self._requests: Iterator[Request] | None = None  # more to come, where there is no intake
        self._waiting: deque[Request] = deque()  # to be planned
        self._backlog = 0  # the CCDs of those, and of those that are being planned
        self._planned_ccds = 1  # so far
        self._plans = self._commits = 0  # tasks under way
        # For each visit that must be left alone, the visit that needs that.
        self._holders: dict[str, str] = {}
        self._touches: dict[str, frozenset[str]] = {}  # the reverse
        self._parked: defaultdict[str, list[Request]] = defaultdict(list)
        self._accepted: list[tuple[Draft, bool]] = []  # to be committed; and whether the attempt failed
        # Exposures that have moved to another visit, by the visit whose record still lists them.
        self._leaving = {visit: set(names) for visit, names in work.store.departures.items()}
        self._revised: set[str] = set()
        self._next_commit = 0.0

    def run(self, blocks: Iterator[list[ExposureFiles]] | None) -> Status:
        """Bring the inputs up to date; without any, the stored visits."""
        if self._pool.options.client is not None:
            self._pool.connect()
        if self._lease:
            self._tidy(list(self._leaving))
        if blocks is None:
            self._requests = map(Request, self._ledger.stored_visits())
            self._progress.add_files(self._ledger.n_exposures())
        else:
            is_dry = self._lease is None
            self._intake = Intake(
                blocks, self._ledger, self._pool, is_dry, self._ask, self._progress.add_files
            )
        self._loop()
        intake, self._intake = self._intake, None
        if self._lease:
            self._tidy(self._ledger.unsettled_visits())
            self._ledger.save_index()
        if intake and not intake.n_images:
            raise UsageError(f"{intake.first_skipped}: holds no image, and nor does any other input")
        return self._book.status

    def _tidy(self, visits: Iterable[str]) -> None:
        """Clear what killed runs, failed attempts and moves have left in these visits."""
        self._requests = (Request(visit, only_tidy=True) for visit in visits)
        self._loop()
        if not any(self._leaving.values()):
            objects = self._work.store.objects
            objects.delete(objects.sizes(MOVES))
            objects.prune(MOVES)

    def _loop(self) -> None:
        while True:
            if self._lease:
                self._lease.check()
            self._feed()
            self._plan()
            self._dispatch()
            self._commit()
            if self._pool.is_busy:
                self._pool.wait()
            elif self._all_planned and not self._dispatcher.ready and not self._dispatcher.try_suspect():
                return

    @property
    def _all_planned(self) -> bool:
        is_asked = self._requests is None and (self._intake is None or self._intake.is_done)
        return is_asked and not self._waiting and not self._plans

    def _feed(self) -> None:
        room = max(_LEAST_BACKLOG, _BACKLOG_PER_THREAD * self._pool.threads)
        if self._backlog + self._dispatcher.ready_ccds >= room and self._pool.is_connected:
            return
        if self._intake:
            self._intake.feed()
        elif self._requests and len(self._waiting) < _PLAN_VISITS:
            requests = list(itertools.islice(self._requests, _PLAN_VISITS))
            if len(requests) < _PLAN_VISITS:
                self._requests = None
            for request in requests:
                self._ask(request)

    def _ask(self, request: Request) -> None:
        if request.leaving:
            self._leaving.setdefault(request.visit, set()).update(request.leaving)
        self._waiting.append(request)
        self._backlog += request.n_ccds

    def _plan(self) -> None:
        while self._waiting and self._plans <= self._pool.threads // _THREADS_PER_LIGHT_TASK:
            batch, n_ccds = list[Request](), 0
            while self._waiting and len(batch) < _PLAN_VISITS and n_ccds < _PLAN_CCDS:
                if request := self._hold(self._waiting.popleft()):
                    batch.append(request)
                    n_ccds += request.n_ccds
            if batch:
                self._plans += 1
                self._pool.light("plan:plan_visits", [batch], partial(self._planned, batch))

    def _hold(self, request: Request) -> Request | None:
        """Reserve what the request touches, or park it until that is free."""
        touches = request.touches
        if holder := next((self._holders[visit] for visit in touches if visit in self._holders), None):
            self._parked[holder].append(request)
            self._backlog -= request.n_ccds
            return None
        self._holders |= dict.fromkeys(touches, request.visit)
        self._touches[request.visit] = touches
        leaving = frozenset(self._leaving.get(request.visit, ()))
        return dataclasses.replace(request, leaving=leaving, earlier=self._book.find(request.visit))

    def _let_go(self, visit: str, status: VisitStatus | None, is_clean: bool) -> None:
        if is_clean:
            self._ledger.settle(visit)
        if status:
            self._progress.finish_visit(status, self._book.find(visit))
            self._book.put(status)
        for touched in self._touches.pop(visit):
            del self._holders[touched]
        for request in self._parked.pop(visit, ()):
            self._ask(request)

    def _planned(self, batch: list[Request], verdicts: list[Verdict]) -> None:
        self._plans -= 1
        records_only = []
        for request, (order, status, turned_away) in zip(batch, verdicts, strict=True):
            self._backlog -= request.n_ccds
            self._planned_ccds += max(request.n_ccds, order.n_ccds if order else 0)
            if order is None:
                if self._lease:  # its record has none of the exposures that were to leave
                    self._leaving.pop(request.visit, None)
                self._let_go(request.visit, status, is_clean=not turned_away)
            elif order.n_ccds:
                self._announce(order)
                self._dispatcher.add(order)
            else:
                records_only.append(order)
            if turned_away and self._intake:
                self._intake.add(turned_away)
        if records_only:
            self._pool.light("settle:write_records", [[order.job for order in records_only]], self._accept)

    def _announce(self, order: Order) -> None:
        for stage in set(order.revised) - self._revised:
            log.warning(
                "this release has corrected the %s stage: it is redone, and so are those after it", stage
            )
            self._revised.add(stage)

    def _dispatch(self) -> None:
        ready, all_planned = self._dispatcher.ready, self._all_planned
        if ready and not self._pool.is_connected:
            is_lone, is_small = len(ready) == 1, ready[0].is_small
            if is_lone and not all_planned:
                return
            if is_lone and self._pool.work_here(is_small and ready[0].n_ccds == 1, "fpfpipe.graph.drafts"):
                self._dispatcher.do_here()
                return
            # Several visits get worker processes, so that a crash in one spares the others.
            self._pool.connect(in_process=is_lone and (is_small or self._pool.options.workers == 1))
        if ready:
            ending = self._intake.is_listed if self._intake else self._requests is None
            unplanned = self._backlog + (self._intake.unscanned_ccds if self._intake else 0)
            stale_share = self._dispatcher.all_ccds / self._planned_ccds  # and likely so of the rest
            self._dispatcher.start(ending, all_planned, stale_share * unplanned)

    def _drafted(self, order: Order, outcome: Draft | str) -> None:
        if isinstance(outcome, Draft):
            self._accept([outcome])
            return
        try:
            self._accepted.append((self._pool.here("settle:record_failure", order.job, outcome), True))
        except Exception as error:  # of any file system's kind
            raise self._unrecorded(order.visit, describe_error(error)) from error

    def _accept(self, drafts: list[Draft]) -> None:
        self._accepted += [(draft, False) for draft in drafts]

    def _commit(self) -> None:
        threads = self._pool.threads
        is_here = self._work.store.objects.is_local and threads <= _MOST_THREADS_COMMITTED_HERE
        may_wait = not is_here and self._pool.is_busy and time.monotonic() < self._next_commit
        fewest = _PLAN_VISITS if may_wait else 1
        while len(self._accepted) >= fewest and self._commits <= threads // _THREADS_PER_LIGHT_TASK:
            batch, self._accepted = self._accepted[:_PLAN_VISITS], self._accepted[_PLAN_VISITS:]
            tickets = [draft.ticket for draft, _ in batch]
            self._commits, self._next_commit = self._commits + 1, time.monotonic() + _COMMIT_SECONDS
            if is_here:
                self._committed(batch, commit_drafts(self._work, tickets))
            else:
                self._pool.light("settle:commit_drafts", [tickets], partial(self._committed, batch))

    def _committed(self, batch: list[tuple[Draft, bool]], problems: list[str | None]) -> None:
        self._commits -= 1
        for (draft, has_failed), problem in zip(batch, problems, strict=True):
            visit = draft.ticket.visit
            if problem:
                raise self._unrecorded(visit, problem)
            self._ledger.record(draft.lines)
            self._leaving.get(visit, set()).difference_update(draft.left)
            # A failed attempt may have tasks that write on, so it is looked at again at the end.
            self._let_go(visit, draft.status, is_clean=not has_failed)
            for old in set(draft.ticket.moves.values()):
                moved = frozenset(name for name, each in draft.ticket.moves.items() if each == old)
                self._ask(Request(old, only_tidy=True, leaving=moved))

    def _unrecorded(self, visit: str, cause: str) -> FpfpipeError:
        return FpfpipeError(
            f"{self._work.store}: cannot record {visit!r}: {cause}. "
            "What was stored before is safe: repair the store, and run the same command again"
        )
