"""One step of a draw: many like tasks, given to the workers through a bounded window, with progress."""

import contextlib
import logging
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

from fpfpipe.graph.pool import Pool

log = logging.getLogger("fpfpipe")

_LOG_SECONDS = 5.0  # at least, between the lines of a log
_BAR = "{desc}: {percentage:3.0f}%|{bar}| {n}/{total} [{elapsed}<{remaining}]"


def run_step(pool: Pool, label: str, task: str, calls: Iterable[Sequence[Any]], total: int) -> list[Any]:
    """The results of `module:function` of this package on each of `total` calls, in their order."""
    results: dict[int, Any] = {}
    with _progress(label, total) as advance:

        def finish(number: int, result: Any) -> None:
            results[number] = result
            advance(len(results))

        for number, arguments in enumerate(calls):
            pool.light(f"fpfpipe.draw.{task}", arguments, partial(finish, number))
            while number - len(results) >= (pool.window if pool.is_connected else 0):
                pool.wait()
        while pool.is_busy:
            pool.wait()
    return [results[number] for number in range(len(results))]


@contextlib.contextmanager
def _progress(label: str, total: int) -> Iterator[Callable[[int], object]]:
    """A bar on a terminal, and a log line now and then otherwise."""
    if total and sys.stderr is not None and sys.stderr.isatty():
        from tqdm import tqdm

        with tqdm(desc=label, total=total, bar_format=_BAR, leave=False) as bar:
            yield lambda done: bar.update(done - bar.n)
        return
    said = time.monotonic()

    def advance(done: int) -> None:
        nonlocal said
        if done in (1, total) or time.monotonic() - said > _LOG_SECONDS:
            log.info("[%d/%d] %s", done, total, label)
            said = time.monotonic()

    yield advance
