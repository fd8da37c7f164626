"""What a visit of 62 CCDs costs a worker, the client and the store, with nothing simulated but the sky.

python -m benchmarks.scale
"""

import contextlib
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import psutil
from astropy.io import fits

from benchmarks.hardware import describe_hardware
from benchmarks.table import print_table
from fpfpipe.stages.simulate.ccd import Scene
from fpfpipe.stages.simulate.field import PsfField
from fpfpipe.store.root import Store
from tests.fields import files_of, unpack_visit, write_visit

CCDS = 62
SURVEY = Scene(PsfField((4612, 2048)), stars=500, galaxies=2500)
# Blank CCDs make the same messages as any, and so many a second that the client's idling counts for little.
BLANK = Scene(PsfField((48, 48)), stars=0, galaxies=0, cosmic_rays=0, hot_pixels=0)
FEW, MANY = 4, 64  # visits of blank CCDs; the client's cost is the slope between the two
SAMPLE_SECONDS = 0.05
MB = 1e6


@dataclass
class Run:
    """What one `fpfpipe run` cost, in CPU seconds and in bytes."""

    client_cpu: float = 0  # the scheduler's included, which lives in the client's process
    worker_cpu: float = 0
    worker_memory: int = 0


def measure(images: list[Path], store: Path) -> Run:
    """Run on one worker process. Beside a second visit, the first is not shared out."""
    shutil.rmtree(store, ignore_errors=True)
    run = Run()
    command = ["fpfpipe", "run", *images, "-o", store, "--workers", "1"]
    with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as client:
        while client.poll() is None:
            with contextlib.suppress(psutil.Error):
                run.client_cpu = sum(client.cpu_times()[:2])
                for worker in client.children():
                    run.worker_cpu = max(run.worker_cpu, sum(worker.cpu_times()[:2]))
                    run.worker_memory = max(run.worker_memory, _peak_memory(worker))
            with contextlib.suppress(psutil.TimeoutExpired):
                client.wait(SAMPLE_SECONDS)
    assert client.returncode == 0
    return run


def _peak_memory(process: psutil.Process) -> int:
    with contextlib.suppress(OSError, IndexError):
        return 1024 * int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0])
    return process.memory_info().rss


def write_blanks(folder: Path) -> list[Path]:
    paths = [write_visit(folder / "blank1.fits", 1, CCDS, BLANK)]
    for number in range(2, MANY + 1):
        paths.append(Path(shutil.copy(paths[0], folder / f"blank{number}.fits")))
        fits.setval(paths[-1], "EXPNUM", value=number)
    return paths


def main() -> None:
    print(describe_hardware())
    with tempfile.TemporaryDirectory() as name:
        folder, rows = Path(name), []
        store, blanks = folder / "store", write_blanks(folder)
        survey = write_visit(folder / "survey.fits", 100, CCDS, SURVEY)
        small = [write_visit(folder / f"small{number}.fits", number) for number in (101, 102)]
        measure(small, store)  # compiles
        start_up = measure(small, store)
        for packing in ("a file for each visit", "a file for each CCD"):
            real = measure([survey, *small], store)
            visit = Store(store).visit("DECam-100")
            stamps = sum(record.n_stars * record.stamp_size**2 for record in visit.exposures) * 5
            n_files = sum(visit.visit in str(path) for path in files_of(store))
            few, many = (measure(blanks[:n], store) for n in (FEW, MANY))
            ccd = (real.worker_cpu - start_up.worker_cpu) / CCDS
            client = (many.client_cpu - few.client_cpu) / (MANY - FEW)
            rows.append(
                [
                    packing,
                    f"{ccd * 1e3:.0f}",
                    f"{client * 1e3:.1f}",
                    f"{ccd * CCDS / client:,.0f}",
                    str(n_files),
                    f"{sum(visit.sizes.values()) / MB:.0f}",
                    f"{real.worker_memory / MB:.0f}",
                    f"{start_up.worker_memory / MB:.0f}",
                ]
            )
            if len(rows) == 1:
                survey, *blanks = (
                    unpack_visit(path, path.with_suffix(""))[0].parent for path in (survey, *blanks)
                )
    header = ["packing", "worker, ms a CCD", "client, ms a visit", "workers kept busy", "files", "stored, MB"]
    print_table([*header, "worker, MB", "on tiny CCDs, MB"], rows)
    ny, nx = SURVEY.field.shape
    print(f"A CCD is {ny * nx * 4 / MB:.0f} MB, and the visit's stamps are {stamps / MB:.0f} MB.")


if __name__ == "__main__":
    main()
