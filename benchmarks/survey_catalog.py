"""What a reference catalogue of the whole sky costs a run, and what its vouching gains.

One visit of four CCDs, whose galaxies are too compact to be told from stars, is run with catalogues of more
and more rows. Each run is a process of its own.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import galsim
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

import fpfpipe
from benchmarks.hardware import describe_hardware
from benchmarks.table import print_table
from fpfpipe.demo.simulated import write_exposure
from fpfpipe.stages.simulate.ccd import Kind, Scene
from fpfpipe.stages.simulate.field import PsfField
from tests.pipeline.inputs.catalogs.surveys import all_sky, write_hats

PARTITION_ROWS = 250_000  # at most
FIELD = PsfField((1500, 1500))
SCENE = Scene(FIELD, 80, 40, 0, 0, star_snr=(40, 400), galaxy_snr=(40, 400), galaxy_radius=(0.03, 0.15))
COST = """
import json, sys, time
{work}
own = dict(line.split(":") for name in ("io", "status") for line in open(f"/proc/self/{{name}}"))
print(json.dumps([time.process_time(), int(own["VmHWM"].split()[0]) * 1024, int(own["rchar"])]))
"""
RUN = """
import fpfpipe
assert not fpfpipe.run(sys.argv[1], sys.argv[2], workers=1, config=json.loads(sys.argv[3])).failed
"""
READ_WHOLE = "import glob, pandas; pandas.read_parquet(glob.glob(sys.argv[1] + '/dataset/Norder*/*/*'))"


def write_visit(path: Path) -> np.ndarray:
    """Returns the stars' ra and dec, (2, n)."""
    parts = []
    for hdu, truth in write_exposure(path, [SCENE] * 4).items():
        stars = truth.kind == Kind.STAR
        parts.append(WCS(fits.getheader(path, hdu)).pixel_to_world_values(truth.x[stars], truth.y[stars]))
    fits.setval(path, "DATE-OBS", value="2024-01-01")
    return np.hstack(parts)


def write_catalog(folder: Path, stars: np.ndarray, n: int) -> None:
    ra, dec = np.hstack([stars, all_sky(n)])
    pmra, pmdec, color = np.random.default_rng(1).normal(0, [[3], [3], [0.5]], (3, len(ra)))
    columns = {"source_id": np.arange(len(ra)), "ra": ra, "dec": dec, "pmra": pmra, "pmdec": pmdec}
    write_hats(folder, columns | {"ref_epoch": np.full(len(ra), 2016.0), "bp_rp": color}, PARTITION_ROWS)


def cost(work: str, *arguments: object) -> list[str]:
    """CPU seconds, peak memory, and the bytes read, with those of Python's own files."""
    command = [sys.executable, "-c", COST.format(work=work), *map(str, arguments)]
    cpu, peak, read = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    return [f"{cpu:.1f}", f"{peak / 1e6:,.0f}", f"{read / 1e6:,.0f}"]


def size_error(store: Path) -> str:
    """The mean dT/T of the models against the truth, by GalSim's adaptive moments."""
    x, y = np.random.default_rng(0).uniform(0, 1499, (2, 20))

    def sizes(stamps: np.ndarray) -> np.ndarray:
        return np.array([galsim.Image(stamp.copy()).FindAdaptiveMom().moments_sigma for stamp in stamps]) ** 2

    true = sizes(FIELD.draw(x, y, 32))
    errors = [
        np.mean(sizes(fpfpipe.open_psf(store, "visit", ccd).draw(x, y)) / true - 1) for ccd in (1, 2, 3, 4)
    ]
    return f"{np.mean(errors):+.4f} ± {np.std(errors, ddof=1) / 2:.4f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("millions", type=float, nargs="*", default=[2.5, 10], help="of rows")
    with tempfile.TemporaryDirectory() as scratch:
        image, store, hats = (Path(scratch) / name for name in ("visit.fits", "store", "hats"))
        stars = write_visit(image)
        fpfpipe.run(image, store, workers=1)  # compiles, if need be
        shutil.rmtree(store)
        rows = [["a run with no catalogue", "", *cost(RUN, image, store, "{}"), size_error(store)]]
        config = json.dumps({"catalog": {"path": str(hats), "role": "vouch"}, "colors": {"path": str(hats)}})
        for millions in parser.parse_args().millions:
            shutil.rmtree(store)
            write_catalog(hats, stars, round(millions * 1e6))
            size = f"{sum(path.stat().st_size for path in hats.rglob('*.parquet')) / 1e6:,.0f}"
            name = f"{millions:g} million rows"
            rows.append([f"a run with {name}", size, *cost(RUN, image, store, config), size_error(store)])
            rows.append([f"pandas reads {name}", size, *cost(READ_WHOLE, hats), ""])
            shutil.rmtree(hats)
    print(describe_hardware(), end="\n\n")
    print_table(["", "catalogue (MB)", "CPU (s)", "peak memory (MB)", "read (MB)", "mean dT/T"], rows)


if __name__ == "__main__":
    main()
