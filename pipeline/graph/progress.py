"""Telling the user how a run goes: a bar on a terminal, and a log line for each exposure otherwise."""

import contextlib
import logging
import sys
from collections import defaultdict
from typing import Any, Self

from fpfpipe.graph.plan import Job
from fpfpipe.store.status import ExposureStatus

log = logging.getLogger("fpfpipe")

_BAR = "{percentage:3.0f}%|{bar}| {n:.1f}/{total} exposures [{elapsed}<{remaining}]"


class Progress:
    def __init__(self, total: int) -> None:
        self._total, self._count = total, 0
        self._shares: defaultdict[str, float] = defaultdict(float)  # of the exposures that are under way
        self._bar: Any = None
        self._stack = contextlib.ExitStack()

    def __enter__(self) -> Self:
        if sys.stderr is not None and sys.stderr.isatty():
            from tqdm import tqdm
            from tqdm.contrib.logging import logging_redirect_tqdm

            self._bar = self._stack.enter_context(tqdm(total=self._total, bar_format=_BAR, leave=False))
            if log.handlers:
                self._stack.enter_context(logging_redirect_tqdm([log]))
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def finish_ccd(self, exposure: str, share: float) -> None:
        self._shares[exposure] = min(1.0, self._shares[exposure] + share)
        self._draw()

    def finish_exposure(self, job: Job, status: ExposureStatus) -> None:
        self._shares.pop(job.exposure, None)
        self._count += 1
        self._draw()
        if not job.stages:
            return
        if status.failures:
            log.error("[%d/%d] %s: FAILED: %s", self._count, self._total, job.exposure, status.failures[0])
        elif self._bar is None:
            log.info(
                "[%d/%d] %s: %s (%s)", self._count, self._total, job.exposure, status.outline(), job.reason
            )

    def _draw(self) -> None:
        if self._bar is not None:
            self._bar.update(min(self._total, self._count + sum(self._shares.values())) - self._bar.n)
