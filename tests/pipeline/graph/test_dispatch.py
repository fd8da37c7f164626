"""How visits are dealt into tasks, for clusters larger than a test can start."""

from types import SimpleNamespace

import pytest

from fpfpipe.graph.dispatch import Dispatcher
from fpfpipe.graph.work import Order

CCDS, THREADS, PLANNED_AT_ONCE = 62, 1000, 66


def visits_in_each_task(n_visits):
    """With workers that take each visit as soon as it is planned, as when the client is the slowest part."""
    tasks = []
    pool = SimpleNamespace(expected_threads=THREADS, window=float("inf"))
    pool.submit = lambda task, arguments, then, priority: tasks.append(arguments[0])
    dispatcher = Dispatcher(pool, None, None)
    for visit in range(n_visits):
        dispatcher.add(Order(str(visit), visit, 1, CCDS, False, ()))
        if (left := n_visits - 1 - visit) % PLANNED_AT_ONCE == 0:
            dispatcher.start(False, not left, left * CCDS)
    assert [visit for task in tasks for visit in task] == list(range(n_visits))
    return [len(task) for task in tasks]


@pytest.mark.parametrize(("rounds", "most_tasks"), [(1, 1), (10, 4), (50, 10)])
def test_a_long_run_has_few_tasks_and_ends_with_a_visit_for_each_thread(rounds, most_tasks):
    sizes = visits_in_each_task(rounds * THREADS)
    assert len(sizes) <= most_tasks * THREADS
    assert sizes[-THREADS:] == [1] * THREADS
