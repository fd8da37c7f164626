"""The docs' links lead somewhere, and their config files are ones that a run takes."""

import re
import tomllib
from pathlib import Path

import pytest

from fpfpipe.config import Config

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / name if name else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_config_files_are_sound():
    for page in (page for page in PAGES if page.stem != "clusters"):  # those are cluster files
        for text in re.findall(r"```toml\n(.*?)```", page.read_text(), re.S):
            Config().with_sections(tomllib.loads(text), page.name)
