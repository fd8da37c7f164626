"""The whole of `fpfpipe run` beside source-extractor and psfex, with both sides pinned to one core.

    python -m benchmarks.pipeline_speed [--ccds 36] [--folder FOLDER]

Needs Linux, source-extractor, psfex, fpack and funpack, and 120 MB of disk for each CCD.
"""

import argparse
import math
import os
import shutil
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fitsio
import threadpoolctl

import fpfpipe
from benchmarks import astromatic
from benchmarks.exposures import FIELD, exposure
from benchmarks.hardware import describe_hardware
from benchmarks.process import Cost, run_timed
from benchmarks.table import print_table
from fpfpipe.clusters.connect import connect
from fpfpipe.config import Config
from fpfpipe.inputs.finding.listing import ExposureFiles
from fpfpipe.inputs.fits.layout import CcdLayout, plan_ccds
from fpfpipe.inputs.fits.pixels import read_ccd
from fpfpipe.inputs.wcs.sky_map import read_wcs
from fpfpipe.process.tuning import tune_process
from fpfpipe.stages import flow
from fpfpipe.store.status import read_status

FORMS = ("float32", "float32, Rice", "16-bit, Rice")
FPFPIPE = Path(sys.executable).with_name("fpfpipe")
CCD_BYTES = 4 * math.prod(FIELD.shape)


@dataclass(frozen=True)
class Race:
    """Both sides on one file."""

    ours: Cost
    peers: dict[str, Cost]
    our_stars: int
    their_stars: int

    @property
    def theirs(self) -> Cost:
        return sum(self.peers.values(), Cost())

    def row(self, name: str) -> list[str]:
        parts = " + ".join(f"{peer} {cost.cpu:.1f}" for peer, cost in self.peers.items())
        stars = f"{self.our_stars:,} / {self.their_stars:,}"
        return [name, f"{self.ours.cpu:.2f}", parts, speed_up(self.ours, self.theirs), stars]


RACE_HEADER = [
    "exposure",
    "fpfpipe, CPU s",
    "peers, CPU s",
    "speed-up (by the clock)",
    "PSF stars, ours / theirs",
]


def speed_up(ours: Cost, theirs: Cost) -> str:
    return f"{theirs.cpu / ours.cpu:.1f}× ({theirs.wall / ours.wall:.1f}×)"


def use_one_core() -> None:
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})  # every child inherits it
    threadpoolctl.threadpool_limits(1)
    tune_process()  # as the command line does, since the stages are timed here
    os.sync()  # so that writing the files out falls on neither side


def cache(path: Path) -> Path:
    """Put the file in the page cache. A virtual machine may drop it while the other side runs."""
    with path.open("rb", buffering=0) as file:
        buffer = bytearray(1 << 20)
        while file.readinto(buffer):
            pass
    return path


def run_ours(image: Path, scratch: Path) -> Cost:
    shutil.rmtree(scratch / "store", ignore_errors=True)
    return run_timed([FPFPIPE, "run", cache(image), "-o", scratch / "store", "--workers", "1"])


def race(image: Path, scratch: Path) -> Race:
    """We run before and after the peers, and the mean counts."""
    first = run_ours(image, scratch)
    (status,) = read_status(scratch / "store").exposures
    if status.models != status.ccds:
        raise RuntimeError(f"{image}: only {status.models} of {status.ccds} CCDs got a model")

    peers, catalog, plain = {}, scratch / "peers.cat", image
    if image.suffix == ".fz":
        (plain := scratch / "unpacked.fits").unlink(missing_ok=True)
        peers["funpack"] = run_timed(["funpack", "-O", plain, cache(image)])
    peers["source-extractor"] = astromatic.source_extractor(cache(plain), catalog)
    peers["psfex"] = astromatic.psfex(catalog)
    with fitsio.FITS(catalog.with_suffix(".psf")) as models:
        accepted = sum(hdu.read_header()["ACCEPTED"] for hdu in models[1:])
    return Race((first + run_ours(image, scratch)) / 2, peers, status.psf_stars, accepted)


def layouts_of(image: Path) -> list[CcdLayout]:
    return plan_ccds(ExposureFiles(str(image)), Config().input)


def time_stages(image: Path) -> dict[str, float]:
    """CPU seconds for each CCD."""
    config, seconds, matched = Config(), Counter[str](), []

    def timed(stage: str, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        start = time.process_time()
        result = function(*arguments, **options)
        seconds[stage] += time.process_time() - start
        return result

    for layout in layouts_of(image):
        ccd, wcs = timed("read", read_ccd, layout), timed("read", read_wcs, layout)
        stars, _ = timed("extract", flow.find_stars, ccd, config.extract, wcs)
        del ccd
        centroids = timed("centroid", flow.centre_stars, stars)[config.centroid.method]
        matched.append(timed("PSF fit", flow.match_stars, stars, centroids, settings=config.psf))
    timed("PSF fit", flow.fit_models, matched, config.psf)
    return {stage: total / len(matched) for stage, total in seconds.items()}


def print_stages(stages: dict[str, dict[str, float]]) -> None:
    rows = [[name, *(f"{1000 * seconds:.0f}" for seconds in each.values())] for name, each in stages.items()]
    print_table(["CPU ms for one CCD", *next(iter(stages.values()))], rows)


def time_piff(image: Path, scratch: Path) -> float:
    """CPU seconds for Piff's usual fit of our stars on the first CCD."""
    from benchmarks import psf_peers

    case = psf_peers.Case.load(scratch / "piff", lambda: read_ccd(layouts_of(image)[0]))
    start = time.process_time()
    psf_peers.piff_pixels(case, order=2)
    return time.process_time() - start


def memory_status(field: str) -> int:
    """Bytes, from this process's /proc status."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(1024 * int(line.split()[1]) for line in lines if line.startswith(field))


def worker_memory(small: Path, image: Path, scratch: Path) -> float:
    """A worker process's peak over its size after one small image, in CCDs of float32."""
    with connect(workers=1, scheduler=None, cluster=None, client=None, in_process=False) as client:
        fpfpipe.run(small, scratch / "memory", client)
        (idle,) = client.run(memory_status, "VmRSS").values()
        fpfpipe.run(image, scratch / "memory", client)
        (peak,) = client.run(memory_status, "VmHWM").values()
    return (peak - idle) / CCD_BYTES


def print_start_up(small: Path, scratch: Path) -> None:
    """The commands take turns, so that a passing load falls on all, and the quickest of three counts."""
    imports = "import dask.distributed, astropy.io.fits, zarr"
    commands = {
        "`fpfpipe --help`": lambda: run_timed([FPFPIPE, "--help"]),
        "`import numpy`": lambda: run_timed([sys.executable, "-c", "import numpy"]),
        "`fpfpipe run`, one 512×512 image": lambda: run_ours(small, scratch),
        f"`{imports}`": lambda: run_timed([sys.executable, "-c", imports]),
    }
    rounds = [[run().cpu for run in commands.values()] for _ in range(3)]
    times = list(zip(commands, map(min, *rounds), strict=True))
    rows = [
        [name, f"{ours:.2f}", beside, f"{theirs:.2f}", f"{ours / theirs:.2f}"]
        for (name, ours), (beside, theirs) in zip(times[::2], times[1::2], strict=True)
    ]
    print_table(["start-up", "CPU s", "beside", "CPU s", "ratio"], rows)


def print_further(one: Race, many: Race, ccds: int) -> None:
    ours, theirs = (many.ours - one.ours) / (ccds - 1), (many.theirs - one.theirs) / (ccds - 1)
    row = ["float32", f"{1000 * ours.cpu:.0f}", f"{1000 * theirs.cpu:,.0f}", speed_up(ours, theirs)]
    print_table(["each further CCD", "fpfpipe, CPU ms", "peers, CPU ms", RACE_HEADER[3]], [row])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--ccds", type=int, default=36, help="in the exposure; 2 or more")
    parser.add_argument("--folder", type=Path, help="keep the simulated files here, for the next time")
    parser.add_argument("--16-bit", dest="forms", action="store_const", const=FORMS, default=FORMS[:2])
    parser.add_argument("--piff", action="store_true", help="also time Piff on one CCD")
    options = parser.parse_args()
    if not (astromatic.installed() and shutil.which("fpack")):
        parser.error("install source-extractor, psfex and libcfitsio-bin")
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    print(f"{describe_hardware()}. One core; {options.ccds} CCDs of 2048×4612.\n")

    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        (folder := options.folder or scratch).mkdir(exist_ok=True)
        small, single = exposure(folder, "small"), exposure(folder, "survey")
        images = {form: exposure(folder, "survey", options.ccds, form) for form in options.forms}
        run_timed([FPFPIPE, "compile"])
        use_one_core()
        time_stages(exposure(folder, "small", form=FORMS[1]))  # loads the kernels here
        print_start_up(small, scratch)

        stages = {form: time_stages(cache(image)) for form, image in images.items()}
        races = {form: race(image, scratch) for form, image in images.items()}
        print_table(RACE_HEADER, [each.row(form) for form, each in races.items()])
        print_further(race(single, scratch), races["float32"], options.ccds)
        print_stages(stages)

        fits = {"fpfpipe": stages["float32"]["PSF fit"]}
        fits["psfex"] = races["float32"].peers["psfex"].cpu / options.ccds
        if options.piff:
            fits["Piff"] = time_piff(single, scratch)
        rows = ([peer, f"{each:.3f}", f"{each / fits['fpfpipe']:,.0f}×"] for peer, each in fits.items())
        print_table(["PSF fit", "CPU s for one CCD", "over ours"], rows)
        peak = worker_memory(small, images["float32"], scratch)
        print(f"A worker's peak memory over its idle size: {peak:.1f} CCDs of float32")


if __name__ == "__main__":
    main()
