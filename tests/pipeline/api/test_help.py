"""The examples in `help()`, the README and docs/arrays.md run."""

import doctest
import inspect
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import fpfpipe

ROOT = Path(__file__).parents[3]


@pytest.fixture(autouse=True)
def _beside_a_small_field(small_field, tmp_path, monkeypatch):
    (tmp_path / "exposures").symlink_to(small_field.images)
    shutil.copytree(small_field.store, tmp_path / "field.fpf")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", ["", *fpfpipe.__all__])
def test_help_names_the_arguments_and_shows_an_example_that_runs(name):
    subject = getattr(fpfpipe, name, fpfpipe)
    text = inspect.getdoc(subject)
    for argument in inspect.signature(subject).parameters if inspect.isfunction(subject) else ():
        assert re.search(rf"\b{argument}\b", text)
    assert "+SKIP" not in text
    known = {"fpfpipe": fpfpipe, "np": np, name: subject}
    results = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, known, name, None, 0))
    assert results.attempted > 0
    assert results.failed == 0


@pytest.mark.parametrize("page", ["README.md", "docs/arrays.md"])
def test_the_pages_python_runs(page):
    pytest.importorskip("photutils")
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S)), names)
    assert names["field"].psf is not None
