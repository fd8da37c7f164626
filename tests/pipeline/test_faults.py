"""Faults that strike a run from outside. Each ends with the results of an undisturbed one."""

import os
import random
import shutil
import signal
import subprocess
import time
from types import SimpleNamespace

import pandas as pd
import pytest

import fpfpipe
from fpfpipe.store.status import read_status
from tests.fields import assert_same_results, centroids, cli, leftovers, write_field, write_visit
from tests.processes import PATIENCE, is_alive, kill_run, running, wait_for_records, wait_until

pytestmark = pytest.mark.slow

N_EXPOSURES = 24


@pytest.fixture(scope="module")
def field(tmp_path_factory, thread_client):
    root = tmp_path_factory.mktemp("faults")
    write_field(root / "images", N_EXPOSURES)
    fpfpipe.run(root / "images", root / "store", thread_client)
    return SimpleNamespace(images=root / "images", store=root / "store")


def assert_a_rerun_finishes(field, store, client):
    assert not fpfpipe.run(field.images, store, client).failed
    assert_same_results(store, field.store)


def test_a_killed_worker_costs_nothing(field, tmp_path):
    with running(field.images, "-o", tmp_path, "--workers", "2") as run:
        wait_for_records(tmp_path, 2)
        max(run.children(recursive=True), key=lambda child: child.memory_info().rss).kill()
        assert len(os.listdir(tmp_path / "records")) < N_EXPOSURES
        _, errors = run.communicate(timeout=PATIENCE)
    assert run.returncode == 0, errors
    assert_same_results(tmp_path, field.store)


def test_a_run_killed_again_and_again_shows_only_whole_exposures(field, tmp_path, thread_client):
    chance, reference = random.Random(0), centroids(field.store)
    for turn in range(3):
        with running(field.images, "-o", tmp_path, "--workers", "2") as run:
            wait_for_records(tmp_path, len(list(tmp_path.glob("records/*"))) + 1)
            time.sleep(chance.uniform(0, 0.1))
            kill_run(run, with_workers=turn % 2)
        for seen in (centroids(tmp_path), pd.read_parquet(tmp_path / "centroids")):
            whole = reference[reference.exposure.isin(seen.exposure)].reset_index(drop=True)
            pd.testing.assert_frame_equal(seen, whole)
        assert leftovers(tmp_path)
    assert_a_rerun_finishes(field, tmp_path, thread_client)


@pytest.mark.parametrize(
    ("number", "send"),
    [(signal.SIGINT, os.killpg), (signal.SIGTERM, os.killpg), (signal.SIGTERM, os.kill)],
    ids=["ctrl-c", "slurm", "kubernetes"],
)
def test_a_signal_stops_the_run_and_leaves_no_process(field, tmp_path, thread_client, number, send):
    def as_in_a_shell():  # a background job inherits SIGINT ignored
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with running(field.images, "-o", tmp_path, "--workers", "2", preexec_fn=as_in_a_shell) as run:
        wait_for_records(tmp_path, 1)
        children = run.children(recursive=True)
        send(run.pid, number)
        _, errors = run.communicate(timeout=PATIENCE)
    assert run.returncode == 128 + number, errors
    assert "stopped" in errors
    assert "Traceback" not in errors
    assert len(children) >= 2
    assert not any(map(is_alive, children))
    assert len(read_status(tmp_path).exposures) < N_EXPOSURES
    assert not read_status(tmp_path).failed
    assert_a_rerun_finishes(field, tmp_path, thread_client)


def test_a_second_run_on_the_store_is_refused(field, tmp_path):
    with running(field.images, "-o", tmp_path, "--workers", "1") as first:
        wait_until((tmp_path / "fpfpipe.json").exists)
        first.suspend()  # so that it cannot finish before the second starts
        second = cli("run", field.images, "-o", tmp_path, "--method", "poly")
        first.resume()
        first.communicate(timeout=PATIENCE)
    assert (first.returncode, second.returncode) == (0, 2)
    assert f"in use by another run (process {first.pid}" in second.stderr
    assert_same_results(tmp_path, field.store)


@pytest.fixture
def small_disk(tmp_path):
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=2m", "tmpfs", tmp_path], check=False).returncode:
        pytest.skip("cannot mount a small file system")
    yield tmp_path
    subprocess.run(["umount", "--lazy", tmp_path], check=True)


def test_a_full_disk_is_named_and_loses_nothing(field, small_disk, thread_client):
    result = cli("run", field.images, "-o", small_disk / "store", "--workers", "1")
    assert result.returncode == 1
    assert "No space left on device" in result.stderr
    assert "Traceback" not in result.stderr
    subprocess.run(["mount", "-o", "remount,size=100m", small_disk], check=True)
    assert_a_rerun_finishes(field, small_disk / "store", thread_client)


CRASH_ON_OPEN = """
import os, signal

def dask_setup(worker):
    from fpfpipe.graph import tasks

    read = tasks.read_ccd
    is_deadly = lambda ccd: "exp0001" in ccd.path or ccd.hdu == 2
    tasks.read_ccd = lambda ccd: os.kill(os.getpid(), signal.SIGKILL) if is_deadly(ccd) else read(ccd)
"""


def test_an_input_that_kills_every_worker_fails_alone(field, tmp_path, thread_client):
    (tmp_path / "crash.py").write_text(CRASH_ON_OPEN)
    environment = os.environ | {
        "DASK_DISTRIBUTED__WORKER__PRELOAD": repr([str(tmp_path / "crash.py")]),
        "DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0",  # each death costs a worker's start-up
    }
    store, visit = tmp_path / "store", write_visit(tmp_path / "mosaic.fits", 1, n_ccds=3)
    result = cli("run", field.images, visit, "-o", store, "--workers", "1", env=environment)
    assert result.returncode == 1
    status = read_status(store)
    assert len(status.exposures) == N_EXPOSURES + 1
    lone, mosaic = status.failed
    assert (lone.exposure, mosaic.exposure, mosaic.models) == ("exp0001", "mosaic", 2)
    assert "killed every worker" in lone.failures[0]
    assert [why.partition(" killed every worker")[0] for why in mosaic.failures] == ["CCD 2, in stamps: it"]

    reference = shutil.copytree(field.store, tmp_path / "reference")
    fpfpipe.run(visit, reference, thread_client)
    assert not fpfpipe.run([field.images, visit], store, thread_client).failed
    assert_same_results(store, reference)
