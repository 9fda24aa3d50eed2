import re

import pytest
from harness import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


def test_every_link_leads_somewhere():
    links = [
        (page, *link.partition("#")[::2])
        for page in PAGES
        for link in re.findall(r"\]\((?!https?:)(.*?)\)", page.read_text())
    ]
    assert len(links) > 40
    for page, path, anchor in links:
        target = page.parent / path if path else page
        assert target.exists(), f"{page.name}: {path}"
        assert not anchor or anchor in anchors(target), f"{page.name}: {path}#{anchor}"


@pytest.mark.parametrize("page", ["architecture.md", "model.md"])
def test_the_code_is_where_a_page_says(page):
    """A place is `folder/file.py`, and may go on with the functions in it."""
    places = re.findall(r"`(\w+/[\w/]+\.py)`((?:[:,] `\w+`)*)", (ROOT / "docs" / page).read_text())
    assert len(places) > 5
    for path, functions in places:
        source = (ROOT / path).read_text()
        for name in re.findall(r"\w+", functions):
            assert f"def {name}(" in source, f"{path} has no {name}"
