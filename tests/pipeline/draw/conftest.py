import shutil
from types import SimpleNamespace

import pytest

import fpfpipe
from fpfpipe.draw import job
from fpfpipe.draw.table import TableOptions
from fpfpipe.graph.pool import ComputeOptions
from tests.pipeline.draw.skies import galaxies, write_field


@pytest.fixture(scope="session")
def sky(tmp_path_factory, thread_client):
    """The store of `skies.FIELD`, whose FITS files are gone, and a table of galaxies. Change none of it."""
    root = tmp_path_factory.mktemp("sky")
    write_field(root)
    options = {"colors": root / "stars.csv", "color_column": "g_i"}
    assert not fpfpipe.run(root / "exposures", root / "store", thread_client, **options).failed
    images = shutil.move(root / "exposures", root / "moved")
    (table := galaxies(3000)).to_parquet(root / "galaxies.parquet")
    return SimpleNamespace(store=root / "store", at=root / "galaxies.parquet", table=table, images=images)


@pytest.fixture
def draw(sky, tmp_path, thread_client):
    """Draw into tmp_path / "out". Options are those of the table, `stamps`, `size`, and whether on `dask`."""

    def draw(at=sky.at, store=sky.store, out=tmp_path / "out", stamps=False, size=32, dask=False, **options):
        compute = ComputeOptions(thread_client) if dask else ComputeOptions(workers=1)
        return job.draw(str(store), TableOptions(str(at), **options), str(out), compute, stamps, size)

    return draw


@pytest.fixture
def _in_small_parts(monkeypatch):
    """Makes the galaxies five pieces, some tiles with a part for each visit, and some shards of stamps."""
    monkeypatch.setattr("fpfpipe.draw.job._VISITS_AT_ONCE", 3)
    monkeypatch.setattr("fpfpipe.draw.table.PIECE_ROWS", 700)
    monkeypatch.setattr("fpfpipe.draw.sorting.BLOCK_ROWS", 16)
    monkeypatch.setattr("fpfpipe.draw.plan.BLOCK_ROWS", 16)
    monkeypatch.setattr("fpfpipe.draw.plan.TILE_ROWS", 1100)
    monkeypatch.setattr("fpfpipe.draw.plan.PART_COST", 1)
    monkeypatch.setattr("fpfpipe.draw.stamps.SHARD_CHUNKS", 3)
    monkeypatch.setattr("fpfpipe.draw.shapes._GROUP_ROWS", 100)
