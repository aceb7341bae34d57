"""Every link in the manual leads somewhere, and every page can be found."""

import re

import pytest

from tests import needs

MANUAL = sorted((needs.ROOT / "docs").rglob("*.md"))
PAGES = [*MANUAL, *(needs.ROOT / name for name in ("README.md", "CONTRIBUTING.md", "CHANGELOG.md"))]


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.M | re.S)


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.+)", prose(page), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    """The file and the anchor of each relative link."""
    found = re.findall(r"\]\((?!\w+://)([^)#]*)#?([^)]*)\)", prose(page))
    return [((page.parent / path).resolve() if path else page, anchor) for path, anchor in found]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(needs.ROOT)))
def test_links_resolve(page):
    broken = [
        f"{file}#{anchor}"
        for file, anchor in links(page)
        if not file.exists() or (anchor and anchor not in anchors(file))
    ]
    assert broken == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(needs.ROOT)))
def test_the_tests_and_benchmarks_that_a_page_names_exist(page):
    named = re.findall(r"\b(?:tests|benchmarks)/[\w/.-]*\w", page.read_text(encoding="utf-8"))
    assert [path for path in named if not (needs.ROOT / path).exists()] == []


def test_the_index_names_every_page():
    index = needs.ROOT / "docs/README.md"
    named = {file for file, _ in links(index)}
    assert [page for page in MANUAL if page != index and page.resolve() not in named] == []
