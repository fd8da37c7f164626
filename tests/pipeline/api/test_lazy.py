import functools

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import fpfpipe

COLUMNS = ("x", "y", "x_err", "y_err", "flags")
CUBE = ("star", "y", "x")


@pytest.fixture(scope="module")
def stamps(small_field):
    return fpfpipe.open_stamps(small_field.store).compute(scheduler="synchronous")


def assert_same(found, expected, rows=slice(None)):
    for name in COLUMNS:
        np.testing.assert_array_equal(found[name].values[rows], getattr(expected, name))


def assert_pooled_by_ccd(found, stamps):
    for exposure, ccd in set(zip(stamps.exposure.values, stamps.ccd.values, strict=True)):
        rows = ((stamps.exposure == exposure) & (stamps.ccd == ccd)).values
        own = stamps.isel(star=rows)
        places = np.column_stack([own.x0, own.y0]) + 16
        assert_same(found, fpfpipe.centroid(own.image, "pooled", mask=own["mask"], positions=places), rows)


@pytest.mark.parametrize("method", ["fpf3", "fpf1", "poly"])
@pytest.mark.parametrize("chunks", [-1, (7, 32, 32), (50, 20, 11)])
def test_any_chunks_give_the_centroids_of_the_whole_array(stamps, method, chunks):
    found = fpfpipe.map_centroids(da.from_array(stamps.image.values, chunks), method)
    assert_same(found.compute(), fpfpipe.centroid(stamps.image, method))


@pytest.mark.parametrize("chunks", [{}, {"star": 7}, {"star": 100, "x": 20}])
@pytest.mark.parametrize("shuffle", [False, True])
def test_pooled_pools_each_ccd_whatever_the_chunks_and_the_order(stamps, chunks, shuffle):
    if shuffle:
        stamps = stamps.isel(star=np.random.default_rng(0).permutation(stamps.sizes["star"]))
    assert_pooled_by_ccd(fpfpipe.map_centroids(stamps.chunk(chunks), "pooled").compute(), stamps)


@pytest.mark.parametrize("method", ["fpf3", "pooled"])
def test_nothing_is_computed_until_asked_and_then_on_any_scheduler(
    small_field, stamps, thread_client, method
):
    def refuse(*_, **__):
        raise AssertionError("computed too early")

    with dask.config.set(scheduler=refuse):
        lazy = fpfpipe.map_centroids(fpfpipe.open_stamps(small_field.store), method)
    expected = fpfpipe.map_centroids(stamps, method).compute(scheduler="synchronous")
    assert set(expected.coords) == set(stamps.coords) >= {"exposure", "ccd", "star_id", "x0", "y0"}
    for scheduler in ("threads", thread_client):
        assert lazy.compute(scheduler=scheduler).identical(expected)


def test_no_task_of_pooled_waits_on_a_chain_of_chunks():
    """Workers that wait on such a chain read ahead until their memory is full."""
    labels = {"ccd": ("star", da.arange(256, chunks=1) // 3)}
    lazy = fpfpipe.map_centroids(xr.DataArray(da.ones((256, 9, 9), chunks=(1, 9, 9)), labels, CUBE), "pooled")
    needs = lazy.x.data.dask.get_all_dependencies()
    depth = functools.cache(lambda key: 1 + max(map(depth, needs[key]), default=0))
    assert max(map(depth, needs)) < 20


def test_a_dataarray_may_have_any_axes_and_a_dataset_one_mask_for_all(stamps):
    expected = fpfpipe.centroid(stamps.image)
    for array in (stamps.image.transpose("x", "y", "star"), xr.DataArray(stamps.image.values)):
        assert_same(fpfpipe.map_centroids(array).compute(), expected)
    one = stamps.assign(mask=(("y", "x"), np.eye(32)))
    assert_same(fpfpipe.map_centroids(one).compute(), fpfpipe.centroid(stamps.image, mask=np.eye(32)))


@pytest.mark.parametrize("method", ["fpf3", "pooled"])
def test_no_stamps_give_no_centroids(stamps, method):
    assert fpfpipe.map_centroids(stamps.isel(star=slice(0)), method).compute().sizes == {"star": 0}


@pytest.mark.parametrize(
    ("stamps", "method", "message"),
    [
        (da.ones((9, 9)), "fpf3", "stamps must have the shape"),
        (da.ones((2, 9, 9), dtype=complex), "fpf3", "stamps must hold real"),
        ("a.zarr", "fpf3", "stamps must be a Dask array"),
        (xr.Dataset({"pixels": 1}), "fpf3", "stamps must have a variable called image"),
        (da.ones((2, 9, 9)), "fpf", "method cannot be 'fpf'"),
        (da.ones((2, 9, 9)), "pooled", "method .* exposure and ccd"),
    ],
)
def test_a_wrong_argument_is_named_at_once(stamps, method, message):
    with pytest.raises(ValueError, match=message):
        fpfpipe.map_centroids(stamps, method)
