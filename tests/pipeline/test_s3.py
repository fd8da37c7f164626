"""Inputs and stores as s3:// URLs, against a real S3 server on loopback."""

import os
import uuid
from unittest import mock

import pandas as pd
import pytest
import s3fs
import xarray as xr
from moto.core import DEFAULT_ACCOUNT_ID
from moto.s3.models import s3_backends

import fpfpipe
from fpfpipe.store.root import Store, record_key
from fpfpipe.store.status import read_status
from tests.buckets import KEY_ID, SECRET, TOKEN, download, listing, s3_server, upload
from tests.fields import assert_same_results, centroids, cli, files_of

# S3 answers a listing in pages of 1,000 keys.
OVER_A_PAGE = 1005


@pytest.fixture(scope="module")
def s3():
    with s3_server() as (client, environment), mock.patch.dict(os.environ, environment):
        s3fs.S3FileSystem.clear_instance_cache()
        yield client
    s3fs.S3FileSystem.clear_instance_cache()


@pytest.fixture
def bucket(s3, small_field):
    """A new bucket, with the small field's exposures under raw/."""
    name = uuid.uuid4().hex
    s3.create_bucket(Bucket=name)
    upload(s3, small_field.images, name, "raw")
    return name


@pytest.fixture
def run(bucket, thread_client):
    """Bring the bucket's store up to date, and return the stages that this took for each exposure."""

    def run(inputs=f"s3://{bucket}/raw", **options):
        status = fpfpipe.run(inputs, f"s3://{bucket}/store", thread_client, **options)
        assert not status.failed
        return {each.exposure: each.planned for each in status.exposures if each.planned}

    return run


@pytest.mark.slow
def test_a_field_on_s3_equals_a_local_one_and_no_credential_is_kept(s3, bucket, small_field, tmp_path):
    s3.put_object(Bucket=bucket, Key="raw/broken.fits", Body=b"not FITS")
    store, report = f"s3://{bucket}/store", tmp_path / "report.html"
    commands = [
        cli("run", f"s3://{bucket}/raw/*.fits*", "-o", store, "--workers", "2", "--verbose"),
        cli("status", store, "--json"),
        cli("report", store, "-o", report),
        cli("export", store, "--format", "fits", "-o", tmp_path / "export"),
    ]
    assert [done.returncode for done in commands[::2]] == [1, 0], commands
    assert f"s3://{bucket}/raw/broken.fits" in commands[1].stdout
    assert len(files_of(tmp_path / "export")) == 3
    assert_same_results(download(s3, bucket, "store", tmp_path / "store"), small_field.store)

    assert report in files_of(tmp_path)
    written = [path.read_bytes() for path in files_of(tmp_path)]
    said = [(done.stdout + done.stderr).encode() for done in commands]
    for credential in (KEY_ID, SECRET, TOKEN):
        assert not any(credential.encode() in text for text in written + said)


def test_the_readers_and_plain_libraries_open_a_store_on_s3(bucket, run, small_field):
    run()
    store, table = f"s3://{bucket}/store", centroids(small_field.store)
    pd.testing.assert_frame_equal(centroids(store), table)
    pd.testing.assert_frame_equal(
        pd.read_parquet(f"{store}/centroids", storage_options={"anon": False}), table
    )
    assert fpfpipe.open_stamps(store).identical(fpfpipe.open_stamps(small_field.store))
    ours, theirs = (fpfpipe.open_psf(each, "single", 0).draw(50, 60) for each in (store, small_field.store))
    assert (ours == theirs).all()
    exposure = read_status(store).exposures[0]
    assert len(xr.open_zarr(f"{store}/{exposure.stamps}").image.values) == exposure.stars


def test_a_rerun_does_only_what_changed(s3, bucket, run, small_field):
    assert run().keys() == {"mosaic", "packed", "single"}
    before = listing(s3, bucket, "store")
    assert run() == {}
    assert listing(s3, bucket, "store") == before

    s3.copy_object(Bucket=bucket, Key="raw/single.fits", CopySource=f"{bucket}/raw/mosaic.fits")
    assert run() == {"single": ("stamps", "centroids", "psf")}

    for key in listing(s3, bucket, "raw"):
        s3.delete_object(Bucket=bucket, Key=f"raw/{key}")
    assert set(run(None, method="fpf1").values()) == {("centroids", "psf")}
    table = centroids(f"s3://{bucket}/store")
    assert table.x.equals(table.x_fpf1)
    assert len(listing(s3, bucket, "store")) == len(before)


def test_an_abandoned_draft_is_cleared(s3, bucket, run):
    run()
    before = listing(s3, bucket, "store")
    for exposure in ("single", "gone"):
        s3.put_object(
            Bucket=bucket, Key=f"store/exposures/{exposure}/0123456789ab/stamps/zarr.json", Body=b"{"
        )
    run()
    assert listing(s3, bucket, "store") == before


@pytest.mark.slow
def test_inputs_and_records_beyond_the_first_page_of_a_listing_are_found(bucket, run):
    run()
    # Straight into the server's memory, since two thousand requests would take a minute.
    server = s3_backends[DEFAULT_ACCOUNT_ID]["aws"]
    for number in range(OVER_A_PAGE):
        server.put_object(bucket, f"raw/a{number}.log", b"")
        server.put_object(bucket, f"store/{record_key(f'a{number}')}", b"{}")
    assert len(Store.open(f"s3://{bucket}/store").exposures()) == OVER_A_PAGE + 3
    for inputs in ("raw", "raw/*.fits*"):
        plan = fpfpipe.run(f"s3://{bucket}/{inputs}", f"s3://{bucket}/store", dry_run=True)
        assert [(each.exposure, each.planned) for each in plan.exposures] == [
            (name, ()) for name in ("mosaic", "packed", "single")
        ]


def test_a_prefix_that_holds_something_else_is_not_written_to(s3, bucket):
    before = listing(s3, bucket, "raw")
    with pytest.raises(fpfpipe.FpfpipeError, match="not an fpfpipe store"):
        fpfpipe.run(f"s3://{bucket}/raw", f"s3://{bucket}/raw")
    assert listing(s3, bucket, "raw") == before


@pytest.mark.parametrize(
    ("inputs", "store", "cause"),
    [
        ("s3://{}/raw", "s3://no-such-bucket/store", "no-such-bucket.*bucket does not exist"),
        ("s3://no-such-bucket/raw", "s3://{}/store", "no-such-bucket"),
        (f"s3://{KEY_ID}:{SECRET}@{{}}/raw", "s3://{}/store", "AWS_SECRET_ACCESS_KEY"),
        ("s3://{}/raw", f"s3://{KEY_ID}:{SECRET}@{{}}/store", "AWS_SECRET_ACCESS_KEY"),
    ],
    ids=["no bucket for the store", "no bucket of inputs", "keys in an input", "keys in the store's URL"],
)
def test_a_wrong_url_is_named_without_its_credentials(bucket, thread_client, inputs, store, cause):
    with pytest.raises(fpfpipe.FpfpipeError, match=cause) as caught:
        fpfpipe.run(inputs.format(bucket), store.format(bucket), thread_client)
    assert not any(part in str(caught.value) for part in (KEY_ID, *SECRET.split("/")))
