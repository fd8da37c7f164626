"""One step of a draw: many like tasks, given to the workers through a bounded window, with progress."""

import logging
import time
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

from fpfpipe.graph.pool import Pool
from fpfpipe.terminal.bar import progress_bar

log = logging.getLogger("fpfpipe")

_LOG_SECONDS = 5.0  # at least, between the lines of a log


def run_step(pool: Pool, label: str, task: str, calls: Iterable[Sequence[Any]], total: int) -> list[Any]:
    """The results of `module:function` of this package on each of `total` calls, in their order."""
    results: dict[int, Any] = {}
    logged = time.monotonic()
    with progress_bar(total, "{n}/{total} " + label) as bar:

        def finish(number: int, result: Any) -> None:
            nonlocal logged
            results[number] = result
            if bar is not None:
                bar.update()
            elif len(results) in (1, total) or time.monotonic() - logged > _LOG_SECONDS:
                log.info("[%d/%d] %s", len(results), total, label)
                logged = time.monotonic()

        for number, arguments in enumerate(calls):
            pool.light(f"fpfpipe.draw.{task}", arguments, partial(finish, number))
            while number - len(results) >= (pool.window if pool.is_connected else 0):
                pool.wait()
        while pool.is_busy:
            pool.wait()
    return [results[number] for number in range(len(results))]
