"""Giving stale visits to the workers, through a bounded window: several to a task, one, or a share of one."""

import dataclasses
import itertools
import logging
import math
import pickle
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from fpfpipe.graph.pool import Pool, WorkersKilled
from fpfpipe.graph.work import KILLED, Draft, Order, describe_error

log = logging.getLogger("fpfpipe")

# A task costs the client and the scheduler some 4 ms, and a CCD costs a worker 90. With this many CCDs in a
# task for each thread of the cluster, tasks take a tenth of their time, whatever the cluster's size.
_CCDS_PER_THREAD = 0.5
_MOST_CCDS = 512  # in a task: a minute or two, which is what a lost worker costs
_SHARES_PER_THREAD = 2  # of the visits that are split, so that the threads finish at about one time
_OUTSIZED = 1.5  # times a thread's fair part of the whole run: such a visit is split


class Dispatcher:
    """`on_done` gets an order's draft, or why there is none; `on_share` the files' worth of a share."""

    def __init__(
        self,
        pool: Pool,
        on_done: Callable[[Order, Draft | str], None],
        on_share: Callable[[str, float], None],
    ) -> None:
        self._pool, self._on_done, self._on_share = pool, on_done, on_share
        self.ready: deque[Order] = deque()
        self.ready_ccds = 0
        self._tasks = self._orders = self.all_ccds = 0  # under way; and all so far, twice
        self._priorities = itertools.count(0, -1)  # visits finish in order, not all at the end
        self._share_ccds: dict[str, int] | None = None  # for the last visits, the CCDs in each share
        self._suspects: deque[Order] = deque()

    def add(self, order: Order) -> None:
        self.ready.append(order)
        self.ready_ccds += order.n_ccds
        self._orders, self.all_ccds, self._share_ccds = self._orders + 1, self.all_ccds + order.n_ccds, None

    def start(self, ending: bool, all_planned: bool, unplanned_ccds: float) -> None:
        """Fill the window. While the planning is `ending`, the last visits wait, since they may be split.

        A task takes at most a thread's part of the work that is left, so tasks shrink towards the end.
        """
        threads = self._pool.expected_threads
        if all_planned and self._share_ccds is None:
            self._share_ccds = self._plan_shares(threads)
        held = threads - 1 if ending and not all_planned else 0
        while len(self.ready) > held and self._tasks < self._pool.window:
            if share_ccds := (self._share_ccds or {}).get(self.ready[0].visit):
                self._split(self._take(), share_ccds)
                continue
            most = min(_MOST_CCDS, _CCDS_PER_THREAD * threads, (self.ready_ccds + unplanned_ccds) / threads)
            batch = [self._take()]
            most -= batch[0].n_ccds
            while len(self.ready) > held and (most := most - self.ready[0].n_ccds) >= 0:
                if self.ready[0].visit in (self._share_ccds or {}):
                    break
                batch.append(self._take())
            self._tasks += 1
            jobs = [order.job for order in batch]
            self._pool.submit(
                "drafts:process_visits", [jobs], partial(self._finished, batch, 1), next(self._priorities)
            )

    def do_here(self) -> None:
        """Do the next visit in this thread."""
        order = self._take()
        self._report([order], self._pool.here("drafts:process_visits", [order.job]))

    def _take(self) -> Order:
        self.ready_ccds -= self.ready[0].n_ccds
        return self.ready.popleft()

    def _plan_shares(self, threads: int) -> dict[str, int]:
        """Split the visits that would leave threads idle: the last, partial round, and the outsized."""
        first_of_tail = len(self.ready) - self._orders % threads
        split = [
            order
            for number, order in enumerate(self.ready)
            if number >= first_of_tail or order.n_ccds > _OUTSIZED * self.all_ccds / threads
        ]
        size = math.ceil(sum(order.n_ccds for order in split) / (_SHARES_PER_THREAD * threads))
        return {order.visit: size for order in split if order.n_ccds > size}

    def _split(self, order: Order, share_ccds: int) -> None:
        n_shares = math.ceil(order.n_ccds / share_ccds)
        edges = [order.n_ccds * number // n_shares for number in range(n_shares + 1)]
        self._tasks += n_shares

        def finish_share() -> None:
            self._tasks -= 1
            self._on_share(order.visit, order.n_files / n_shares)

        shares = [(order.job, start, stop) for start, stop in itertools.pairwise(edges)]
        then, priority = partial(self._finished, [order], 0), next(self._priorities)
        self._pool.fan_in(
            "drafts:join_shares", [order.job], then, priority, "drafts:process_share", shares, finish_share
        )

    def _finished(self, batch: list[Order], tasks: int, result: Any) -> None:
        self._tasks -= tasks
        if isinstance(result, WorkersKilled):
            for order in batch:
                log.warning("%s: its workers died; it will be tried again by itself", order.visit)
            self._suspects += batch
        else:
            self._report(batch, result)

    def _report(self, batch: list[Order], result: Any) -> None:
        if isinstance(result, Exception):
            log.debug("%s failed", batch[0].visit, exc_info=result)
            result = [KILLED if isinstance(result, WorkersKilled) else describe_error(result)] * len(batch)
        for order, outcome in zip(batch, result, strict=True):
            self._on_done(order, outcome)

    def try_suspect(self) -> bool:
        """Dask blames every task that was queued on a dying worker. Only running alone shows which is guilty.

        To be called when the pool is idle. Returns whether there was a suspect.
        """
        if not self._suspects:
            return False
        order = self._suspects.popleft()

        def judge(result: Any) -> None:
            if isinstance(result, WorkersKilled) and order.n_ccds > 1:
                self._probe(order, 0, [])
            else:
                self._report([order], result)

        self._pool.submit("drafts:process_visits", [[order.job]], judge, 0)
        return True

    def _probe(self, order: Order, number: int, deadly: list[int]) -> None:
        """Try the CCDs one by one, and then do the visit without those that kill."""

        def go_on(result: Any) -> None:
            self._probe(order, number + 1, [*deadly, number] if isinstance(result, WorkersKilled) else deadly)

        if number < order.n_ccds:
            self._pool.submit("drafts:probe", [order.job, number], go_on, 0)
            return
        job = pickle.loads(order.job)
        ccds = {(name, part[0]) for each in deadly for name, part in job.stretch(each, each + 1)}
        job = pickle.dumps(dataclasses.replace(job, deadly=frozenset(ccds)))
        self._pool.submit("drafts:process_visits", [[job]], partial(self._report, [order]), 0)
