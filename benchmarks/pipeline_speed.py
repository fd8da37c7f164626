"""The whole of `fpfpipe run` beside source-extractor and psfex, with both sides pinned to one core.

    python -m benchmarks.pipeline_speed [--ccds 36]

Needs Linux, source-extractor, psfex, fpack and funpack, and 140 MB of temporary disk for each CCD.
"""

import argparse
import math
import os
import shutil
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fitsio
import threadpoolctl

import fpfpipe
from benchmarks import astromatic, psf_peers
from benchmarks.hardware import describe_hardware
from benchmarks.process import Cost, run_timed
from benchmarks.table import print_table
from fpfpipe.clusters.connect import connect
from fpfpipe.config import Config
from fpfpipe.demo.simulated import write_exposure
from fpfpipe.inputs.finding.listing import find_exposures
from fpfpipe.inputs.fits.layout import CcdLayout, plan_ccds
from fpfpipe.inputs.fits.pixels import read_ccd
from fpfpipe.process.tuning import tune_process
from fpfpipe.stages.centroid.measure import centroid_stars
from fpfpipe.stages.extract.stars import extract_stars
from fpfpipe.stages.psf.fit import fit_psf
from fpfpipe.stages.simulate.ccd import Scene
from fpfpipe.stages.simulate.field import PsfField
from fpfpipe.store.status import read_status

CCD = Scene(
    PsfField.with_coma(strength=0.3, shape=(4612, 2048), size_gradient=0.05), stars=500, galaxies=2500
)
SMALL = Scene(PsfField.with_coma(strength=0.3, shape=(512, 512)), 50, 50, 5, 5)
CCD_BYTES = 4 * math.prod(CCD.field.shape)
REPEATS = 5  # of the start-up commands; the least time counts
FPFPIPE = Path(sys.executable).with_name("fpfpipe")

# For each form of the exposure: its file's suffix, and the least speed-up that we accept.
FORMS = {"float32": (".fits", 8), "float32, Rice": (".fits.fz", 5), "16-bit, Rice": ("-16.fits.fz", 5)}


@dataclass(frozen=True)
class Race:
    """Both sides on one form of the exposure."""

    ours: Cost
    peers: dict[str, Cost]
    stages: Counter[str]  # seconds in each of ours, timed apart in this process
    floor: float  # seconds to read and decode the pixels once
    our_stars: int
    their_stars: int


def write_forms(stem: Path, scenes: Sequence[Scene]) -> dict[str, Path]:
    paths = {form: Path(f"{stem}{suffix}") for form, (suffix, _) in FORMS.items()}
    write_exposure(paths["float32"], scenes)
    run_timed(["fpack", "-r", paths["float32"]])
    write_exposure(paths["16-bit, Rice"], scenes, rice=True)
    return paths


def layouts_of(image: Path) -> list[CcdLayout]:
    settings = Config().input
    return plan_ccds(find_exposures([str(image)], settings)[0], settings)


def store_of(image: Path) -> Path:
    return Path(f"{image}.fpf")


def run_ours(image: Path) -> Cost:
    shutil.rmtree(store_of(image), ignore_errors=True)
    return run_timed([FPFPIPE, "run", image, "-o", store_of(image), "--workers", "1"])


def race(image: Path) -> Race:
    stages, floor = time_stages(image), time_fitsio(image)  # these also bring the file into the page cache
    ours = run_ours(image)
    (exposure,) = read_status(store_of(image)).exposures
    if exposure.models != exposure.ccds:
        raise RuntimeError(f"{image}: only {exposure.models} of {exposure.ccds} CCDs got a model")

    peers, catalog, plain = {}, image.with_name("peers.cat"), image
    if image.suffix == ".fz":
        plain = image.with_name("unpacked.fits")
        plain.unlink(missing_ok=True)
        peers["funpack"] = run_timed(["funpack", "-O", plain, image])
    peers["source-extractor"] = astromatic.source_extractor(plain, catalog)
    peers["psfex"] = astromatic.psfex(catalog)
    with fitsio.FITS(catalog.with_suffix(".psf")) as models:
        accepted = sum(hdu.read_header()["ACCEPTED"] for hdu in models[1:])
    return Race(ours, peers, stages, min(floor, stages["read"]), exposure.psf_stars, accepted)


def time_stages(image: Path) -> Counter[str]:
    config, seconds = Config(), Counter[str]()

    def timed(stage: str, function: Callable[..., Any], *arguments: Any) -> Any:
        start = time.process_time()
        result = function(*arguments)
        seconds[stage] += time.process_time() - start
        return result

    for layout in layouts_of(image):
        stamps = timed("extract", extract_stars, timed("read", read_ccd, layout), config.extract).stamps
        centroids = timed("centroid", centroid_stars, stamps)
        timed("PSF fit", fit_psf, stamps, centroids[config.centroid.method], config.psf)
    return seconds


def time_fitsio(image: Path) -> float:
    start = time.process_time()
    with fitsio.FITS(image) as hdus:
        for hdu in hdus[1:]:
            hdu.read()
    return time.process_time() - start


def time_piff(image: Path) -> float:
    """Seconds for Piff's usual fit of our stars on the first CCD."""
    case = psf_peers.Case.load(image.with_name("piff"), lambda: read_ccd(layouts_of(image)[0]))
    start = time.process_time()
    psf_peers.piff_pixels(case, order=2)
    return time.process_time() - start


def memory_status(field: str) -> int:
    """Bytes, from this process's /proc status."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(1024 * int(line.split()[1]) for line in lines if line.startswith(field))


def worker_memory(small: Path, image: Path) -> float:
    """A worker process's peak over its size after one small image, in CCDs of float32."""
    with (
        connect(workers=1, scheduler=None, cluster=None, client=None, in_process=False) as client,
        tempfile.TemporaryDirectory(dir=image.parent) as store,
    ):
        fpfpipe.run(small, store, client)
        (idle,) = client.run(memory_status, "VmRSS").values()
        fpfpipe.run(image, store, client)
        (peak,) = client.run(memory_status, "VmHWM").values()
    return (peak - idle) / CCD_BYTES


def quickest(*runs: Callable[[], Cost]) -> list[Cost]:
    """The quickest of each. They take turns, so that a passing load falls on all."""
    rounds = [[run() for run in runs] for _ in range(REPEATS)]
    return [min(costs, key=lambda cost: cost.wall) for costs in zip(*rounds, strict=True)]


def print_races(races: dict[str, Race]) -> None:
    rows = []
    for form, each in races.items():
        theirs = sum(each.peers.values(), Cost())
        parts = " + ".join(f"{name} {cost.wall:.1f}" for name, cost in each.peers.items())
        ratios = f"{theirs.wall / each.ours.wall:.1f}× ({theirs.cpu / each.ours.cpu:.1f}×)"
        floor = f"{each.floor:.2f} ({each.ours.wall / each.floor:.1f}×)"
        stars = f"{each.our_stars:,} / {each.their_stars:,}"
        rows.append([form, f"{each.ours.wall:.2f}", parts, ratios, f"{FORMS[form][1]}×", floor, stars])
    header = ["fpfpipe (s)", "peers (s)", "speed-up (by CPU time)", "target", "floor, s (we take)"]
    print_table(["exposure", *header, "PSF stars, ours / theirs"], rows)


def print_psf_fits(plain: Race, piff_seconds: float, ccds: int) -> None:
    ours = plain.stages["PSF fit"] / ccds
    fits = {"fpfpipe": ours, "psfex (target 15×)": plain.peers["psfex"].cpu / ccds, "Piff": piff_seconds}
    rows = ([name, f"{seconds:.3f}", f"{seconds / ours:,.0f}×"] for name, seconds in fits.items())
    print_table(["PSF fit", "s for one CCD", "over ours"], rows)
    print("Piff was timed on the first CCD only.\n")


def print_profile(races: dict[str, Race], start_up: float, ccds: int) -> None:
    columns = []
    for each in races.values():
        rest = each.ours.cpu - start_up - each.stages.total()
        shares = {**each.stages, "start-up, shared out": start_up, "the rest: store, WCS, Dask": rest}
        columns.append({name: f"{1000 * seconds / ccds:.1f}" for name, seconds in shares.items()})
    print_table(
        ["CPU ms for one CCD", *races], ([name, *(each[name] for each in columns)] for name in columns[0])
    )


def print_start_up(small: Path) -> float:
    """Returns the CPU seconds of a run on one small image."""
    imports = "import dask.distributed, astropy.io.fits, zarr"
    help_time, numpy_time, run_time, imports_time = quickest(
        lambda: run_timed([FPFPIPE, "--help"]),
        lambda: run_timed([sys.executable, "-c", "import numpy"]),
        lambda: run_ours(small),
        lambda: run_timed([sys.executable, "-c", imports]),
    )
    pairs = [
        ("`fpfpipe --help`", help_time, "`import numpy`", numpy_time, 2),
        ("`fpfpipe run`, one 512×512 image", run_time, f"`{imports}`", imports_time, 3),
    ]
    rows = (
        [name, f"{ours.wall:.3f}", beside, f"{theirs.wall:.3f}", f"{ours.wall / theirs.wall:.2f}", limit]
        for name, ours, beside, theirs, limit in pairs
    )
    print_table(["start-up", "s", "beside", "s", "ratio", "limit"], rows)
    return run_time.cpu


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--ccds", type=int, default=36, help="in the exposure")
    ccds = parser.parse_args().ccds
    if not (astromatic.installed() and shutil.which("fpack")):
        parser.error("install source-extractor, psfex and libcfitsio-bin")
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})  # every child inherits it
    threadpoolctl.threadpool_limits(1)
    tune_process()  # as the command line does, since the stages are timed here
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    print(f"{describe_hardware()}. One core; {ccds} CCDs of 2048×4612.\n")

    with tempfile.TemporaryDirectory() as folder:
        small = write_forms(Path(folder, "small"), [SMALL])
        for image in small.values():  # compile the kernels, and load them here
            time_stages(image)
            run_ours(image)
        start_up = print_start_up(small["float32"])
        images = write_forms(Path(folder, "exposure"), [CCD] * ccds)
        os.sync()  # so that writing them out falls on neither side
        races = {form: race(image) for form, image in images.items()}
        print_races(races)
        print_profile(races, start_up, ccds)
        print_psf_fits(races["float32"], time_piff(images["float32"]), ccds)
        peaks = [f"{worker_memory(small[form], image):.2f}" for form, image in images.items()]
        print_table(
            ["a worker's memory", *images, "limit"], [["peak over idle, in CCDs of float32", *peaks, 4]]
        )


if __name__ == "__main__":
    main()
