import gzip
import pickle

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from astropy.table import Table

from fpfpipe.errors import UsageError
from fpfpipe.inputs.catalogs.pieces import plan_pieces
from fpfpipe.inputs.catalogs.settings import ColorSettings
from tests.pipeline.inputs.catalogs.surveys import all_sky, write_hats

N = 1000
RA, DEC = all_sky(N)
IDS, COLOR = 4295806720123456789 + np.arange(N), np.linspace(0, 3, N)
COLUMNS = {"objectId": IDS, "ra": RA, "dec": DEC, "color": COLOR}
CSV = pd.DataFrame(COLUMNS).to_csv(index=False)


def read(path, rows=150, column=None, **options):
    pieces = pickle.loads(
        pickle.dumps(plan_pieces(ColorSettings(str(path), column=column), rows=rows, **options))
    )
    parts = [pd.DataFrame(vars(piece.read())) for piece in pieces]
    assert [piece.n_rows for piece in pieces] == [len(part) for part in parts]
    assert [piece.first_row for piece in pieces] == np.cumsum([0, *map(len, parts[:-1])]).tolist()
    return pd.concat(parts, ignore_index=True), max(map(len, parts))


def assert_whole(table):
    expected = pd.DataFrame({"id": IDS, "ra": RA, "dec": DEC, "color": COLOR})
    pd.testing.assert_frame_equal(table, expected, rtol=0, atol=1e-12)
    np.testing.assert_array_equal(table.id, IDS)


@pytest.mark.parametrize(
    "kind", ["fits", "parquet", "ascii.csv", "ascii.ecsv", "ascii.commented_header", "votable"]
)
def test_the_pieces_are_the_table(tmp_path, kind):
    table = Table(COLUMNS)
    if kind not in ("ascii.csv", "ascii.commented_header"):
        table["ra"], table["ra"].unit = np.radians(RA), "rad"
    table.write(tmp_path / "a", format=kind)
    (tmp_path / "a.gz").write_bytes(gzip.compress((tmp_path / "a").read_bytes()))
    for name in ("a", "a.gz"):
        found, longest = read(tmp_path / name)
        assert_whole(found)
        assert longest < 160 or kind == "votable" or (kind, name) == ("parquet", "a.gz")


def test_small_row_groups_and_files_are_joined_in_order(tmp_path):
    for part in range(20):
        pd.DataFrame(COLUMNS)[50 * part :][:50].to_parquet(
            tmp_path / f"part.{part}.parquet", row_group_size=25
        )
    found, longest = read(tmp_path)
    assert_whole(found)
    assert longest == 150


def test_a_hats_catalogue_gives_each_row_once(tmp_path):
    write_hats(tmp_path, {"id": IDS, "lon": RA, "lat": DEC, "color": COLOR}, 80, "lon", "lat")
    assert_whole(read(tmp_path)[0].sort_values("id", ignore_index=True))


def test_a_fits_table_may_have_a_heap_and_go_on_in_the_next_hdu(tmp_path):
    table = Table(COLUMNS | {"curve": np.array([np.ones(row % 3) for row in range(N)], object)})
    others = fits.ImageHDU(np.ones((3, 3))), fits.BinTableHDU(Table({"a": [1]}))
    parts = (fits.table_to_hdu(table[rows]) for rows in (slice(400), slice(400, None)))
    fits.HDUList([fits.PrimaryHDU(), *others, *parts]).writeto(tmp_path / "a.fits")
    assert_whole(read(tmp_path / "a.fits")[0])


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Galaxies\n\n" + CSV.replace(",", ";").replace(".", ",").replace("\n", "\r\n"), "utf-8-sig"),
        (CSV.replace("\n", "\n\n# a comment\n").rstrip() + "\n(1000 rows)", "utf-8"),
        (CSV.replace("\n", ',"two\nlines"\n').replace('"two\nlines"', "note", 1), "utf-8"),
        (CSV.replace("\n", ',3" away\n').replace('3" away', "note", 1), "utf-8"),
        (CSV.replace("\n", "\r"), "utf-8"),
        (CSV, "utf-16"),
    ],
    ids=range(6),
)
def test_text_is_cut_between_rows(tmp_path, text, encoding):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    assert_whole(read(tmp_path / "a.csv")[0])


def test_one_id_that_is_no_integer_makes_all_text(tmp_path):
    for odd in ("007", "9" * 19, "NGC 1"):
        (tmp_path / "a.csv").write_text(CSV.replace(str(IDS[-1]), odd))
        assert list(read(tmp_path / "a.csv")[0].id) == [*map(str, IDS[:-1]), odd]


def test_the_id_and_the_colour_are_optional(tmp_path):
    pd.DataFrame({"ra": RA, "dec": DEC, "g": COLOR + 20, "i": 20, "n": 7}).to_parquet(tmp_path / "a")
    found, _ = read(tmp_path / "a", usual_color="bp_rp")
    assert list(found.id) == list(range(N))
    assert found.color.isna().all()
    for options in ({"column": "g - i"}, {"usual_color": "g - i"}):
        found, _ = read(tmp_path / "a", id="n", **options)
        np.testing.assert_allclose([found.color, found.id], [COLOR, np.full(N, 7)], atol=1e-12)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (None, {}, "no such file"),
        ("", {}, "the file is empty"),
        ("x,y\n1,2", {}, "no ra and dec found"),
        (CSV, {"id": "key"}, "no column 'key' for id"),
        (CSV, {"column": "bp_rp"}, "no column 'bp_rp' for the colour"),
        (CSV + "1,2,95,1", {}, "line 1002: dec = 95 degrees"),
        (CSV + "1,2,3,4,5", {}, "line 1002: 5 values"),
    ],
    ids=range(7),
)
def test_a_bad_table_is_refused_with_its_line(tmp_path, text, options, message):
    if text is not None:
        (tmp_path / "a.csv").write_text(text)
    with pytest.raises(UsageError, match=rf"a\.csv.*{message}"):
        read(tmp_path / "a.csv", **options)


def test_a_table_without_rows_has_no_pieces_and_a_cut_one_is_refused(tmp_path):
    for kind in ("fits", "parquet", "ascii.csv"):
        Table(COLUMNS)[:0].write(tmp_path / kind, format=kind)
        assert plan_pieces(ColorSettings(str(tmp_path / kind))) == []
    Table(COLUMNS).write(tmp_path / "a.fits")
    (tmp_path / "a.fits").write_bytes((tmp_path / "a.fits").read_bytes()[:20_000])
    with pytest.raises(UsageError, match="truncated"):
        read(tmp_path / "a.fits")
