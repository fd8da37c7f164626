"""Small simulated fields, and ways to compare the stores that are made of them."""

import os
import subprocess
import sys
from pathlib import Path

import dask
import numpy as np
import pandas as pd
from astropy.io import fits

import fpfpipe
from fpfpipe.demo.simulated import write_exposure
from fpfpipe.stages.simulate.ccd import Scene
from fpfpipe.stages.simulate.field import PsfField
from fpfpipe.store.root import Store

COMMAND = [sys.executable, "-m", "fpfpipe"]


def scene(fwhm=3.5, stars=30, size=400):
    return Scene(PsfField((size, size), fwhm=fwhm), stars, 8, 3, 3, star_snr=(60, 600))


def write_field(folder, n):
    """Write n exposures of one small CCD."""
    Path(folder).mkdir(exist_ok=True)
    paths = [Path(folder) / f"exp{i:04}.fits" for i in range(n)]
    for seed, path in enumerate(paths):
        write_exposure(path, scene(), seed=seed)
    return paths


def write_visit(path, number, n_ccds=4, shown=None):
    """Write DECam's exposure of that number as one file."""
    write_exposure(path, [shown or scene(3.2 + ccd % 3 / 2) for ccd in range(n_ccds)], seed=number)
    with fits.open(path, "update") as hdus:
        hdus[0].header.update(INSTRUME="DECam", EXPNUM=number)
        for ccd, hdu in enumerate(hdus[1:], 1):
            hdu.header["CCDNUM"] = ccd
    return path


def unpack_visit(path, folder):
    """Write each CCD of a visit as a file of its own, as the DES archive serves them."""
    Path(folder).mkdir(exist_ok=True, parents=True)
    paths = []
    with fits.open(path) as hdus:
        shared = {key: hdus[0].header[key] for key in ("INSTRUME", "EXPNUM")}
        for hdu in hdus[1:]:
            paths.append(Path(folder) / f"D{shared['EXPNUM']:08}_c{hdu.header['CCDNUM']:02}.fits")
            single = fits.PrimaryHDU(hdu.data, hdu.header)
            single.header.update(shared)
            single.writeto(paths[-1])
    return paths


def cli(*arguments, **options):
    command = [*COMMAND, *map(os.fspath, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=600, check=False, **options)


def files_of(store):
    return sorted(path for path in Path(store).rglob("*") if path.is_file())


def snapshot(store):
    """Every result's file, with its time and length."""
    stats = {path: path.stat() for path in files_of(store) if path.name != "fpfpipe.json"}
    return {str(path.relative_to(store)): (stat.st_mtime_ns, stat.st_size) for path, stat in stats.items()}


def leftovers(store):
    """The files that no record accounts for."""
    expected = {"fpfpipe.json", "index.jsonl"}
    for visit in Store.open(store).visits():
        expected.update([f"records/{visit.visit}.json"], visit.sizes)
        if "centroids" in visit.stages:
            expected.add(f"centroids/{visit.visit}.parquet")
    return {str(path.relative_to(store)) for path in files_of(store)} - expected


def centroids(store):
    with dask.config.set({"dataframe.convert-string": False}):  # keeps the dtypes that plain pandas gives
        return fpfpipe.open_centroids(store).compute(scheduler="synchronous").reset_index(drop=True)


def assert_same_results(store, reference):
    """Tables, stamps and models agree to the bit, and no draft is left."""
    table = centroids(reference)
    assert len(table) > 0
    pd.testing.assert_frame_equal(centroids(store), table, check_exact=True)
    pd.testing.assert_frame_equal(pd.read_parquet(Path(store) / "centroids"), table, check_exact=True)
    ours, theirs = (fpfpipe.open_stamps(each).compute(scheduler="synchronous") for each in (store, reference))
    assert ours.identical(theirs)
    for exposure, ccd in set(zip(table.exposure, table.ccd, strict=True)):
        drawn = [fpfpipe.open_psf(each, exposure, ccd).draw(100.3, 200.6) for each in (store, reference)]
        np.testing.assert_array_equal(*drawn)
    assert leftovers(store) == set()
