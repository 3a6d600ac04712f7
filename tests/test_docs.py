"""The manual's links lead somewhere, and so do the code's pointers to it."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MANUAL = sorted((ROOT / "docs").glob("*.md"))
PAGES = [ROOT / "README.md", *MANUAL, *sorted((ROOT / "reports").rglob("*.md"))]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def anchors(page):
    """As GitHub makes them from headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), flags=re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    for address, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        yield (page.parent / address).resolve() if address else page, anchor


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_somewhere(page):
    assert [
        (to, anchor) for to, anchor in links(page) if not to.exists() or (anchor and anchor not in anchors(to))
    ] == []


def test_the_readme_lists_every_page():
    assert {page.resolve() for page in MANUAL} <= {to for to, _ in links(ROOT / "README.md")}


def test_the_code_points_to_pages_that_exist():
    sources = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "bayes_pblsgm").rglob("*.py"))
    pages = set(re.findall(r"(?:docs|reports)/[\w/-]+\.md", sources))
    assert pages and [page for page in pages if not (ROOT / page).exists()] == []
