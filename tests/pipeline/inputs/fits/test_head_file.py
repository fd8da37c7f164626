"""SCAMP's .head files, against wcslib given the header that each means."""

import numpy as np
import pytest
from astropy.io import fits

from fpfpipe.errors import InputError
from fpfpipe.inputs.finding.listing import ExposureFiles
from fpfpipe.inputs.fits.layout import plan_ccds
from fpfpipe.inputs.settings import InputSettings
from fpfpipe.inputs.wcs.sky_map import read_wcs
from tests.pipeline.inputs.samples import TAN, clean, image, write
from tests.pipeline.inputs.wcs.solutions import (
    HIGHER_PV,
    LINEAR_PV,
    NO_CD,
    SCALE,
    SIP,
    assert_maps,
    truth,
    typed,
)

pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")

PREAMBLE = "HISTORY   Astrometric solution by SCAMP version 2.10.0\nCOMMENT   (c) Université\nCOMMENT   \n"
PC = {"PC1_1": 0.8, "PC1_2": 0.6, "PC2_1": -0.6, "PC2_2": 0.8}


def solved(number):
    return typed("TPV") | LINEAR_PV | {"CRVAL1": 10.0 + number, "RADESYS": "ICRS", "EQUINOX": 2000.0}


def as_scamp_writes(*sections):
    lines = ("".join(f"{card.image[:79]}\n" for card in fits.Header(cards).cards) for cards in sections)
    return "".join(f"{PREAMBLE}{text}END     \n" for text in lines)


def layouts_with(path, text):
    head = path.with_suffix(".head")
    head.write_bytes(text.encode())
    return plan_ccds(ExposureFiles(str(path), head=str(head)), InputSettings())


@pytest.mark.parametrize(
    "header",
    [
        {},
        TAN,
        typed("TAN-SIP") | SIP,
        typed("TPV") | HIGHER_PV,
        NO_CD | SCALE | PC,
        TAN | {"RADECSYS": "FK4", "LONPOLE": 90.0},
        TAN | {"CRVAL1": "unknown"},
    ],
)
def test_nothing_of_the_old_solution_is_mixed_in(tmp_path, header):
    (layout,) = layouts_with(write(tmp_path / "a.fits", data=clean(), **header), as_scamp_writes(solved(0)))
    assert_maps(read_wcs(layout), truth(solved(0)))
    assert layout.notes == ("ra and dec are from the solution in a.head",)


@pytest.mark.parametrize(
    ("header", "head", "meant"),
    [
        (TAN, TAN | LINEAR_PV, typed("TPV") | LINEAR_PV),
        (typed("TAN-SIP") | SIP, {"CRVAL2": 3.0}, typed("TAN-SIP") | SIP | {"CRVAL2": 3.0}),
        (typed("TAN-SIP") | SIP, LINEAR_PV, typed("TPV") | LINEAR_PV),
        (TAN, SCALE | PC, NO_CD | SCALE | PC),
        (NO_CD | SCALE | PC, {key: TAN[key] for key in TAN if key not in NO_CD}, TAN),
        (typed("TPV") | LINEAR_PV, TAN, TAN),
    ],
)
def test_a_partial_solution_is_laid_over_the_header(tmp_path, header, head, meant):
    (layout,) = layouts_with(write(tmp_path / "a.fits", data=clean(), **header), as_scamp_writes(head))
    assert_maps(read_wcs(layout), truth(meant))


@pytest.mark.parametrize("spell", [lambda t: t.replace("\n", "\r\n"), lambda t: t.replace("END     \n", "")])
def test_as_people_save_it(tmp_path, spell):
    text = spell(as_scamp_writes(solved(0)).removeprefix(PREAMBLE))
    (layout,) = layouts_with(write(tmp_path / "a.fits", data=clean()), text)
    assert_maps(read_wcs(layout), truth(solved(0)))


@pytest.mark.parametrize(
    "sections",
    [
        [solved(0), solved(1)],
        [solved(0), solved(8), solved(1), solved(9)],
        [
            solved(1) | {"EXTNAME": "B.SCI"},
            solved(9) | {"EXTNAME": "C.SCI"},
            solved(0) | {"EXTNAME": "A.SCI"},
        ],
    ],
    ids=["by CCD", "by image HDU", "by name"],
)
def test_each_ccd_gets_its_own_section(tmp_path, sections):
    hdus = (image(clean(), name) for name in ("A.SCI", "A.ERR", "B.SCI", "B.ERR"))
    layouts = layouts_with(write(tmp_path / "a.fits", *hdus, **TAN), as_scamp_writes(*sections))
    assert len(layouts) == 2
    for number, layout in enumerate(layouts):
        assert_maps(read_wcs(layout), truth(solved(number)))


def test_a_head_file_without_astrometry_changes_nothing(tmp_path):
    (layout,) = layouts_with(
        write(tmp_path / "a.fits", data=clean(), **TAN), as_scamp_writes({"FLXSCALE": 2})
    )
    assert_maps(read_wcs(layout), truth(TAN))
    assert layout.notes == ()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no header cards"),
        (as_scamp_writes(solved(0)), r"sections \(1\) is not that of the image's CCDs \(2\)"),
        (as_scamp_writes(solved(0), solved(1))[:-200], "cut short"),
        (as_scamp_writes(*[solved(0) | {"CRVAL2": 100.0}] * 2), "beyond the pole"),
    ],
    ids=["empty", "too few", "cut", "broken"],
)
def test_a_head_file_that_cannot_be_used_costs_only_the_sky_positions(tmp_path, text, cause):
    for layout in layouts_with(
        write(tmp_path / "a.fits", image(clean(), **TAN), image(clean(), **TAN)), text
    ):
        assert layout.problem is None
        with pytest.raises(InputError, match=rf"a\.head: .*{cause}"):
            read_wcs(layout)


def test_a_shared_sample(real_data):
    path = real_data.parent / "failing/solved.fits"
    (layout,) = plan_ccds(ExposureFiles(str(path), head=str(path.with_suffix(".head"))), InputSettings())
    np.testing.assert_allclose(read_wcs(layout).to_sky(255, 255), (150, 2.002), atol=1e-12)
