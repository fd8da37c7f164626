import gzip

import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from astropy.wcs import WCS

from fpfpipe.errors import InputError, UsageError
from fpfpipe.inputs.catalogs.catalog import open_catalog
from fpfpipe.inputs.catalogs.settings import CatalogSettings
from fpfpipe.inputs.wcs.sky_map import read_wcs
from tests.pipeline.inputs.samples import STARS, TAN, clean, image, plan, write

# Just south of the equator, where the sign of a sexagesimal declination is on a zero.
CARDS = TAN | {"CRVAL2": -0.2}
RA, DEC = WCS(fits.Header(CARDS)).all_pix2world(STARS, 0).T
IDS = [str(4295806720123456789 + k) for k in range(len(STARS))]
ROWS = [f"{name},{ra:.9f},{dec:.9f},17.5" for name, ra, dec in zip(IDS, RA, DEC, strict=True)]
CSV = "\n".join(["source_id,ra,dec,mag", *ROWS, "1,10.5,-0.2,9", "2,150.1,40.5,9", ""])


@pytest.fixture
def place(tmp_path):
    """Reads a catalogue, from text or from a path, and puts it on each CCD of an exposure."""

    def place(catalog, exposure=None, saved_as="utf-8", **settings):
        if isinstance(catalog, str):
            (tmp_path / "stars.txt").write_bytes(catalog.encode(saved_as))
            catalog = tmp_path / "stars.txt"
        layouts = plan(exposure or write(tmp_path / "a.fits", data=clean(), **CARDS))
        stars = open_catalog(CatalogSettings(str(catalog), **settings))
        found = [stars.on_ccd(layout, read_wcs(layout), len(layouts)) for layout in layouts]
        return found if len(found) > 1 else found[0]

    return place


@pytest.fixture
def mosaic(tmp_path):
    return write(tmp_path / "mosaic.fits", image(clean(), "S29", CCDNUM=7), image(clean(), "N2", CCDNUM=1))


def assert_clean(found, ids=IDS, rows=slice(None)):
    np.testing.assert_allclose(found[0], STARS[rows], atol=2e-3)  # the least precise text has 3 decimals
    assert found[1] == (ids and ids[rows])


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("fits", {}),
        ("parquet", {}),
        ("votable", {}),
        ("votable", {"tabledata_format": "binary2"}),
        ("ascii.ecsv", {}),
        ("ascii.ecsv", {"delimiter": ","}),
        ("ascii.csv", {}),
        ("ascii.tab", {}),
        ("ascii.basic", {}),
        ("ascii.commented_header", {}),
        ("ascii.fixed_width", {}),
        ("ascii.fixed_width_two_line", {}),
    ],
)
def test_every_format_gives_the_same_stars_and_every_digit_of_their_ids(tmp_path, place, kind, options):
    table = Table({"SOURCE_ID": np.array(IDS, "i8"), "note": ['a, "b" c'] * len(IDS), "ra": RA, "dec": DEC})
    if "fixed" in kind:
        del table["note"]
    table.write(tmp_path / "stars", format=kind, **options)
    assert_clean(place(tmp_path / "stars"))
    (tmp_path / "stars.gz").write_bytes(gzip.compress((tmp_path / "stars").read_bytes()))
    assert_clean(place(tmp_path / "stars.gz"))


@pytest.mark.parametrize("kind", ["fits", "votable", "ascii.ecsv", "parquet"])
def test_units_and_missing_values_are_honoured(tmp_path, place, kind):
    ids = MaskedColumn(np.array(IDS, "i8"), mask=np.arange(len(IDS)) == 3)
    table = Table({"id": ids, "ra": np.radians(RA), "dec": DEC * 3600}, units={"ra": "rad", "dec": "arcsec"})
    if kind == "parquet":  # which has no units
        nullable = pd.arrays.IntegerArray(np.array(ids), ids.mask)  # astropy 7.0 would round them to floats
        pd.DataFrame({"id": nullable, "ra": RA, "dec": DEC}).to_parquet(tmp_path / "stars")
    else:
        table.write(tmp_path / "stars", format=kind)
    assert_clean(place(tmp_path / "stars"), [*IDS[:3], "", *IDS[4:]])


@pytest.mark.parametrize(
    "text",
    [
        CSV.replace(",", ";").replace(".", ","),
        CSV.replace(",", "\t").replace(".", ",").replace("\n", "\r\n"),
        CSV.replace(",", "   ").replace(".", ","),
        "\n".join(
            '"' + '","'.join(cell.replace(".", ",") for cell in row.split(",")) + '"' for row in CSV.split()
        ),
        "Gaia stars by RA Dec\n\n" + CSV,
        "sep=;\nField 3;;;\n;;;\n" + CSV.replace(",", ";"),
        CSV.replace("\n", ",\n,,,\n\n"),
        CSV.replace(",", " , ").replace("-", "−"),
        CSV.replace("source_id,ra,dec", "Source ID,RA (deg),Dec (deg)"),
        CSV.replace(
            "source_id,ra,dec,mag", "#VizieR\nSource|RA_ICRS|DE_ICRS|Gmag\n|deg|deg|mag\n---|---"
        ).replace(",", "|"),
        CSV + "3,,,\n4,NaN,null,1\n(16 rows)\n",
        CSV + "source_id,ra,dec,mag\n",
        CSV + "Total,1961.2,38.1,228\n",
        CSV.replace("17.5", '"two\nlines"'),
        CSV.replace("17.5", '3" away'),
    ],
)
def test_text_is_read_as_people_save_it(place, text):
    assert_clean(place(text))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_an_encoding_does_not_matter_outside_the_ids(place, encoding):
    assert_clean(place(CSV.replace("mag", "éclat"), saved_as=encoding))


def test_ids_in_a_code_page_need_its_name(place):
    text = CSV.replace("429", "é429")
    with pytest.raises(UsageError, match=r"line 2: source_id is in an unknown encoding.*set encoding"):
        place(text, saved_as="cp1252")
    assert_clean(place(text, saved_as="cp1252", encoding="cp1252"), ["é" + name for name in IDS])


def test_ids_stay_text(place):
    assert place("name,X_IMAGE,Y_IMAGE\n007,5,5\n1e5,6,6\n#3,7,7\nNA,8,8")[1] == ["007", "1e5", "#3", "NA"]
    assert_clean(place(CSV, id=""), None)
    assert place(CSV, id="MAG")[1] == ["17.5"] * len(IDS)


@pytest.mark.parametrize(
    ("ra_style", "dec_style"),
    [
        ({"unit": "hour", "sep": ":"}, {"sep": ":"}),
        ({"unit": "hour", "sep": " "}, {"sep": " "}),
        ({"unit": "hour", "sep": "hms"}, {"sep": "dms"}),
        ({"unit": "deg", "sep": "dms"}, {"sep": "°′″"}),
    ],
)
@pytest.mark.parametrize("mark", ".,")
def test_sexagesimal_positions(place, ra_style, dec_style, mark):
    sky = SkyCoord(RA, DEC, unit="deg")
    cells = (
        IDS,
        sky.ra.to_string(precision=6, **ra_style),
        sky.dec.to_string(precision=5, pad=True, **dec_style),
    )
    text = "\n".join(map(";".join, [("id", "RAJ2000", "DEJ2000"), *zip(*cells, strict=True)]))
    assert_clean(place(text.replace(".", mark)))


def test_sextractor_ascii_is_one_based_and_may_hold_vectors(place):
    head = (
        "#   1 NUMBER  Running\n#   2 FLUX_APER  Flux [count]\n#   5 X_IMAGE [pixel]\n#   6 Y_IMAGE [pixel]\n"
    )
    head += "#   7 ALPHA_J2000 [deg]\n#   8 DELTA_J2000 [deg]\n"  # zeros, since its image had no WCS
    rows = [f"{name} 1 2 3 {x + 1:.4f} {y + 1:.4f} 0.0 +0.0" for name, (x, y) in zip(IDS, STARS, strict=True)]
    assert_clean(place(head + "\n".join(rows)))


def test_sky_positions_count_unless_sextractor_got_them_by_ignoring_sip(tmp_path, place):
    text = "X_IMAGE Y_IMAGE ALPHA_J2000 DELTA_J2000\n"
    text += "\n".join(f"{x + 1} {y + 1} {ra} {dec}" for (x, y), ra, dec in zip(STARS, RA, DEC, strict=True))
    sip = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2, "A_2_0": 5e-6}
    assert_clean(place(text, write(tmp_path / "same.fits", data=clean(), **CARDS | sip)), None)
    dithered = write(tmp_path / "dithered.fits", data=clean(), **CARDS | {"CRPIX1": CARDS["CRPIX1"] + 3})
    np.testing.assert_allclose(place(text, dithered)[0] - (3, 0), STARS, atol=1e-3)


def test_plain_x_and_y_need_an_origin(place):
    text = "x y\n" + "\n".join(f"{x + 1:.3f} {y + 1:.3f}" for x, y in STARS) + "\n900 5"
    with pytest.raises(UsageError, match=r"may count from 0 or from 1.*origin = 0"):
        place(text)
    assert_clean(place(text, origin=1), None)
    assert_clean(place(text.replace("x y", "col row"), x="col", y="ROW", origin=1), None)


def test_ldac_has_a_table_for_each_ccd(tmp_path, place, mosaic):
    hdus = [fits.PrimaryHDU()]
    for rows in (slice(0, 5), slice(5, None)):
        objects = Table(
            {"NUMBER": IDS[rows], "XWIN_IMAGE": STARS[rows, 0] + 1, "YWIN_IMAGE": STARS[rows, 1] + 1}
        )
        hdus.append(fits.BinTableHDU(Table({"Field Header Card": ["END"]}), name="LDAC_IMHEAD"))
        hdus.append(fits.BinTableHDU(objects, name="LDAC_OBJECTS"))
    fits.HDUList(hdus).writeto(tmp_path / "stars.cat")
    first, second = place(tmp_path / "stars.cat", mosaic)
    assert_clean(first, rows=slice(0, 5))
    assert_clean(second, rows=slice(5, None))


@pytest.mark.parametrize(
    ("column", "values", "settings"),
    [
        ("ccd", (1, 2), {}),
        ("EXT_NUMBER", (1, 2), {}),
        ("extname", ("s29", "N2"), {}),
        ("CCDNUM", (7, 1), {}),
        ("chip", ("1.0", "02"), {"ccd": "chip"}),
    ],
)
def test_a_column_says_which_ccd(place, mosaic, column, values, settings):
    found = place(f"id,X_IMAGE,Y_IMAGE,{column}\na,5,6,{values[1]}\nb,7,8,{values[0]}", mosaic, **settings)
    assert [(positions.tolist(), ids) for positions, ids in found] == [([[6, 7]], ["b"]), ([[4, 5]], ["a"])]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("X_IMAGE,Y_IMAGE\n5,6", "has 2 CCDs.*set ccd"),
        ("X_IMAGE,Y_IMAGE,ccd\n5,6,0\n5,6,1", "ccd = 0, which is no CCD"),
        ("X_IMAGE,Y_IMAGE,ccd\n5,6,left\n5,6,right", "LEFT, which is no CCD"),
        ("X_IMAGE,Y_IMAGE,EXT_NUMBER\n5,6,1\n5,6,4", "EXT_NUMBER = 4, which is no CCD"),
        (CSV, "no usable WCS.*set x, y and origin"),
    ],
)
def test_where_the_ccd_is_ambiguous_a_message_says_what_to_set(place, mosaic, text, message):
    with pytest.raises(InputError, match=message):
        place(text, mosaic)


def test_pixel_positions_of_several_exposures_are_kept_apart(place):
    assert place("id,exposure,x,y\n1,b,5,5\n2,a,6,6", origin=0)[1] == ["2"]
    assert place("id,exposure,x,y\n1,30,5,5\n2,60,6,6", origin=0)[1] == ["1", "2"]  # these are seconds


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("", {}, "the file is empty"),
        ("ra,dec\n", {}, "no row has a position"),
        ("lon,lat\n1,2\n", {}, "its columns are lon, lat. Set ra and dec"),
        ("150.1 2.2\n150.2 2.3\n", {}, "no header row"),
        (CSV, {"id": "sourceid2"}, "no column 'sourceid2' for id: did you mean 'source_id'"),
        (CSV + "3,15o.2,1,1", {}, "line 16: ra = '15o.2' is not an angle"),
        (CSV + "3,10:75:00,1,1", {}, "line 16: .* is not an angle"),
        (CSV + "3,2.2,150.1,1", {}, "line 16: dec = 150.1 degrees is not a declination"),
        (CSV.replace(".", ","), {}, "line 2: 7 values under 4 column names; a decimal comma"),
        (CSV.replace(IDS[1], "4.29581E+18"), {}, "line 3: .*has lost digits"),
        ("X_IMAGE;Y_IMAGE\n1,234;55.5\n12.5;3", {}, "line 2: .*1,234, the mark may be"),
        ("X_IMAGE;Y_IMAGE\n12,5;3\n1.234;55,5", {}, "line 3: .*1.234, the mark may be"),
        ("<html></html>", {}, "not a VOTable"),
        ("PAR1 cut short", {}, "damaged or truncated"),
    ],
)
def test_a_bad_catalogue_is_refused_with_its_cause(place, text, settings, message):
    with pytest.raises(UsageError, match=rf"stars\.txt.*{message}"):
        place(text, **settings)


def test_a_truncated_fits_table_and_an_image_are_refused(tmp_path, place):
    Table({"ra": np.tile(RA, 99), "dec": np.tile(DEC, 99)}).write(tmp_path / "stars.fits")
    (tmp_path / "stars.fits").write_bytes((tmp_path / "stars.fits").read_bytes()[:9000])
    with pytest.raises(UsageError, match="truncated"):
        place(tmp_path / "stars.fits")
    with pytest.raises(UsageError, match="no table in it"):
        place(write(tmp_path / "stars.fits", data=clean()))


def test_a_real_ldac_gives_the_same_places_by_sky_and_by_pixel(place, real_data):
    catalog, exposure = (real_data / f"bok90prime/ksb_170430_{name}.fits" for name in ("ldac", "ooi_r"))
    by_sky = place(catalog, exposure)
    by_pixel = place(catalog, exposure, x="X_IMAGE", y="Y_IMAGE")
    assert by_sky[1] == by_pixel[1] == [str(number) for number in range(1, 11)]
    # Its sky columns are in FK5, which is 11 mas from ICRS here.
    np.testing.assert_allclose(by_sky[0], by_pixel[0], atol=0.025)
