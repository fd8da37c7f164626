"""Batch systems other than Slurm, with shell scripts standing in for their commands."""

import os
import signal
import time
from pathlib import Path

import dask.config
import pytest

from fpfpipe.clusters import jobs
from fpfpipe.clusters.watch import Watch, open_client
from fpfpipe.errors import FpfpipeError
from tests.pipeline.clusters.options import cluster_file, connect_with
from tests.processes import PATIENCE, wait_until

JOB = 'cores = 1\nmemory = "1GB"\ninterface = "lo"\n'

# A job is a process group, and a file in queue/ that bears its number.
QSUB = 'setsid bash -c "$(cat "$1")" >>jobs.log 2>&1 & touch queue/$!; echo $!'
QDEL = 'rm queue/"$1"; kill -KILL -- -"$1"'


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Put shell scripts on the path as commands."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    (tmp_path / "queue").mkdir()

    def install(**commands):
        for name, script in commands.items():
            (tmp_path / name).write_text(f"#!/bin/bash\n{script}\n")
            (tmp_path / name).chmod(0o755)

    return install


def queued():
    return os.listdir("queue")


@pytest.mark.parametrize(
    ("system", "command", "options", "directive"),
    [
        ("pbs", "qsub", 'queue = "long"', "#PBS -q long"),
        ("sge", "qsub", 'queue = "long"', "#$ -q long"),
        ("lsf", "bsub", 'queue = "long"\nuse_stdin = false\nlsf_units = "mb"', "#BSUB -q long"),
        (
            "htcondor",
            "condor_submit",
            'disk = "1GB"\njob_extra_directives = {"+Flavour" = 1}',
            "+Flavour = 1",
        ),
    ],
)
def test_each_system_gets_its_script_and_its_refusal_is_shown(
    install, tmp_path, system, command, options, directive
):
    install(**{command: 'cp "$1" job.sh; echo "no such queue" >&2; exit 1'})
    path = cluster_file(tmp_path, f"[{system}]\n{JOB}{options}")
    with (
        pytest.raises(FpfpipeError, match=f"^{command} refused the job: no such queue$"),
        connect_with(cluster=path),
    ):
        pass
    script = Path("job.sh").read_text()
    assert directive in script
    assert "dask_worker tcp://127.0.0.1:" in script


def test_a_missing_submit_command_is_named(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", "")
    path = cluster_file(tmp_path, f"[pbs]\n{JOB}")
    with pytest.raises(FpfpipeError, match="cannot run qsub: No such file"), connect_with(cluster=path):
        pass


def test_jobs_that_never_start_are_cancelled_when_the_wait_is_over(install, tmp_path):
    install(qsub="touch queue/$$; echo $$", qdel='rm queue/"$1"')
    path = cluster_file(tmp_path, f"workers = 3\nwait = 2\n[pbs]\n{JOB}")
    with pytest.raises(FpfpipeError, match=r"within 2 s: 3 job.* fpfpipe-logs"), connect_with(cluster=path):
        pass
    assert queued() == []


@pytest.mark.slow
def test_a_lost_job_is_replaced_and_losing_them_all_is_an_error(install, tmp_path, caplog):
    install(qsub=QSUB, qdel=QDEL)
    path = cluster_file(tmp_path, f"[pbs]\n{JOB}")
    with dask.config.set({"distributed.deploy.lost-worker-timeout": 0}), connect_with(cluster=path) as client:
        [first] = queued()
        os.killpg(int(first), signal.SIGKILL)
        wait_until(lambda: first not in queued())
        second = client.submit(os.getpgrp).result(PATIENCE)
        assert queued() == [str(second)]

        install(qsub="echo out of allocation >&2; exit 1")
        os.killpg(second, signal.SIGKILL)
        wait_until(lambda: "qsub refused the job: out of allocation" in caplog.text)
        with dask.config.set({"fpfpipe.wait": 0}), pytest.raises(FpfpipeError, match="no worker came"):
            Watch(client).threads()


@pytest.mark.slow
def test_the_number_of_jobs_follows_the_work(install, tmp_path, monkeypatch):
    install(qsub=QSUB, qdel=QDEL)
    monkeypatch.setattr(jobs, "LINGER", 0)
    with connect_with(
        cluster=cluster_file(tmp_path, f"workers = 2\nmin_workers = 1\n[pbs]\n{JOB}")
    ) as client:
        assert len(queued()) == 1
        futures = client.map(time.sleep, [0.1] * 3000, pure=False)
        client.wait_for_workers(2, PATIENCE)
        assert len(queued()) == 2
        client.cancel(futures)
        wait_until(lambda: len(queued()) == 1)
    assert queued() == []


def test_tls_admits_only_this_run_and_leaves_no_key(install, tmp_path):
    install(qsub=QSUB, qdel=QDEL)
    with connect_with(cluster=cluster_file(tmp_path, f"[pbs]\n{JOB}tls = true")) as client:
        [worker] = client.nthreads()
        assert worker.startswith("tls://")
        [keys] = Path("fpfpipe-logs").glob("tls-*")
        assert keys.stat().st_mode & 0o077 == 0
        with (
            dask.config.set({"distributed.comm.timeouts.connect": "200ms"}),
            pytest.raises(FpfpipeError, match="cannot reach"),
            open_client(client.scheduler.address.replace("tls", "tcp")),
        ):
            pass
    assert not keys.exists()
