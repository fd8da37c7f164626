"""Ask Slurm what became of jobs that have no worker: dask-jobqueue only submits and cancels."""

import asyncio
import subprocess
import time
from collections import Counter

# The states of squeue(1), "Job state codes", after which a job brings no worker. In all others it waits,
# runs, or is on its way to one of these. REVOKED is among those: the job runs elsewhere in a federation.
FINISHED = {
    "BOOT_FAIL",
    "CANCELLED",
    "COMPLETED",
    "DEADLINE",
    "FAILED",
    "NODE_FAIL",
    "OUT_OF_MEMORY",
    "PREEMPTED",
    "TIMEOUT",
}
# Put back in the queue by Slurm, and held there until a person releases it.
HELD = {"REQUEUE_HOLD", "RESV_DEL_HOLD", "SPECIAL_EXIT"}
ENDED = FINISHED | HELD

# Seconds between two questions. All users share one controller, so the pause doubles while nothing changes.
SHORTEST_PAUSE = 1.0
LONGEST_PAUSE = 60.0

# Seconds after which a busy controller's answer is done without.
PATIENCE = 5.0


class SlurmQueue:
    """A sparing view of `squeue`. `summary` is its last answer in a few words, as "3 PENDING: Priority"."""

    def __init__(self) -> None:
        self.summary = ""
        self._job_ids: list[str] = []
        self._pause = SHORTEST_PAUSE
        self._last = 0.0

    async def ended(self, job_ids: list[str]) -> dict[str, str]:
        """Return the last state of those jobs that are known to be over; nothing if asked too soon."""
        if job_ids != self._job_ids:
            self._job_ids, self._pause = job_ids, SHORTEST_PAUSE
        if not job_ids or time.monotonic() < self._last + self._pause:
            return {}
        self._last, self._pause = time.monotonic(), min(2 * self._pause, LONGEST_PAUSE)
        rows = await asyncio.to_thread(_squeue, job_ids)
        states = Counter(state if reason == "None" else f"{state}: {reason}" for _, state, reason in rows)
        self.summary = ", ".join(f"{count} {state}" for state, count in states.items())
        return {job_id: state for job_id, state, _ in rows if state in ENDED}


def _squeue(job_ids: list[str]) -> list[list[str]]:
    command = ["squeue", "--noheader", "--states=all", "--format=%i|%T|%r", f"--jobs={','.join(job_ids)}"]
    try:
        answer = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE).stdout
    except (OSError, subprocess.TimeoutExpired):
        return []
    return [line.split("|") for line in answer.splitlines() if line.count("|") == 2]
