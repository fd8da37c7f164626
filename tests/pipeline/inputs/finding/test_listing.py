import os
from pathlib import Path

import pytest

from fpfpipe.errors import UsageError
from fpfpipe.inputs.finding.listing import find_exposures
from fpfpipe.inputs.settings import InputSettings


@pytest.fixture(autouse=True)
def _in_an_awkward_folder(tmp_path, monkeypatch):
    (tmp_path / "night [1]").mkdir()
    monkeypatch.chdir(tmp_path / "night [1]")


def touch(*names):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).touch()


def found(*inputs):
    exposures = find_exposures(inputs, InputSettings())
    assert all(os.path.isabs(exposure.image) for exposure in exposures)
    return [" ".join(map(os.path.relpath, (exposure.image, *exposure.sides))) for exposure in exposures]


def test_a_folder_is_searched_for_fits_files_at_any_depth():
    wanted = ["A.FIT", "b.fits.fz", "c.fts.gz", "deep/er/d.fits.bz2", "é 星.fits"]
    touch(*wanted, "notes.txt", "._b.fits", ".cache/e.fits", "store/fpfpipe.json", "store/x/f.fits")
    os.symlink("..", "deep/loop")
    assert found(".") == found("*") == wanted
    assert found("**/*.bz2") == ["deep/er/d.fits.bz2"]


def test_a_file_counts_once_however_it_is_named():
    touch("x/a.fits", "x/b.fits")
    os.symlink("x", "y")
    assert found("x/b.fits", "x", "./x/../x/*.fits", "y", Path("x/a.fits").absolute().as_uri()) == [
        "x/a.fits",
        "x/b.fits",
    ]


def test_a_name_that_exists_is_not_a_glob_and_a_glob_may_ask_for_other_suffixes():
    touch("a[1].fits", "a1.fits", "b.img")
    assert found("a[1].fits") == ["a[1].fits"]
    assert found("*.img") == ["b.img"]


@pytest.mark.parametrize(
    "names",
    [
        ("c4d_1_ooi_z_v1.fits.fz", "c4d_1_ood_z_v1.fits.fz", "c4d_1_oow_z_v1.fits.fz"),
        ("ztf_1_sciimg.fits", "ztf_1_mskimg.fits"),
        ("2p.fits.fz", "2p.flag.fits.gz", "2p.weight.fits"),
        ("STACK.FITS", "STACK.WEIGHT.FITS"),
        ("cell.unconv.fits", "cell.unconv.mask.fits", "cell.unconv.wt.fits"),
        ("m51_drz_sci.fits", "m51_drz_wht.fits"),
        ("m51.fits", "m51_mask.fits", "m51_var.fits"),
    ],
)
def test_side_files_go_with_their_image_however_it_is_named(names):
    touch(*names)
    assert found(names[0]) == found(*names) == found("*") == found(".") == [" ".join(names)]


def test_by_products_and_orphans_are_not_exposures():
    touch("D1_immasked.fits.fz", "D1_bkg.fits.fz", "lost_oow_r.fits", "slit_mask.fits", "a_oodles.fits")
    assert found(".") == ["D1_immasked.fits.fz", "a_oodles.fits", "slit_mask.fits"]


def test_a_missing_file_among_others_is_listed_so_that_it_fails_alone():
    touch("a.fits")
    assert found("a.fits", "gone.fits", "nowhere/b.fits") == ["a.fits", "gone.fits", "nowhere/b.fits"]


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (["gone.fits", "lost.fits"], r"gone\.fits: no such file, nor"),
        (["a.fits", "*.fz"], r"\*\.fz: no file matches"),
        (["a.fits[1]"], "ccd_hdus"),
        (["empty"], "empty: no FITS files"),
        (["a.weight.fits"], "side file; name its image"),
        (["@gone.txt"], r"gone\.txt: no such file"),
        (["@empty/notes.txt"], "names no files"),
        ([""], "empty"),
    ],
)
def test_inputs_that_give_nothing_are_a_usage_error(inputs, message):
    touch("a.fits", "a.weight.fits", "empty/notes.txt")
    with pytest.raises(UsageError, match=message):
        found(*inputs)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("data/a.fits\ndata/été 2.fits", "utf-8"),
        ("a.fits\r\n\r\n  été 2.fits \r\n", "utf-16"),
        ("# tonight\ndata\\a.fits  # cloudy\ndata\\été 2.fits\n", "cp1252"),
        ('Exposures of 3/4 March;;\n;;\nfile;;\n"a.fits";;\n"été 2.fits";;\n', "utf-8-sig"),
        ("*.fits", "utf-8"),
    ],
)
def test_a_list_is_read_as_people_save_it(text, encoding):
    touch("data/a.fits", "data/été 2.fits")
    Path("data/list.txt").write_bytes(text.encode(encoding))
    assert found("@data/list.txt") == ["data/a.fits", "data/été 2.fits"]


def test_a_missing_first_file_is_not_taken_for_a_title():
    touch("a.fits")
    Path("list").write_text("gone.fits\na.fits")
    assert found("@list") == ["a.fits", "gone.fits"]


def test_lists_nest_but_not_for_ever():
    touch("a.fits")
    Path("inner").write_text("a.fits")
    Path("outer").write_text("@inner")
    assert found("@outer") == ["a.fits"]
    Path("inner").write_text("@outer")
    with pytest.raises(UsageError, match="includes itself"):
        found("@outer")


def test_a_folder_is_listed_once(monkeypatch):
    touch(*(names := [f"{k:03}.fits" for k in range(50)]))
    listed, scandir = [], os.scandir
    monkeypatch.setattr(os, "scandir", lambda folder: listed.append(folder) or scandir(folder))
    assert found(*names, ".") == names
    assert len(listed) == 1
