"""A real Slurm, of one node on loopback."""

import logging
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import pytest

import fpfpipe
from fpfpipe.clusters import watch
from fpfpipe.errors import FpfpipeError
from tests.fields import assert_same_results, cli, write_field
from tests.pipeline.clusters.options import cluster_file, connect_with
from tests.processes import PATIENCE, running, wait_for_records, wait_until

pytestmark = pytest.mark.slow

SCRIPT = Path(__file__).with_name("one-node-slurm")
DEPLOY = Path(__file__).parents[3] / "deploy"
TABLE = '[slurm]\ncores = 1\nmemory = "2GB"\ninterface = "lo"\n'


@pytest.fixture(scope="module")
def daemons():
    path = f"{os.environ['PATH']}{os.pathsep}/usr/sbin"
    if not all(shutil.which(program, path=path) for program in ("slurmctld", "slurmd", "munged", "sbatch")):
        pytest.skip("slurm-wlm and munge are not installed")
    # Not under tmp_path: the path of munge's socket has to be short.
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([SCRIPT, "start", folder], check=True)
        yield Path(folder)
        subprocess.run([SCRIPT, "stop", folder], check=True)


@pytest.fixture(autouse=True)
def slurm(daemons, tmp_path, monkeypatch):
    """Point Slurm's commands at our daemons, and see that the test leaves no job behind."""
    monkeypatch.setenv("SLURM_CONF", str(daemons / "slurm.conf"))
    monkeypatch.chdir(tmp_path)
    yield
    wait_until(lambda: not squeue())


def squeue(*options):
    return subprocess.check_output(["squeue", "--noheader", "--format=%i", *options], text=True).split()


def test_the_daemons_listen_on_loopback_only(daemons):
    for name in ("slurmctld", "slurmd"):
        sockets = psutil.Process(int((daemons / f"{name}.pid").read_text())).net_connections()
        assert {each.laddr.ip[:4] for each in sockets} == {"127."}


def test_a_field_with_a_cancelled_job_equals_a_local_run(tmp_path, thread_client):
    paths = write_field("images", 16)
    fpfpipe.run(paths, "local", thread_client)
    store = tmp_path / "store"
    with running("images", "-o", store, "--cluster", cluster_file(tmp_path, f"workers = 2\n{TABLE}")) as run:
        wait_for_records(store, 2)
        # Held still, the run cannot finish before the job is gone.
        run.suspend()
        victim = squeue("--states=running")[0]
        subprocess.run(["scancel", victim], check=True)
        assert len(list(store.glob("records/*.json"))) < len(paths)
        run.resume()
        _, log = run.communicate(timeout=PATIENCE)
    assert run.returncode == 0, log
    assert "Traceback" not in log
    assert_same_results(store, tmp_path / "local")


def test_a_cancelled_job_of_several_workers_is_replaced(tmp_path):
    text = f"workers = 2\n{TABLE}".replace("cores = 1", "cores = 2")
    with connect_with(cluster=cluster_file(tmp_path, text)) as client:
        client.wait_for_workers(2)
        [first] = squeue()
        subprocess.run(["scancel", first], check=True)
        wait_until(lambda: first not in squeue())
        client.wait_for_workers(2, PATIENCE)
        assert set(client.run(os.getenv, "SLURM_JOB_ID").values()) == set(squeue())


def test_a_refused_job_shows_slurms_message(tmp_path, small_field):
    path = cluster_file(tmp_path, f'{TABLE}queue = "nowhere"')
    done = cli("run", small_field.images, "-o", "store", "--cluster", path)
    assert done.returncode != 0
    assert "sbatch: error: invalid partition specified: nowhere" in done.stderr
    assert "Traceback" not in done.stderr


def test_the_wait_in_the_queue_shows_slurms_reason_and_ends(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(watch, "FIRST_NOTICE", 1)
    caplog.set_level(logging.INFO, "fpfpipe")
    path = cluster_file(tmp_path, f'wait = 3\n{TABLE}job_extra_directives = ["--hold"]')
    with pytest.raises(FpfpipeError, match=r"within 3 s.*1 PENDING: JobHeld"), connect_with(cluster=path):
        pass
    assert "waiting for workers" in caplog.text


def test_a_job_that_fails_to_start_its_workers_ends_the_wait(tmp_path):
    path = cluster_file(tmp_path, f'{TABLE}python = "/no/python"')
    with pytest.raises(FpfpipeError, match=r"ended \(FAILED\).* fpfpipe-logs"), connect_with(cluster=path):
        pass
    assert "/no/python" in next(Path("fpfpipe-logs").glob("*.err")).read_text()


@pytest.mark.parametrize(("number", "options"), [(signal.SIGTERM, '["--hold"]'), (signal.SIGKILL, "[]")])
def test_no_job_outlives_a_run_that_is_stopped(tmp_path, number, options):
    write_field("images", 6)
    path = cluster_file(tmp_path, f"{TABLE}job_extra_directives = {options}")
    with running("images", "-o", "store", "--cluster", path) as run:
        wait_until(lambda: any(Path("store").glob("records/*")) if number == signal.SIGKILL else squeue())
        run.send_signal(number)
        assert run.wait(PATIENCE) in (-number, 128 + number)
        wait_until(lambda: not squeue())


def test_the_sbatch_example_runs_a_field(small_field, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    example = [DEPLOY / "run.sbatch", small_field.images, "-o", "store"]
    subprocess.run(["sbatch", "--cpus-per-task=1", *example], check=True)
    wait_until(lambda: not squeue())
    assert_same_results(Path("store"), small_field.store)
