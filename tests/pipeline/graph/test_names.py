import shutil

import pandas as pd
import pytest

import fpfpipe
from fpfpipe.demo.simulated import write_exposure
from tests.fields import centroids, scene


def names(status):
    return {each.source: each.exposure for each in status.exposures}


def write_namesakes(folder):
    paths = [folder / night / "image.fits" for night in ("night1", "night2")]
    for seed, path in enumerate(paths):
        path.parent.mkdir(parents=True)
        write_exposure(path, scene(), seed=seed)
    return [str(path) for path in paths]


def test_two_files_of_one_base_name_are_both_stored_and_keep_their_names(tmp_path, thread_client):
    paths, store = write_namesakes(tmp_path), tmp_path / "store"
    both = names(fpfpipe.run(paths, store, thread_client))
    assert centroids(store).exposure.nunique() == 2
    alone = fpfpipe.run(paths[1], store, thread_client)
    assert names(alone) == {paths[1]: both[paths[1]]}
    assert not alone.exposures[0].planned


def test_a_later_namesake_does_not_take_or_change_the_name(tmp_path, thread_client):
    paths, store = write_namesakes(tmp_path), tmp_path / "store"
    assert names(fpfpipe.run(paths[1], store, thread_client)) == {paths[1]: "image"}
    both = names(fpfpipe.run(paths, store, thread_client))
    assert both[paths[1]] == "image"
    assert both[paths[0]].startswith("image-")


def test_a_namesake_of_a_deleted_file_does_not_replace_its_result(tmp_path, thread_client):
    paths, store = write_namesakes(tmp_path), tmp_path / "store"
    fpfpipe.run(paths[0], store, thread_client)
    shutil.rmtree(tmp_path / "night1")
    fpfpipe.run(paths[1], store, thread_client)
    assert centroids(store).exposure.nunique() == 2


@pytest.mark.parametrize(
    "relocate", [shutil.move, lambda old, new: new.symlink_to(old)], ids=["moved", "linked"]
)
def test_a_file_by_another_path_is_the_same_exposure(tmp_path, thread_client, relocate):
    write_namesakes(tmp_path / "old")
    first = fpfpipe.run(tmp_path / "old", tmp_path / "store", thread_client)
    relocate(tmp_path / "old", tmp_path / "new")
    second = fpfpipe.run(tmp_path / "new", tmp_path / "store", thread_client)
    assert [each.exposure for each in second.exposures] == [each.exposure for each in first.exposures]
    assert not any(each.planned for each in second.exposures)


@pytest.mark.parametrize(
    "stem", ["_draft", "星 野 é", "a[1]*?#", "x=1", "<b>&'\"", "line\nbreak", "n" * 240, "\udce9"]
)
def test_any_file_name_reaches_the_tables(small_field, tmp_path, thread_client, stem):
    path = shutil.copy(small_field.images / "single.fits", tmp_path / f"{stem}.fits")
    (status,) = fpfpipe.run(path, tmp_path / "store [1]", thread_client).exposures
    assert not status.failures
    assert set(pd.read_parquet(tmp_path / "store [1]" / "centroids").exposure) == {status.exposure}
    assert fpfpipe.open_stamps(tmp_path / "store [1]").image.compute().shape[0] == status.stars
    assert fpfpipe.open_psf(tmp_path / "store [1]", status.exposure, 0).draw(9, 9).sum() == pytest.approx(
        1, abs=0.02
    )
