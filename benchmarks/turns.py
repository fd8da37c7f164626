"""Timing calls beside each other."""

import math
import time
from collections.abc import Callable


def microseconds(calls: dict[str, tuple[Callable[[], object], int]], rounds: int) -> dict[str, float]:
    """CPU time for each of a call's n items, in its best round. In turns, a busy spell slows all alike."""
    best = dict.fromkeys(calls, math.inf)
    for _ in range(rounds):
        for name, (call, n) in calls.items():
            start = time.process_time()
            call()
            best[name] = min(best[name], 1e6 * (time.process_time() - start) / n)
    return best
