"""Where tasks run: on Dask's workers, or in the client until something needs a cluster."""

import contextlib
import importlib
import pickle
import queue
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from fpfpipe import __version__
from fpfpipe.clusters.settings import read_cluster_file
from fpfpipe.errors import FpfpipeError, UsageError
from fpfpipe.graph.work import describe_error, perform
from fpfpipe.store.objects import new_token

if TYPE_CHECKING:
    from distributed import Client, Future

    from fpfpipe.clusters.watch import Watch

_TASKS_PER_THREAD = 3  # enough that no thread idles, and that an adaptive cluster sees a backlog
_RECOUNT_SECONDS = 2.0  # how often the count of threads follows the cluster's size
_AHEAD = 1  # the priority of planning and committing, which keep the rest fed
_MOST_DEATHS = 5  # of the workers under one light task, which most often is not to blame


class WorkersKilled(Exception):
    """Every worker that had the task died. It may only have waited behind the one that killed them."""


@dataclass(frozen=True)
class ComputeOptions:
    """The options that say where to compute, as `connect` takes them."""

    client: "Client | None" = None
    workers: int | None = None
    scheduler: str | None = None
    cluster: str | None = None
    dashboard: int | bool | None = None
    memory_limit: str | int | None = None

    def check(self) -> None:
        """Raises UsageError, so that wrong options stop a command before it writes anything."""
        names = ("client", "workers", "scheduler", "cluster")
        if len(given := [name for name in names if getattr(self, name) is not None]) > 1:
            raise UsageError(f"{' and '.join(given)} both say where to compute: give one of them")
        if self.workers is not None and self.workers < 1:
            raise UsageError(f"workers must be 1 or more, not {self.workers}")
        if (self.cluster, self.dashboard, self.memory_limit) != (None, None, None):
            from fpfpipe.clusters.connect import connect

            connect(**vars(self), in_process=False)  # not entered, so it starts nothing


class Pool(contextlib.ExitStack):
    """Runs the functions of this package by name, and hands each result to a callback in `wait`."""

    def __init__(self, work: object, options: ComputeOptions) -> None:
        super().__init__()
        self._work, self.options = pickle.dumps(work), options
        self._client: Client | None = None
        self._watch: Watch
        self._waiting: dict[Future, Callable[[Any], None] | Callable[[], None]] = {}
        self._unfetched: set[Future] = set()  # whose results stay on the workers
        self._finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._done_here: deque[Callable[[], None]] = deque()
        self.threads = 1  # how many tasks can run at once
        self._expected, self._counted = 1, 0.0

    @property
    def is_connected(self) -> bool:
        return self._client is not None

    @property
    def is_busy(self) -> bool:
        return bool(self._waiting or self._done_here)

    @property
    def expected_threads(self) -> int:
        """The threads there will be once all the workers that were asked for have come."""
        return max(self.threads, self._expected)

    @property
    def window(self) -> int:
        """How many tasks to keep with the scheduler."""
        return _TASKS_PER_THREAD * self.threads

    def work_here(self, is_small: bool, module: str) -> bool:
        """Make the client the one worker for the tasks of `module`, which saves half a second on Dask.

        Returns False, and does nothing, if the work is for several cores or an option needs a cluster.
        """
        workers = self.options.workers
        if self.is_connected or self.options != ComputeOptions(workers=workers):
            return False
        if workers != 1 and not is_small:
            return False
        from threadpoolctl import threadpool_limits

        from fpfpipe.kernels.compile import compiling

        self.enter_context(compiling())
        importlib.import_module(module)  # loads the libraries that are to be limited
        self.enter_context(threadpool_limits(1))
        return True

    def connect(self, in_process: bool = False) -> None:
        if self._client is not None:
            return
        from fpfpipe.clusters.connect import connect
        from fpfpipe.clusters.local import default_workers
        from fpfpipe.clusters.watch import Watch

        options = self.options
        self._client = self.enter_context(connect(**vars(options), in_process=in_process))
        self.callback(self._release)
        self._watch = Watch(self._client)
        if options.cluster is not None:
            self._expected = read_cluster_file(options.cluster).scaling.workers
        elif options.client is None and options.scheduler is None:
            self._expected = options.workers or default_workers()
        self._recount()

    def here(self, task: str, *arguments: Any) -> Any:
        """Run a task in the client, and return its result."""
        return perform(task, __version__, self._work, pickle.dumps(arguments))

    def light(
        self, task: str, arguments: Sequence[Any], then: Callable[[Any], None], deaths: int = 0
    ) -> None:
        """Run a task that needs no cluster, on one if there is one. What it raises ends the run."""
        if self._client is None:
            self._done_here.append(partial(then, self.here(task, *arguments)))
            return

        def check(result: Any) -> None:
            if isinstance(result, WorkersKilled) and deaths < _MOST_DEATHS:
                self.light(task, arguments, then, deaths + 1)
            elif isinstance(result, FpfpipeError):
                raise result
            elif isinstance(result, Exception):
                raise FpfpipeError(
                    f"a worker could not {task.partition(':')[2].replace('_', ' ')}: {describe_error(result)}"
                ) from result
            else:
                then(result)

        self.submit(task, arguments, check, _AHEAD)

    def submit(self, task: str, arguments: Sequence[Any], then: Callable[[Any], None], priority: int) -> None:
        """Run a task on the cluster. `then` gets its result, or what it raised."""
        self.fan_in(task, arguments, then, priority, "", [], lambda: None)

    def fan_in(
        self,
        task: str,
        arguments: Sequence[Any],
        then: Callable[[Any], None],
        priority: int,
        share: str,
        shares: Sequence[Sequence[Any]],
        on_share: Callable[[], None],
    ) -> None:
        """The same, after a task `share` for each of `shares`, whose results it gets after its arguments."""
        assert self._client is not None
        graph: dict[Any, Any] = {_key(share): (self._call(share, each),) for each in shares}
        last = _key(task)
        graph[last] = (self._call(task, arguments), *graph)
        for future in self._client.get(graph, list(graph), sync=False, priority=priority):
            self._waiting[future] = then if future.key == last else on_share
            if future.key != last:
                self._unfetched.add(future)
            future.add_done_callback(self._finished.put)

    def _call(self, task: str, arguments: Sequence[Any]) -> Callable[..., Any]:
        return partial(perform, task, __version__, self._work, pickle.dumps(arguments))

    def wait(self) -> None:
        """Wait a little for tasks to finish, and call back those that have."""
        if self._done_here:
            self._done_here.popleft()()
            return
        finished = []
        with contextlib.suppress(queue.Empty):
            finished.append(self._finished.get(timeout=_RECOUNT_SECONDS))
            while True:
                finished.append(self._finished.get_nowait())
        for callback in list(self._callbacks(finished)):
            callback()
        if time.monotonic() - self._counted > _RECOUNT_SECONDS:
            self._recount()

    def _recount(self) -> None:
        """Raises if the workers are gone for good."""
        self.threads, self._counted = self._watch.threads(), time.monotonic()

    def _callbacks(self, finished: list["Future"]) -> Iterator[Callable[[], None]]:
        assert self._client is not None
        wanted = [f for f in finished if f not in self._unfetched and f.status == "finished"]
        results = {}
        if len(wanted) > 1:  # in one round trip
            with contextlib.suppress(Exception, CancelledError):
                results = dict(zip(wanted, self._client.gather(wanted), strict=True))
        for future in finished:
            callback: Any = self._waiting.pop(future)
            if future in self._unfetched:
                self._unfetched.remove(future)
                yield callback
            else:
                yield partial(callback, results[future] if future in results else _result(future))
            future.release()

    def _release(self) -> None:
        for future in self._waiting:
            future.release()


def _key(task: str) -> tuple[str, str]:
    return task.partition(":")[2], new_token()


def _result(future: "Future") -> Any:
    from distributed import KilledWorker

    try:
        return future.result()
    except UsageError:
        raise
    except CancelledError as error:
        raise FpfpipeError(f"the scheduler was lost, or dropped this run's tasks: {error}") from error
    except KilledWorker:
        return WorkersKilled("every worker that took it died")
    except Exception as error:
        return error
