"""fpfpipe's local workers beside Dask's two local clusters: what each costs a user's script.

    python -m benchmarks.local_cluster

Dask's clusters get no dashboard and, where they allow it, the settings that make ours quick.
"""

import contextlib
import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from benchmarks.hardware import describe_hardware
from benchmarks.table import print_table
from fpfpipe.demo.simulated import write_exposure
from fpfpipe.process.tuning import ONE_THREAD
from fpfpipe.stages.simulate.ccd import Scene
from fpfpipe.stages.simulate.field import PsfField

ROUNDS = 5
PATIENCE = 60  # seconds, after which a script counts as hung
GRACE = 10  # seconds that workers get to notice that their run was killed

_SIZE = "n_workers=2, threads_per_worker=1, host='127.0.0.1', dashboard_address='127.0.0.1:0'"
_DASKS = "{} as cluster, Client(cluster) as client"
CLUSTERS = {
    "fpfpipe": "connect(workers=2, scheduler=None, cluster=None, client=None, in_process=False) as client",
    "LocalCluster": _DASKS.format(f"LocalCluster({_SIZE}, scheduler_kwargs=BARE)"),
    "SubprocessCluster": _DASKS.format(
        f"SubprocessCluster({_SIZE}, scheduler_kwargs=BARE, worker_class=PLAIN)"
    ),
}
SCRIPT = """
import tempfile, time
import dask, fpfpipe, psutil
from distributed import Client, LocalCluster, SubprocessCluster
from fpfpipe.clusters.connect import connect
from fpfpipe.clusters.scheduler import UNWATCHED

BARE, PLAIN = dict(dashboard=False), "distributed.Worker"
if {guard}:
    with dask.config.set(UNWATCHED), {cluster}:
        client.wait_for_workers(2)
        {work}
"""
GUARD = "__name__ == '__main__'"
WAIT = "print('up', flush=True); time.sleep(600)"
RUN = (
    "assert not fpfpipe.run('images', tempfile.mkdtemp(dir='.'), client).failed; "
    "tree = [psutil.Process(), *psutil.Process().children(recursive=True)]; "
    "print(sum(sum(each.cpu_times()[:2]) for each in tree))"
)


@contextlib.contextmanager
def started(folder: Path, cluster: str, work: str, guard: str = GUARD) -> Iterator[psutil.Popen]:
    """Start a script in a process group of its own, and leave nothing of that group behind."""
    (folder / "script.py").write_text(SCRIPT.format(guard=guard, cluster=CLUSTERS[cluster], work=work))
    with psutil.Popen(
        [sys.executable, "script.py"],
        cwd=folder,
        env=os.environ | ONE_THREAD | {"TMPDIR": str(folder)},
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    ) as script:
        try:
            yield script
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(script.pid, signal.SIGKILL)


def cost(folder: Path, cluster: str) -> tuple[float, float]:
    """The wall and CPU seconds of a script that runs the small field."""
    start = time.perf_counter()
    with started(folder, cluster, RUN) as script:
        cpu = float(script.stdout.readline())
        script.wait(PATIENCE)
        return time.perf_counter() - start, cpu


def works_unguarded(folder: Path, cluster: str) -> bool:
    with started(folder, cluster, "pass", guard="True") as script, contextlib.suppress(psutil.TimeoutExpired):
        return script.wait(PATIENCE) == 0
    return False


def orphans(folder: Path, cluster: str) -> int:
    """How many processes outlive a script that is killed."""
    with started(folder, cluster, WAIT) as script:
        script.stdout.readline()
        children = script.children(recursive=True)
        script.kill()
        _, alive = psutil.wait_procs(children, GRACE)
        return sum(each.status() != psutil.STATUS_ZOMBIE for each in alive)


def main() -> None:
    print(describe_hardware(), end="\n\n")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "images").mkdir()
        scene = Scene(PsfField((1024, 1024), fwhm=3.5), stars=100, galaxies=100)
        for seed in range(4):
            write_exposure(folder / f"images/{seed}.fits", scene, seed=seed)
        cost(folder, "fpfpipe")  # which may have to compile
        rounds = [{cluster: cost(folder, cluster) for cluster in CLUSTERS} for _ in range(ROUNDS)]
        rows = []
        for cluster in CLUSTERS:
            wall, cpu = (statistics.median(each[cluster][i] for each in rounds) for i in range(2))
            guard = "works" if works_unguarded(folder, cluster) else "fails"
            rows.append([cluster, f"{wall:.1f}", f"{cpu:.1f}", guard, orphans(folder, cluster)])
    print_table(["2 workers of", "wall (s)", "CPU (s)", "with no guard", "left by a kill"], rows)


if __name__ == "__main__":
    main()
