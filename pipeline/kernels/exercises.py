"""A program that compiles the kernels, by taking small simulated images through the flow on every core.

A kernel's types are known only when it is called, so the exercises enter the flow at different places. Each
kernel is compiled by the first process that needs it.
"""

import gc
import multiprocessing
import os
import sys
import tempfile
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NoReturn

import numpy as np
from dask.system import CPU_COUNT

from fpfpipe.config import Config
from fpfpipe.demo.simulated import write_exposure
from fpfpipe.inputs.finding.listing import ExposureFiles
from fpfpipe.inputs.fits.layout import plan_ccds
from fpfpipe.inputs.fits.pixels import read_ccd
from fpfpipe.inputs.wcs.sky_map import read_wcs
from fpfpipe.process.tuning import tune_process
from fpfpipe.stages.centroid.batch import Batch
from fpfpipe.stages.centroid.measure import function_of
from fpfpipe.stages.centroid.settings import METHODS
from fpfpipe.stages.data.centroids import Centroids
from fpfpipe.stages.flow import find_stars, fit_models, match_stars, measure_ccd
from fpfpipe.stages.psf.drawing import render_sums
from fpfpipe.stages.psf.moments import SumsOfImages
from fpfpipe.stages.simulate.ccd import Kind, Scene, simulate_ccd
from fpfpipe.stages.simulate.field import PsfField

SCENE = Scene(PsfField((400, 400), fwhm=3.5), stars=40, galaxies=8, star_snr=(60, 600))
CROWD = Scene(PsfField((300, 300), fwhm=3.0), stars=1500, galaxies=8, star_snr=(5, 600))


def measure_image(rice: bool, catalog: bool = False, centred: bool = True) -> None:
    config = Config()
    with tempfile.TemporaryDirectory(prefix="fpfpipe-") as folder:
        path = Path(folder, "exercise.fits")
        [truth] = write_exposure(path, SCENE, rice=rice).values()
        [layout] = plan_ccds(ExposureFiles(str(path)), config.input)
        ccd, wcs = read_ccd(layout), read_wcs(layout)
    positions = np.column_stack([truth.x, truth.y])[truth.kind == Kind.STAR] if catalog else None
    if centred:
        measure_ccd(ccd, config.extract, config.centroid, config.psf, wcs, positions)
        return
    # Past the centroid stage, whose kernels another process may be at.
    stars, _ = find_stars(ccd, config.extract, wcs, positions)
    x, y = stars.stamps.stars.x, stars.stamps.stars.y
    rough = Centroids(x, y, np.full(len(x), 0.1), np.full(len(x), 0.1), np.zeros(len(x), np.int32))
    fit_models([match_stars(stars, rough, settings=config.psf)], config.psf)


def centre_stamps(method: str, bare: bool = False) -> None:
    """Each has a bad pixel. Unless they are bare, their cores are known, as after the extract stage."""
    stamps = 1e4 * SCENE.field.draw(np.arange(40.0), np.arange(40.0))
    stamps = (stamps + np.random.default_rng(0).normal(size=stamps.shape)).astype(np.float32)
    n, ny, nx = stamps.shape
    stamps[:, ny // 2 + 3, nx // 2] = np.nan
    cores = None if bare else np.tile([nx / 2, ny / 2, 1.6], (n, 1))
    function_of(method)(Batch.prepare(stamps, np.ones(n), np.inf, np.zeros((n, 2)), np.ones(n, bool), cores))


def resolve_crowd() -> None:
    find_stars(simulate_ccd(CROWD)[0], Config().extract)


def draw_psf() -> None:
    star, x = SCENE.field.draw(np.zeros(1), np.zeros(1)).astype(float), np.zeros(1)
    render_sums(np.ones((1, 1)), star, x, x, 1, np.empty_like(star), np.arange(1))
    SumsOfImages(star, 1)


# The run beside us starts with the extract stage and goes on to fpf1. In this order nobody waits for long.
EXERCISES: list[Callable[[], None]] = [
    partial(centre_stamps, "pooled"),  # the longest by far
    partial(centre_stamps, "poly"),
    partial(measure_image, rice=True, centred=False),
    *(partial(centre_stamps, method) for method in METHODS),
    partial(measure_image, rice=False, catalog=True),
    partial(measure_image, rice=False),
]
# For the kernels that only hard fields, `fpfpipe.centroid` and the readers of a store need. A first run
# does not wait for these, but a site compiles them.
RARE_EXERCISES: list[Callable[[], None]] = [
    resolve_crowd,
    partial(centre_stamps, "poly", bare=True),
    draw_psf,
]


def main(receipt: Path, exercises: list[Callable[[], None]], cores: int) -> NoReturn:
    """Do the exercises, and then make the file `receipt`."""
    tune_process()
    gc.disable()  # the compiler makes millions of objects, and these processes are short-lived
    # Forked processes need not import everything again, but only on Linux is that safe.
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    with ProcessPoolExecutor(min(cores, len(exercises)), context) as pool:
        futures = [pool.submit(exercise) for exercise in exercises]
        threading.Thread(target=_end_with_parent, daemon=True).start()
        for future in futures:
            future.result()
    receipt.touch()
    os._exit(0)


def _end_with_parent() -> NoReturn:
    # Standard input is a pipe, which closes however the parent ends.
    os.read(sys.stdin.fileno(), 1)
    for child in multiprocessing.active_children():
        child.kill()
    os._exit(1)


if __name__ == "__main__":
    if "--all" in sys.argv[2:]:
        main(Path(sys.argv[1]), EXERCISES + RARE_EXERCISES, CPU_COUNT)
    # The run beside us compiles too, and each further process spends seconds on starting the compiler.
    main(Path(sys.argv[1]), EXERCISES, max(CPU_COUNT - 1, 1))
