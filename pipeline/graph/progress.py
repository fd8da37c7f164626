"""Telling the user how a run goes: a bar on a terminal, and a log line for each visit otherwise."""

import contextlib
import logging
from collections import defaultdict
from typing import Any, Self

from fpfpipe.store.tally import VisitStatus
from fpfpipe.terminal.bar import progress_bar

log = logging.getLogger("fpfpipe")


class Progress:
    """Counts exposures. The total grows while the inputs are being listed."""

    def __init__(self, is_quiet: bool) -> None:
        self._is_quiet = is_quiet
        self._total = self._count = 0
        self._shares: defaultdict[str, float] = defaultdict(float)  # in files, of the visits that are split
        self._bar: Any = None
        self._stack = contextlib.ExitStack()

    def __enter__(self) -> Self:
        if not self._is_quiet:
            self._bar = self._stack.enter_context(progress_bar(1, "{n:.1f}/{total} exposures"))
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def add_files(self, n_files: int) -> None:
        self._total += n_files
        self._draw()

    def finish_share(self, visit: str, n_files: float) -> None:
        self._shares[visit] += n_files
        self._draw()

    def finish_visit(self, status: VisitStatus, earlier: VisitStatus | None) -> None:
        """`earlier` is its status from before more of its files came."""
        tally = status.tally
        self._shares.pop(status.visit, None)
        self._count += tally.counts["all"] - (earlier.tally.counts["all"] if earlier else 0)
        self._draw()
        if self._is_quiet or not tally.counts["planned"]:
            return
        for failure in tally.failures.lines[:1]:
            exposure, _, cause = failure.partition(": ")
            log.error("[%d/%d] %s: FAILED: %s", self._count, self._total, exposure, cause)
        if self._bar is None and tally.counts["failed"] < tally.counts["all"]:
            log.info(
                "[%d/%d] %s: %s (%s)", self._count, self._total, status.visit, tally.outline(), status.reason
            )

    def _draw(self) -> None:
        if self._bar is not None:
            self._bar.total = max(1, self._total, self._count)
            self._bar.update(min(self._bar.total, self._count + sum(self._shares.values())) - self._bar.n)
