import dataclasses
import os
import shutil

import astropy.units as u
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from fpfpipe.errors import InputError, UsageError
from fpfpipe.inputs.catalogs import dataset
from fpfpipe.inputs.catalogs.catalog import open_catalog
from fpfpipe.inputs.catalogs.colors import open_colors
from fpfpipe.inputs.catalogs.settings import CatalogSettings, ColorSettings
from fpfpipe.inputs.finding.fingerprints import MISSING, content_of, fingerprint
from fpfpipe.inputs.wcs.sky_map import read_wcs
from tests.buckets import s3_server
from tests.pipeline.inputs.catalogs.surveys import all_sky, by_healpix, write_hats
from tests.pipeline.inputs.files.test_access import web  # noqa: F401
from tests.pipeline.inputs.samples import SHAPE, TAN, clean, plan, write

N = 120_000
RA, DEC = all_sky(N)
COLUMNS = {"source_id": 2**62 + np.arange(N), "ra": RA, "dec": DEC, "color": np.sin(np.arange(N))}
# Across ra = 0, on each pole, beside one, on a corner of the largest HEALPix pixels, and elsewhere.
CENTRES = [(0.1, 20), (359.9, -0.3), (0, 90), (123, -89.7), (180, 86.5), (90, 41.81), (150.1, -32.2)]


@pytest.fixture(scope="module")
def forms(tmp_path_factory):
    folder = tmp_path_factory.mktemp("catalogs")
    write_hats(folder / "hats", COLUMNS, 2520, row_group_size=500)
    renamed = {{"ra": "lon", "dec": "lat"}.get(name, name): values for name, values in COLUMNS.items()}
    write_hats(folder / "collection/main", renamed, 2520, "lon", "lat", suffix="/", write_statistics=False)
    shutil.copytree(folder / "collection/main", folder / "collection/margin")
    (folder / "collection/collection.properties").write_text(
        "obs_collection=a\nhats_primary_table_url=main\n"
    )
    table, index = by_healpix(COLUMNS | {"ra": (RA + 180) % 360 - 180})
    pq.write_table(table, folder / "sorted.parquet", row_group_size=500)
    pq.write_to_dataset(table.append_column("tile", pa.array(index // 4**11)), folder / "hive", ["tile"])
    (folder / "hive/_SUCCESS").touch()
    return folder


def ccd_at(folder, ra, dec):
    """A CCD of 5 by 4 degrees, and the rows that astropy puts on it."""
    cards = TAN | {"CRVAL1": ra, "CRVAL2": dec, "CRPIX1": 120, "CRPIX2": 100, "CD1_1": -0.02, "CD2_2": 0.02}
    x, y = WCS(fits.Header(cards)).world_to_pixel_values(RA, DEC)
    rows = np.flatnonzero((x >= -0.5) & (x < SHAPE[1] - 0.5) & (y >= -0.5) & (y < SHAPE[0] - 0.5))
    return plan(write(folder / "a.fits", data=clean(), **cards))[0], rows, np.column_stack([x, y])[rows]


def assert_finds(path, folder, centre):
    layout, rows, pixels = ccd_at(folder, *centre)
    found, ids = open_catalog(CatalogSettings(str(path))).on_ccd(layout, read_wcs(layout), 1)
    assert len(rows) > 30
    assert sorted(ids) == [str(2**62 + row) for row in rows.tolist()]
    np.testing.assert_allclose(found[np.argsort(ids)], pixels, atol=1e-4)
    colors, _ = open_colors(ColorSettings(str(path))).match(RA[rows], DEC[rows])
    np.testing.assert_array_equal(colors, COLUMNS["color"][rows])


@pytest.fixture
def groups_read(monkeypatch):
    groups, read = [], dataset.read_batches
    monkeypatch.setattr(
        dataset, "read_batches", lambda group, *rest: groups.append(group) or read(group, *rest)
    )
    return groups


@pytest.mark.parametrize("form", ["hats", "collection", "sorted.parquet", "hive"])
def test_a_ccd_gets_all_its_stars_from_a_small_part_of_the_sky(forms, tmp_path, groups_read, form):
    for centre in CENTRES:
        groups_read.clear()
        assert_finds(forms / form, tmp_path, centre)
        assert sum(group.n_rows for group in set(groups_read)) < N / 6


def test_a_row_group_is_read_once_for_all_ccds_unless_it_is_too_large_to_keep(
    forms, groups_read, monkeypatch
):
    colors = open_colors(ColorSettings(str(forms / "hats")))
    for kept, reads in ((2_000_000, 1), (10, 3)):
        monkeypatch.setattr(dataset, "_LARGEST_KEPT", kept)
        groups_read.clear()
        assert [colors.match(RA[:1], DEC[:1])[0] for _ in range(3)] == [0] * 3
        assert len(groups_read) == reads * len(set(groups_read)) > 0


@pytest.mark.slow
def test_on_s3_too(forms, tmp_path, groups_read, monkeypatch):
    with s3_server() as (client, environment):
        for key, value in environment.items():
            monkeypatch.setenv(key, value)
        import s3fs

        s3fs.S3FileSystem.clear_instance_cache()
        client.create_bucket(Bucket="sky")
        assert_finds(forms / "hats", tmp_path, CENTRES[0])
        needed = {group.path for group in groups_read}  # the other partitions are not even opened
        for path in [*forms.glob("h*/**/*"), forms / "sorted.parquet"]:
            if path.is_file() and ("Npix" not in path.name or str(path) in needed):
                client.put_object(Bucket="sky", Key=str(path.relative_to(forms)), Body=path.read_bytes())
        for form in ("hats/", "hive", "sorted.parquet"):
            assert_finds(f"s3://sky/{form}", tmp_path, CENTRES[0])
        before = dataset.version("s3://sky/hive")
        assert before == dataset.version("s3://sky/hive/") != MISSING
        client.put_object(Bucket="sky", Key="hive/more.parquet", Body=b"")
        assert dataset.version("s3://sky/hive") != before
        s3fs.S3FileSystem.clear_instance_cache()


def test_a_web_server_sends_only_a_part_if_it_can(forms, tmp_path, web):  # noqa: F811
    for form in ("hats", "sorted.parquet"):
        (tmp_path / form).symlink_to(forms / form)
        web.sent = 0
        assert_finds(f"{web.url}/{form}", tmp_path, CENTRES[-1])
        assert web.sent < (forms / "sorted.parquet").stat().st_size / 4
        assert dataset.version(f"{web.url}/{form}") != MISSING
    web.ranges = False
    assert_finds(f"{web.url}/sorted.parquet", tmp_path, CENTRES[-1])


@pytest.mark.parametrize("form", ["hats", "stars.csv"])
def test_a_star_that_has_moved_onto_the_ccd_is_found(tmp_path, form):
    cards = TAN | {"CRVAL1": 0.03, "CRVAL2": 0.0, "CRPIX1": 11, "CRPIX2": 21}
    (layout,) = plan(write(tmp_path / "a.fits", data=clean(), **cards, **{"MJD-OBS": 61041.0}))
    # Ten years at 10" a year, the first from beyond the edges of the CCD and of its partition.
    columns = {"ra": [0.03, 0.03], "dec": [-100 * u.arcsec.to("deg"), 0], "pmra": [0, 1e4], "pmdec": [1e4, 0]}
    columns = {name: np.array(values) for name, values in (columns | {"ref_epoch": [2016.0] * 2}).items()}
    write_hats(tmp_path / "hats", columns, 2)
    pa.table(columns).to_pandas().to_csv(tmp_path / "stars.csv")
    catalog = open_catalog(CatalogSettings(str(tmp_path / form)))
    found, _ = catalog.on_ccd(layout, read_wcs(layout), 1)
    np.testing.assert_allclose(found, [[10, 20]], atol=0.01)
    assert len(catalog.on_ccd(dataclasses.replace(layout, mjd=57388.5 - 3652), read_wcs(layout), 1)[0]) == 0


def test_a_missing_or_damaged_partition_fails_only_the_ccds_that_need_it(forms, tmp_path, groups_read):
    copy = shutil.copytree(forms / "hats", tmp_path / "hats")
    assert_finds(copy, tmp_path, CENTRES[-1])
    needed = groups_read[0].path
    for spoil, cause in ((lambda path: os.truncate(path, 500), "magic bytes"), (os.remove, "no such file")):
        spoil(needed)
        assert_finds(copy, tmp_path, CENTRES[0])
        with pytest.raises(InputError, match=rf"Npix=\d+\.parquet: .*{cause}"):
            assert_finds(copy, tmp_path, CENTRES[-1])


def test_a_folder_may_hold_pixel_positions_but_must_hold_something(tmp_path):
    (tmp_path / "stars").mkdir()
    with pytest.raises(UsageError, match="stars: a folder without Parquet files"):
        open_catalog(CatalogSettings(str(tmp_path / "stars")))
    for k in range(2):
        pq.write_table(
            pa.table({"x": [5.0 + k], "y": [6], "ra": [1], "dec": [2]}), tmp_path / f"stars/{k}.parquet"
        )
    layout, *_ = ccd_at(tmp_path, 0, 0)
    catalog = open_catalog(CatalogSettings(str(tmp_path / "stars"), origin=0))
    assert catalog.on_ccd(layout, read_wcs(layout), 1)[0].tolist() == [[5, 6], [6, 6]]


def test_the_version_changes_with_any_file_and_its_content_not_with_a_copy(forms, tmp_path):
    assert dataset.version(str(forms / "sorted.parquet")) == fingerprint(str(forms / "sorted.parquet"))
    assert dataset.version(str(tmp_path / "nothing")) == MISSING
    first = dataset.version(str(forms / "hats"))
    copy = shutil.copytree(forms / "hats", tmp_path / "copy", copy_function=shutil.copy)
    assert content_of(first) == content_of(dataset.version(str(copy)))
    path = next(copy.rglob("Npix=*"))
    path.write_bytes(path.read_bytes()[::-1])
    assert content_of(first) != content_of(dataset.version(str(copy)))
