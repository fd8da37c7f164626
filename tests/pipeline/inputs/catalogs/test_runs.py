"""A catalogue of the whole sky, from its files to a run's results."""

import shutil
from types import SimpleNamespace

import astropy.units as u
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import fpfpipe
from fpfpipe.demo.simulated import write_exposure
from fpfpipe.stages.simulate.ccd import Kind, Scene
from fpfpipe.stages.simulate.field import PsfField
from fpfpipe.store.records import SHAPES
from fpfpipe.store.root import Store
from fpfpipe.store.tables import read_table
from tests.fields import centroids
from tests.pipeline.inputs.catalogs.surveys import all_sky, write_hats

YEARS = 8.0  # from the catalogue's epoch to the exposure


@pytest.fixture(scope="module")
def sky(tmp_path_factory):
    """Two CCDs across ra = 0, with galaxies that pass for stars, and a catalogue of their fast stars.

    Each of its partitions that is far from them is damaged, so a run fails if it opens one.
    """
    folder, rng = tmp_path_factory.mktemp("sky"), np.random.default_rng(0)
    compact = {"galaxy_snr": (60, 300), "galaxy_radius": (0.02, 0.08)}
    scene = Scene(PsfField((600, 600)), 30, 15, 0, 0, star_snr=(60, 600), **compact)
    truth = write_exposure(folder / "a.fits", [scene, scene], pointing=(0.02, 50))
    fits.setval(folder / "a.fits", "DATE-OBS", value="2024-01-01T12:00:00")
    stars = []
    for hdu, own in truth.items():
        x, y = (values[own.kind == Kind.STAR] for values in (own.x, own.y))
        now = WCS(fits.getheader(folder / "a.fits", hdu)).pixel_to_world(x, y)
        pm = 400 * np.exp(2j * np.pi * rng.uniform(size=len(x)))  # mas a year, as east + i north
        then = now.spherical_offsets_by(-YEARS * pm.real * u.mas, -YEARS * pm.imag * u.mas)
        place = {"ra": then.ra.deg, "dec": then.dec.deg, "pmra": pm.real, "pmdec": pm.imag}
        stars.append(pd.DataFrame({"ccd": hdu, "x": x, "y": y, **place}))
    stars = pd.concat(stars, ignore_index=True)
    others = pd.DataFrame(np.column_stack(all_sky(20_000)), columns=["ra", "dec"])
    table = pd.concat([stars.drop(columns=["ccd", "x", "y"]), others], ignore_index=True)
    table = table.assign(source_id=2**62 + table.index, ref_epoch=2016.0, bp_rp=rng.uniform(0, 3, len(table)))
    write_hats(folder / "gaia", {name: values.to_numpy() for name, values in table.items()}, 200)
    for path in sorted((folder / "gaia").rglob("Npix=*"))[1:]:  # the first gives the columns
        if pq.read_table(path, partitioning=None)["dec"].to_numpy().max() < 0:
            path.write_bytes(b"PAR1")
    stars = stars.assign(color=table.bp_rp).set_index(table.source_id[: len(stars)].astype(str))
    return SimpleNamespace(image=folder / "a.fits", gaia=folder / "gaia", stars=stars, truth=truth)


def assert_at_their_true_places(found, sky):
    true = sky.stars.loc[found.catalog_id]
    assert len(found) > 0.6 * len(sky.stars)
    np.testing.assert_allclose(found[["ccd", "x", "y"]], true[["ccd", "x", "y"]], atol=0.3)


def test_listed_stars_are_found_where_they_have_moved_to(sky, tmp_path, thread_client):
    assert not fpfpipe.run(sky.image, tmp_path, thread_client, catalog=sky.gaia).failed
    assert_at_their_true_places(centroids(tmp_path).query("psf_star"), sky)
    still = {"catalog": {"path": str(sky.gaia), "pm_ra": "", "pm_dec": ""}}
    assert not fpfpipe.run(sky.image, tmp_path, thread_client, config=still).failed
    assert centroids(tmp_path).psf_star.sum() < 3


def test_vouching_keeps_compact_galaxies_out_of_the_psf(sky, tmp_path, thread_client):
    def n_galaxies(found):
        rows = (sky.truth[ccd].nearest(own.x.values, own.y.values)[0] for ccd, own in found.groupby("ccd"))
        return sum(
            np.sum(own.kind[near] != Kind.STAR) for own, near in zip(sky.truth.values(), rows, strict=True)
        )

    fpfpipe.run(sky.image, tmp_path, thread_client)
    assert n_galaxies(centroids(tmp_path).query("psf_star")) > 10
    fpfpipe.run(None, tmp_path, thread_client, config={"catalog": {"path": str(sky.gaia), "role": "vouch"}})
    table = centroids(tmp_path)
    assert n_galaxies(table.query("psf_star")) == 0
    assert (table.rejection == "unlisted").sum() > 10
    assert_at_their_true_places(table.query("psf_star"), sky)


def test_each_star_gets_its_colour_and_a_changed_partition_redoes_the_psf_alone(sky, tmp_path, thread_client):
    gaia, store = shutil.copytree(sky.gaia, tmp_path / "gaia"), tmp_path / "store"

    def run():
        (exposure,) = fpfpipe.run(sky.image, store, thread_client, colors=gaia).exposures
        opened = Store.open(store)
        shapes = pd.DataFrame(read_table(opened.objects, opened.record("a"), SHAPES))
        pairs = shapes.merge(sky.stars, on="ccd", suffixes=("", "_true"))
        pairs = pairs[np.hypot(pairs.x - pairs.x_true, pairs.y - pairs.y_true) < 1]
        assert len(pairs) == shapes.color.notna().sum() > 0.6 * len(sky.stars)  # galaxies have none
        return exposure.planned, (pairs.color - pairs.color_true).round(5).unique().tolist()

    assert run() == (("stamps", "centroids", "psf"), [0])
    assert run() == ((), [0])
    for path in (path for path in gaia.rglob("Npix=*") if path.stat().st_size > 4):
        table = pq.ParquetFile(path).read().to_pandas()
        table.assign(bp_rp=table.bp_rp + 1).to_parquet(path)
    assert run() == (("psf",), [1])
