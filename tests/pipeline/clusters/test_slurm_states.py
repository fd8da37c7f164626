import asyncio

from fpfpipe.clusters.slurm import SlurmQueue

# Every state of squeue(1).
OVER = """BOOT_FAIL CANCELLED COMPLETED DEADLINE FAILED NODE_FAIL OUT_OF_MEMORY PREEMPTED TIMEOUT
    REQUEUE_HOLD RESV_DEL_HOLD SPECIAL_EXIT"""
NOT_OVER = """COMPLETING CONFIGURING PENDING REQUEUED REQUEUE_FED RESIZING REVOKED RUNNING SIGNALING STAGE_OUT
    STOPPED SUSPENDED"""


def test_a_job_is_given_up_only_in_a_state_from_which_no_worker_comes(tmp_path, monkeypatch):
    states = f"{OVER} {NOT_OVER}".split()
    (squeue := tmp_path / "squeue").write_text(
        f"#!/bin/sh\nprintf '%s|%s|None\\n' {' '.join(sorted(2 * states))}"
    )
    squeue.chmod(0o700)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert asyncio.run(SlurmQueue().ended(states)) == {state: state for state in OVER.split()}
