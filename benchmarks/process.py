"""Run a program, and measure what it cost."""

import os
import resource
import subprocess
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Cost:
    """Seconds. `cpu` is user plus system time, with that of the children that the program waited for."""

    cpu: float = 0.0
    wall: float = 0.0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.cpu + other.cpu, self.wall + other.wall)

    def __sub__(self, other: "Cost") -> "Cost":
        return Cost(self.cpu - other.cpu, self.wall - other.wall)

    def __truediv__(self, count: int) -> "Cost":
        return Cost(self.cpu / count, self.wall / count)


def run_timed(command: Sequence[str | os.PathLike[str]], folder: Path | None = None) -> Cost:
    """Run the command in the folder. If it fails, the error holds the end of its output."""
    before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    result = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    wall, after = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    if result.returncode:
        output = result.stdout[-2000:].decode(errors="replace")
        raise RuntimeError(f"{command[0]} ended with status {result.returncode}:\n{output}")
    return Cost(after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, wall)
