import dataclasses
import re
import shutil
import sys
from pathlib import Path

import pytest
from astropy.io import fits

import fpfpipe
from fpfpipe.demo.simulated import write_exposure
from fpfpipe.errors import UsageError
from fpfpipe.report import contents
from fpfpipe.report.page import report
from fpfpipe.stages.simulate.ccd import Scene
from fpfpipe.stages.simulate.field import PsfField
from fpfpipe.store.records import SHAPES, Failure, Record, VisitRecord
from fpfpipe.store.root import Store, record_key
from tests.fields import scene

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning",
    "error::UserWarning",
    "ignore::DeprecationWarning",  # pyparsing's, of an old matplotlib, are UserWarnings too
)

MARKUP = "<img src=x onerror=alert(1)> \"&amp;' {{ 7 }} $x^$ 星"
SECTIONS = ("selection", "psf", "residuals", "offset", "gallery", "magnitude", "peak", "rho")


@pytest.fixture(scope="module")
def field(small_field, tmp_path_factory):
    """A page of 40 visits: one is blurred and has markup for a name, one failed, and one is damaged."""
    folder = tmp_path_factory.mktemp("report")
    store = Store.open(shutil.copytree(small_field.store, folder / "<b>store"))
    good = store.record("mosaic")
    blurred = [dataclasses.replace(ccd, fwhm=9.0, name="<b>", notes=["</table><b>"]) for ccd in good.ccds]
    store.objects.delete(map(record_key, store.exposures()))
    records = {f"good{index}": good for index in range(37)} | {
        MARKUP: dataclasses.replace(good, source=f"/data/{MARKUP}\udcff.fits", ccds=blurred),
        "unreadable": Record(
            MARKUP, "", failures=[Failure("stamps", "</script><script>alert(2)</script>\x1b")]
        ),
    }
    for name, record in records.items():
        store.objects.write(record_key(name), VisitRecord(name, "", [record]).encode())
    store.objects.write(record_key("damaged"), b"{")
    report(str(store), str(folder / "page.html"))
    return folder / "page.html"


@pytest.fixture
def page(browser, field):
    browser.get(field.as_uri())
    return browser


def texts(page, selector):
    script = "return [...document.querySelectorAll(arguments[0])].map((each) => each.textContent.trim())"
    return page.execute_script(script, selector)


def click(page, selector):
    page.find_element("css selector", selector).click()


def sections(path, names=SECTIONS):
    """Whether each section of a page has a picture."""
    parts = dict(re.findall(r'<h2 id="([a-z]+)">(.*?)(?=<h2|<footer)', path.read_text(), re.DOTALL))
    return {name for name in names if "<img" in parts[name]}


def test_every_picture_shows_and_nothing_is_fetched(page, field):
    assert sections(field) == set(SECTIONS)
    assert page.execute_script("return [...document.images].every((each) => each.naturalWidth > 20)")
    assert page.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert page.execute_script("return [...document.links].every((a) => document.querySelector(a.hash))")
    assert page.get_log("browser") == []


def test_failed_and_outlying_visits_come_first(page):
    assert texts(page, "h2")[0] == "Failed and outlying visits"
    assert (
        texts(page, ".attention .name")
        == texts(page, "#table .name")[:3]
        == ["damaged", "unreadable", MARKUP]
    )
    assert texts(page, ".attention .state") == ["failed", "failed", "outlying"]
    assert texts(page, ".attention td:last-child")[2].startswith("FWHM 9.00 px")
    assert texts(page, ".tiles dt + dd")[:3] == ["40", "2", "1"]


def test_names_and_messages_stay_text(page):
    assert texts(page, "h1") == ["<b>store"]
    assert texts(page, ".attention td:last-child")[1] == "</script><script>alert(2)</script>\\x1b"
    assert texts(page, ".close-up > summary .name")[0] == MARKUP
    assert texts(page, ".close-up .ccds td:last-child")[0].startswith("</table><b>")
    assert texts(page, "bdi *, [onerror]") == []
    assert len(texts(page, "script")) == 1


def test_the_table_sorts_and_filters_and_opens_a_close_up(page):
    for order in ([MARKUP, "damaged", "unreadable"], [MARKUP]):
        click(page, "#table th:nth-child(6) button")  # FWHM: up, then down, with the unknown last
        names = texts(page, "#table .name")
        assert (names[-3:] if len(order) > 1 else names[:1]) == order
    page.find_element("id", "filter").send_keys("OUTLYING")
    assert texts(page, "#table tbody tr:not([hidden]) .name") == [MARKUP]
    assert texts(page, "#shown") == ["1 of 40"]
    click(page, "#table tr:not([hidden]) a")
    assert texts(page, ".close-up[open] > summary .name") == [MARKUP]


def test_a_narrow_window_does_not_scroll_sideways(page):
    page.set_window_size(500, 900)
    try:
        assert page.execute_script("return document.documentElement.scrollWidth <= innerWidth")
    finally:
        page.set_window_size(1200, 900)


def without_wcs(path):
    write_exposure(path, [scene(), scene()])
    with fits.open(path, "update") as hdus:
        for hdu in hdus[1:]:
            del hdu.header["C[TRD]*"]


@pytest.mark.parametrize(
    ("write", "until", "shown", "words"),
    [
        (without_wcs, "psf", set(SECTIONS), "tiled in order"),
        (
            lambda path: write_exposure(path, scene()),
            "centroids",
            {"selection", "psf", "offset"},
            "not been run",
        ),
        (lambda path: write_exposure(path, scene()), "stamps", {"selection", "psf"}, "has centroids"),
        (
            lambda path: write_exposure(path, scene(stars=1), seed=1),
            "psf",
            set(SECTIONS) - {"rho"},
            "no pairs",
        ),
        (
            lambda path: write_exposure(path, Scene(PsfField((99, 99)), 0, 0, 0, 0)),
            "psf",
            set(),
            "no PSF stars",
        ),
        (lambda path: path.write_text("text"), "psf", set(), "one.fits"),
    ],
    ids=["no WCS", "no PSF stage", "stamps only", "one star", "no stars", "only failures"],
)
def test_a_store_that_lacks_something_shows_the_rest(tmp_path, thread_client, write, until, shown, words):
    write(tmp_path / "one.fits")
    fpfpipe.run(tmp_path / "one.fits", tmp_path / "store", thread_client, until=until)
    report(str(tmp_path / "store"), str(tmp_path / "new" / "page.html"))
    assert sections(tmp_path / "new" / "page.html") == shown
    assert words in (tmp_path / "new" / "page.html").read_text()


def test_a_store_of_format_1_shows_all_that_it_holds(tmp_path, monkeypatch):
    monkeypatch.setattr(contents, "MAX_CLOSE_UPS", 1)
    report(str(Path(__file__).parents[2] / "stores" / "v1"), str(tmp_path / "page.html"))
    assert sections(tmp_path / "page.html") == set(SECTIONS) - {"peak"}
    assert "kept no peaks" in (tmp_path / "page.html").read_text()


@pytest.mark.slow
def test_without_treecorr_the_page_says_so_and_has_the_rest(small_field, tmp_path, monkeypatch, caplog):
    store = Store.open(shutil.copytree(small_field.store, tmp_path / "store"))
    store.objects.delete([store.record("mosaic").key(SHAPES)])  # and one that is damaged costs only itself
    monkeypatch.setitem(sys.modules, "treecorr", None)
    monkeypatch.setattr(contents, "MAX_CLOSE_UPS", 1)
    report(str(store), str(tmp_path / "page.html"))
    assert sections(tmp_path / "page.html") == set(SECTIONS) - {"rho"}
    assert "fpfpipe[rho]" in (tmp_path / "page.html").read_text()
    assert "shapes.parquet: is damaged" in (tmp_path / "page.html").read_text()
    assert "treecorr" in caplog.text


def test_without_matplotlib_the_message_names_the_extra(small_field, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(UsageError, match=r"needs matplotlib.*'report'"):
        report(str(small_field.store), str(tmp_path / "page.html"))


def test_the_page_of_a_huge_store_is_bounded(small_field, tmp_path):
    store = Store(tmp_path / "store")
    store.write_config(Store.open(small_field.store).config())
    (tmp_path / "store" / "records").mkdir()
    for index in range(contents.MAX_ROWS + 500):
        record = Record(f"{index}{'&' * 190}", "<" * 2000, failures=[Failure("stamps", '"' * 5000)])
        (tmp_path / "store" / record_key(record.exposure)).write_bytes(VisitRecord.of(record).encode())
    report(str(store), str(tmp_path / "page.html"))
    assert (tmp_path / "page.html").stat().st_size < 10e6  # half the limit is left for the pictures
    assert f"of {contents.MAX_ROWS + 500:,}" in (tmp_path / "page.html").read_text()


def test_an_output_that_cannot_be_written_is_refused_before_the_work(small_field, tmp_path):
    (tmp_path / "file").touch()
    for output, why in {
        tmp_path: "is a folder",
        tmp_path / "file" / "page.html": "cannot be written",
    }.items():
        with pytest.raises(UsageError, match=why):
            report(str(small_field.store), str(output))
