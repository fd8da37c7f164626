"""Files become visits, and a visit is the same however and whenever its files come."""

import json
import os
import shutil
import threading
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.io import fits

import fpfpipe
from fpfpipe.errors import UsageError
from fpfpipe.graph import conductor, drafts, grouping, intake, tasks
from fpfpipe.graph.ledger import Ledger
from fpfpipe.inputs.cameras import visits
from fpfpipe.inputs.finding import listing
from fpfpipe.store import index
from fpfpipe.store.objects import Objects
from fpfpipe.store.status import read_status
from tests.fields import (
    assert_same_results,
    centroids,
    files_of,
    leftovers,
    snapshot,
    unpack_visit,
    write_visit,
)

ALL = ("stamps", "centroids", "psf")


@pytest.fixture(scope="module")
def field(tmp_path_factory, thread_client):
    """Two visits of four CCDs, as a file for each visit and as a file for each CCD, with their stores."""
    root = tmp_path_factory.mktemp("visits")
    (root / "packed").mkdir()
    for number in (7, 8):
        unpack_visit(write_visit(root / "packed" / f"c4d_{number}.fits", number), root / "apart")
    for name in ("packed", "apart"):
        assert not fpfpipe.run(root / name, root / f"{name}.fpf", thread_client).failed
    return SimpleNamespace(root=root, files=sorted((root / "apart").iterdir()), store=root / "apart.fpf")


@pytest.fixture
def copy(field, tmp_path, thread_client):
    """The files of `field` to change, and `run` for a store that is still empty."""
    images = shutil.copytree(field.root / "apart", tmp_path / "images")

    def run(inputs=images, **options):
        return fpfpipe.run(inputs, tmp_path / "store", thread_client, **options)

    return SimpleNamespace(images=images, files=sorted(images.iterdir()), store=tmp_path / "store", run=run)


def spy(monkeypatch, owner, name):
    """The arguments of each call from now on, with the thread that made it."""
    calls, original = [], getattr(owner, name)

    def recorded(*arguments):
        calls.append((*arguments, threading.current_thread()))
        return original(*arguments)

    monkeypatch.setattr(owner, name, recorded)
    return calls


def sizes(status):
    return {visit: len(exposures) for visit, exposures in status.visits.items()}


def test_one_file_and_a_file_for_each_ccd_give_the_same_bits(field):
    packed, apart = (centroids(field.root / f"{name}.fpf") for name in ("packed", "apart"))
    assert set(zip(apart.visit, apart.detector, strict=True)) == {
        (f"DECam-{n}", d) for n in (7, 8) for d in "1234"
    }
    of_the_file = ["exposure", "ccd", "star_id"]
    pd.testing.assert_frame_equal(
        packed.drop(columns=of_the_file), apart.drop(columns=of_the_file), check_exact=True
    )
    stamps = [fpfpipe.open_stamps(field.root / f"{name}.fpf").compute() for name in ("packed", "apart")]
    assert stamps[0].drop_vars(of_the_file).identical(stamps[1].drop_vars(of_the_file))
    for name in ("exposure", "visit", "detector"):
        assert list(stamps[1][name].values) == list(apart[name])
    for row in apart.drop_duplicates("exposure").index:
        ours = fpfpipe.open_psf(field.root / "packed.fpf", packed.exposure[row], packed.ccd[row])
        theirs = fpfpipe.open_psf(field.store, apart.exposure[row], apart.ccd[row])
        np.testing.assert_array_equal(ours.draw(100.3, 200.6), theirs.draw(100.3, 200.6))


def test_a_visit_is_twenty_files_that_plain_libraries_open(field):
    assert len(files_of(field.store)) == 2 * 20 + 1
    table = pd.read_parquet(field.store / "centroids")
    for exposure in read_status(field.store).exposures:
        ids = xr.open_zarr(field.store / exposure.stamps).star_id.values
        own = ids[exposure.first_star : exposure.first_star + exposure.stars]
        np.testing.assert_array_equal(own, table.star_id[table.exposure == exposure.exposure])


def test_a_dry_run_and_the_status_show_the_visits(field, copy):
    plan = copy.run(dry_run=True).plan().splitlines()
    assert plan[:2] == ["visit DECam-7: 4 files", "  D00000007_c01: stamps, centroids, psf (new)"]
    assert plan[-1] == "8 exposures to do, 0 up to date, in 2 visits"
    assert not copy.store.exists()
    status = read_status(field.store)
    assert "2 visits:\n  DECam-7: 4 files, 4 CCDs" in str(status)
    listed = json.loads(json.dumps(status.as_json()))["visits"]
    assert [(each["visit"], len(each["exposures"])) for each in listed] == [("DECam-7", 4), ("DECam-8", 4)]


def test_late_ccds_join_their_visit_and_their_neighbours_are_not_read_again(field, copy, monkeypatch):
    late = [copy.files[0], copy.files[2], copy.files[7]]
    early = [path for path in copy.files if path not in late]
    copy.run(early)
    for path in early[:2]:
        path.unlink()
    read = spy(monkeypatch, tasks, "read_ccd")
    assert {each.exposure for each in copy.run(late[:2]).exposures} == {path.stem for path in late[:2]}
    planned = {each.exposure: each.planned for each in copy.run().exposures if each.planned}
    assert planned == {path.stem: ALL[1:] for path in copy.files[4:7]} | {late[2].stem: ALL}
    assert sorted(layout.path for layout, _ in read) == list(map(str, late))
    assert_same_results(copy.store, field.store)


def test_headers_are_read_on_the_workers_and_only_of_what_changed(copy, monkeypatch):
    opened = spy(monkeypatch, visits, "identify")
    copy.run(until="stamps")
    assert len(opened) == 8
    assert threading.main_thread() not in {call[-1] for call in opened}
    opened.clear()
    os.utime(copy.files[3], ns=(1, 1))
    copy.run(until="stamps")
    assert [call[0].image for call in opened] == [str(copy.files[3])]


def test_a_bad_file_fails_alone_and_joins_when_it_is_mended(field, copy):
    whole = copy.files[1].read_bytes()
    copy.files[1].write_bytes(whole[:100])  # too little to tell its visit by
    copy.files[6].write_bytes(copy.files[6].read_bytes()[:20000])
    status = copy.run()
    assert [each.exposure for each in status.failed] == [copy.files[1].stem, copy.files[6].stem]
    assert centroids(copy.store).groupby("visit").detector.nunique().tolist() == [3, 3]

    before = {key: value for key, value in snapshot(copy.store).items() if key.startswith("exposures")}
    assert len(copy.run().failed) == 2
    assert before.items() <= snapshot(copy.store).items()  # the retry has not cost their neighbours' fit

    for number in (1, 6):
        shutil.copy(field.files[number], copy.files[number])
    assert not copy.run().failed
    assert sizes(read_status(copy.store)) == {"DECam-7": 4, "DECam-8": 4}
    assert_same_results(copy.store, field.store)


def test_a_file_that_breaks_keeps_its_result_when_its_visit_is_joined_anew(field, copy):
    copy.run(copy.files[1:])
    copy.files[1].write_bytes(b"not FITS")
    (failed,) = copy.run().failed
    assert "the earlier result is kept" in failed.failures[0]
    assert_same_results(copy.store, field.store)


def test_a_fault_in_the_visits_fit_costs_only_the_ccd_that_causes_it(copy, monkeypatch):
    fit, bad = drafts.flow.fit_models, []

    def fit_unless_bad(ccds, settings):
        bad[:] = bad or [ccds[1]]
        if any(ccd is bad[0] for ccd in ccds):
            raise ZeroDivisionError("by design")
        return fit(ccds, settings)

    monkeypatch.setattr(drafts.flow, "fit_models", fit_unless_bad)
    status = copy.run(copy.files[:4])
    assert [(each.models, len(each.failures)) for each in status.exposures] == [
        (1, 0),
        (0, 1),
        (1, 0),
        (1, 0),
    ]
    assert "fitted by itself" in str(status)


@pytest.mark.parametrize("together", [True, False], ids=["at once", "later"])
def test_a_second_processing_in_another_folder_is_another_visit_and_says_so(copy, together):
    first, second = copy.images / "r1", copy.images / "r2"
    for folder, files in ((first, copy.files[:3]), (second, copy.files[1:4])):
        folder.mkdir()
        for path in files:
            shutil.copy(path, folder)
    if not together:
        copy.run(first, until="stamps")
    status = copy.run([first, second], until="stamps")
    folders = {visit: {os.path.dirname(e.source) for e in each} for visit, each in status.visits.items()}
    assert folders.pop("DECam-7") == {str(first)}
    assert list(folders.values()) == [{str(second)}]
    assert len(status.exposures) == 6
    assert "kept apart" in str(read_status(copy.store))
    assert not any(each.planned for each in copy.run([first, second], until="stamps").exposures)


def test_a_second_processing_of_one_ccd_beside_the_first_is_a_visit_by_itself(copy):
    twin = shutil.copy(copy.files[0], copy.images / "D00000007_c01_again.fits")
    status = copy.run([*copy.files[:4], twin], until="stamps")
    assert sizes(status) == {"D00000007_c01_again": 1, "DECam-7": 4}
    assert f"{copy.files[0]} is detector 1 of the same exposure" in str(status)


def test_files_that_differ_in_their_pipelines_version_are_kept_apart(copy):
    for path, version in zip(copy.files, "1122", strict=False):
        fits.setval(path, "PLVER", value=version)
    status = copy.run(copy.files[:4], until="stamps")
    assert list(sizes(status).values()) == [2, 2]
    assert "its headers name visit DECam-7, but differ" in str(status)


def test_a_file_whose_header_changes_moves_to_its_new_visit(field, copy):
    fits.setval(copy.files[3], "EXPNUM", value=8)
    fits.setval(copy.files[3], "CCDNUM", value=9)
    assert sizes(copy.run()) == {"DECam-7": 3, "DECam-8": 5}
    shutil.copy(field.files[3], copy.files[3])
    copy.run(copy.files[3])
    assert sizes(read_status(copy.store)) == {"DECam-7": 4, "DECam-8": 4}
    assert_same_results(copy.store, field.store)


def test_grouping_can_be_turned_on_later_without_reading_pixels(field, copy, monkeypatch):
    assert len(copy.run(config={"visit": {"group": False}}).visits) == 8
    with pytest.raises(UsageError, match="name the files too"):
        copy.run(None, config={"visit": {"group": True}})
    read = spy(monkeypatch, tasks, "read_ccd")
    copy.run()
    assert not read
    assert_same_results(copy.store, field.store)


@pytest.mark.parametrize("nth", range(5))
def test_a_move_that_is_cut_short_shows_each_star_once_and_is_finished_later(field, copy, monkeypatch, nth):
    fits.setval(copy.files[5], "EXPNUM", value=7)
    fits.setval(copy.files[5], "CCDNUM", value=9)
    copy.run()
    shutil.copy(field.files[5], copy.files[5])
    steps = iter(range(99))

    def stopping(original):
        def step(objects, *arguments):
            if next(steps) == nth:
                raise KeyboardInterrupt
            return original(objects, *arguments)

        return step

    with monkeypatch.context() as patch:
        for name in ("copy", "move", "prune"):
            patch.setattr(Objects, name, stopping(getattr(Objects, name)))
        with pytest.raises(KeyboardInterrupt):
            copy.run()
    table = centroids(copy.store)
    assert sorted(zip(table.exposure, table.star_id, strict=True)) == sorted(
        centroids(field.store)[["exposure", "star_id"]].itertuples(index=False, name=None)
    )
    assert list(fpfpipe.open_stamps(copy.store).exposure.values) == list(table.exposure)
    assert not pd.read_parquet(copy.store / "centroids").duplicated(["exposure", "star_id"]).any()
    copy.run()
    assert_same_results(copy.store, field.store)


def test_files_in_any_order_beyond_the_horizon_give_the_same(field, copy, monkeypatch):
    monkeypatch.setattr(listing, "BLOCK", 2)
    monkeypatch.setattr(intake, "_FEWEST_FILES", 1)
    monkeypatch.setattr(grouping, "HORIZON", 0)
    status = copy.run([copy.files[i] for i in (0, 4, 5, 1, 6, 0, 2, 7, 3)])
    assert [each.planned for each in status.exposures] == [ALL] * 8
    assert_same_results(copy.store, field.store)


def test_the_first_visits_are_stored_before_the_last_files_are_listed(copy, monkeypatch):
    absent = [copy.images / f"absent{number:03}.fits" for number in range(120)]
    monkeypatch.setattr(listing, "BLOCK", 8)
    monkeypatch.setattr(intake, "_MOST_FILES", 16)
    monkeypatch.setattr(grouping, "HORIZON", 4)
    monkeypatch.setattr(conductor, "_LEAST_BACKLOG", 8)
    monkeypatch.setattr(conductor, "_BACKLOG_PER_THREAD", 1)
    stored, name = [], Ledger.name

    def look_and_name(ledger, block):
        stored.append((copy.store / "records" / "DECam-7.json").exists())
        return name(ledger, block)

    monkeypatch.setattr(Ledger, "name", look_and_name)
    assert len(copy.run([*copy.files[:4], *absent]).failed) == len(absent)
    assert (stored[0], stored[-1]) == (False, True)


def test_a_lone_visit_is_shared_out_among_the_threads(copy, monkeypatch):
    shares = spy(monkeypatch, drafts, "process_share")
    copy.run(copy.files[:4])
    assert sorted(call[2:4] for call in shares) == [(0, 1), (1, 2), (2, 3), (3, 4)]


def test_lost_stamps_are_cut_again_for_the_whole_visit(field, copy):
    copy.run()
    next(copy.store.glob("exposures/DECam-7/*/stamps.zarr/image/c*")).unlink()
    copy.run(copy.files[0])
    assert_same_results(copy.store, field.store)


@pytest.mark.parametrize("spoil", [b"", b"[1, 2]\n", b"\xff{", None], ids=["empty", "other", "torn", "old"])
def test_the_index_is_only_a_hint(field, copy, monkeypatch, spoil):
    monkeypatch.setattr(index, "FEWEST_VISITS", 1)
    copy.run(copy.files[:6])
    old = (copy.store / "index.jsonl").read_bytes()
    copy.run()
    whole = (copy.store / "index.jsonl").read_bytes()
    (copy.store / "index.jsonl").write_bytes(old if spoil is None else spoil)
    assert fpfpipe.open_psf(copy.store, copy.files[7].stem, 0).draw(9, 9).max() > 0
    assert not any(each.planned for each in copy.run().exposures)
    assert (copy.store / "index.jsonl").read_bytes() == whole


def test_a_table_in_a_folder_is_skipped_and_one_that_is_named_fails(copy, caplog, monkeypatch):
    table = copy.images / "stars.fits"
    fits.BinTableHDU.from_columns([fits.Column("x", "D", array=[1.0])]).writeto(table)
    assert not copy.run(until="stamps").failed
    assert f"{table}: skipped, since it holds no image" in caplog.text
    opened = spy(monkeypatch, visits, "identify")
    assert len(copy.run(until="stamps").exposures) == 8
    assert not opened
    (failed,) = copy.run(table).failed
    assert "no image in it" in failed.failures[0]
    copy.run(until="stamps")
    assert not read_status(copy.store).failed
    assert leftovers(copy.store) == set()
    with pytest.raises(UsageError, match="holds no image, and nor does any other input"):
        copy.run(copy.images / "star*.fits")
