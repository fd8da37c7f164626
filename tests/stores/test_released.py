"""What users stored with a release opens, whole, in every later one."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fpfpipe
from fpfpipe.store.records import FORMAT_VERSION
from fpfpipe.store.status import read_status
from tests.fields import centroids, cli
from tests.stores.make import read_everything

STORES = [Path(__file__).with_name(f"v{version}") for version in range(1, FORMAT_VERSION + 1)]
every_format = pytest.mark.parametrize("store", STORES, ids=lambda store: store.name)


@every_format
def test_it_reads_as_it_did_when_it_was_written(store):
    now = read_everything(store)
    for name, then in np.load(store.with_suffix(".npz")).items():
        if name.startswith(("table.", "stamps.")) and name != "stamps.image":
            np.testing.assert_array_equal(now[name], then, name)
        else:  # computed in float32, whose rounding depends on the processor
            np.testing.assert_allclose(now[name], then, rtol=0, atol=1e-5 * np.abs(then).max(), err_msg=name)
    assert [each.exposure for each in read_status(store).failed] == ["broken"]


@every_format
def test_it_opens_without_fpfpipe(store):
    stars = sum(
        xr.open_zarr(group).image.compute().shape[0] for group in store.glob("exposures/*/*/stamps.zarr")
    )
    assert stars == len(pd.read_parquet(store / "centroids")) > 100


@every_format
def test_it_can_be_centred_again_and_exported(store, tmp_path, thread_client):
    copy = shutil.copytree(store, tmp_path / "store")
    status = fpfpipe.run(None, copy, thread_client, method="poly")
    assert [each.exposure for each in status.failed] == ["broken"]
    assert np.nanmedian(np.abs(centroids(copy).x - centroids(store).x_poly)) < 0.01  # about their noise
    cli("export", store, "--format", "psfex", "-o", tmp_path / "models")
    assert len(list((tmp_path / "models").glob("*.psf"))) == len(status.exposures) - 1
