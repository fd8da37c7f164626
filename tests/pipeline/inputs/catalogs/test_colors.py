import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.time import Time

from fpfpipe.errors import UsageError
from fpfpipe.inputs.catalogs.colors import open_colors
from fpfpipe.inputs.catalogs.settings import ColorSettings

MJD = 60310.0  # 2024.0
# At ra = 0, by each pole, and elsewhere.
STARS = SkyCoord([0.00001, 359.99999, 12, 250, 150.1], [3, -3, 89.9999, -89.99995, 2.2], unit="deg")
COLORS = np.array([0.5, 1.0, 1.5, 2.0, -0.25])


@pytest.fixture
def colors(tmp_path):
    def colors(table, kind="ascii.csv", **settings):
        if isinstance(table, str):
            (tmp_path / "colors").write_text(table)
        else:
            Table(table).write(tmp_path / "colors", format=kind, overwrite=True)
        return open_colors(ColorSettings(str(tmp_path / "colors"), **settings))

    return colors


@pytest.mark.parametrize("kind", ["ascii.csv", "fits", "parquet", "votable"])
@pytest.mark.parametrize("column", [None, "Color", "g - i", "g-i"])
def test_a_star_takes_the_nearest_row_within_the_radius(colors, kind, column):
    near, far = (
        STARS.directional_offset_by(turn * u.deg, step * u.arcsec) for turn, step in ((270, 0.6), (0, 0.9))
    )
    values = np.r_[COLORS + 3, COLORS]
    table = {"ra": np.r_[far.ra.deg, near.ra.deg], "dec": np.r_[far.dec.deg, near.dec.deg]}
    table |= {"g": 17 + values, "i": np.full(10, 17.0), "color": values}
    found, places = colors(table, kind, column=column).match(
        [*STARS.ra.deg, 40, np.nan], [*STARS.dec.deg, 0, 0]
    )
    np.testing.assert_allclose(found, [*COLORS, np.nan, np.nan])
    assert SkyCoord(places[:5], unit="deg").separation(near).arcsec.max() < 1e-6
    assert np.isnan(places[5:]).all()
    assert np.isnan(colors(table, kind, match_radius=0.5).match(STARS.ra.deg, STARS.dec.deg)[0]).all()


@pytest.mark.parametrize("kind", ["ascii.csv", "parquet"])
def test_no_stars_and_stars_far_from_any_row_are_no_error(colors, kind):
    table = colors({"ra": [1.0], "dec": [1.0], "color": [1.0]}, kind)
    assert table.match([], [])[1].shape == (0, 2)
    for ra in (100, np.nan):
        assert np.isnan(table.match([ra], [0], MJD)[0]).all()


def test_what_stands_for_no_magnitude_is_no_colour(colors):
    text = (
        "ra;dec;g;i;g_r\n1;0;18,5;17;1\n2;0;99;99;-99\n3;0;-999;17;99,99\n4;0;;17;null\n5;0;37,5;37,5;inf\n"
    )
    for column, first in (("g - i", 1.5), ("g - r", 1)):
        found, _ = colors(text, column=column).match(np.arange(1, 6), np.zeros(5))
        np.testing.assert_array_equal(found, [first, *[np.nan] * 4])


@pytest.mark.filterwarnings("ignore::erfa.ErfaWarning")
@pytest.mark.parametrize(
    ("kind", "names", "unit", "epoch", "settings"),
    [
        ("parquet", ("pmra", "pmdec"), None, {"ref_epoch": 2016.0}, {}),
        ("parquet", ("pm_ra", "pm_dec"), "rad/yr", {"epoch": 57388.5}, {}),
        ("fits", ("pmRA", "pmDE"), "arcsec/yr", {"Epoch": 2457389.0}, {}),
        ("votable", ("pmra", "pmdec"), "mas/yr", {"ref_epoch": "J2016.0"}, {}),
        ("ascii.csv", ("u", "v"), None, {"epoch": 2000}, {"pm_ra": "u", "pm_dec": "v", "epoch": 2016}),
    ],
)
def test_rows_move_to_the_date_as_astropy_moves_them(colors, kind, names, unit, epoch, settings):
    east, north = np.array([[-900, 800, 300, -50, 10300], [100, -700, 900, -1000, 0]]) * u.mas / u.yr
    then = SkyCoord(STARS.ra, STARS.dec, pm_ra_cosdec=east, pm_dec=north, obstime=Time("J2016", scale="tdb"))
    now = then.apply_space_motion(Time(MJD, format="mjd", scale="tdb"))
    table = {"ra": STARS.ra.deg, "dec": STARS.dec.deg, "color": COLORS}
    table |= {
        name: each.to(unit) if unit else each.value for name, each in zip(names, (east, north), strict=True)
    }
    table |= {name: [value] * 5 for name, value in epoch.items()}
    moving = colors(table, kind, **settings)
    for row, star in enumerate(now):
        found, place = moving.match([star.ra.deg], [star.dec.deg], MJD)
        assert found == COLORS[row]
        assert SkyCoord(place, unit="deg").separation(star).arcsec < 1e-4
    for unknown in (None, np.nan):
        np.testing.assert_array_equal(moving.match(STARS.ra.deg, STARS.dec.deg, unknown)[0], COLORS)


@pytest.mark.parametrize(
    ("last", "cells", "settings", "warning"),
    [
        ("ref_epoch", ",,2016", {}, ""),
        ("ref_epoch", "900,900,2016", {"pm_ra": "", "pm_dec": ""}, ""),
        ("mag", "900,900,17", {}, "no column ref_epoch, so they are not applied: set epoch"),
        ("epoch", "900,900,3", {}, "line 2: epoch = 3 is not a year or an MJD, so proper motions are not"),
    ],
)
def test_a_row_whose_motion_is_unknown_stays(colors, caplog, last, cells, settings, warning):
    table = colors(f"ra,dec,color,pmra,pmdec,{last}\n10,20,1,{cells}", **settings)
    np.testing.assert_array_equal(table.match([10], [20], MJD)[1], [[10, 20]])
    assert warning in caplog.text
    assert bool(warning) == bool(caplog.text)


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        (
            "ra,dec,g,r\n1,2,3,4",
            {},
            "no colour found; its columns are ra, dec, g, r. Name it with --color-column",
        ),
        ("ra,dec,g,r\n1,2,3,4", {"column": "g - z"}, "no column 'z' for the colour"),
        ("x,y,color\n1,2,3", {}, "no ra and dec found; its columns are x, y, color"),
        ("ra,dec,color\n1,2,red", {}, "line 2: color = 'red' is not a number"),
        ("ra,dec,mag\n1,2,17", {"column": "mag"}, "no row has both a position and a colour in mag"),
        ("ra,dec,color,a,b\n1,2,3,4,5", {"pm_ra": "a", "pm_dec": "b"}, "set epoch"),
        ("ra,dec,color,pmra (km/s),pmdec\n1,2,3,4,5", {"epoch": 2016}, "km/s, which is not an angle a year"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(colors, text, settings, message):
    with pytest.raises(UsageError, match=f"colors.*{message}"):
        colors(text, **settings)
