"""The manual's links and the code's pointers lead somewhere, and the reports are what their scripts write."""

import ast
import re
from pathlib import Path

import pytest
from report_writer import read_section, write_section

ROOT = Path(__file__).parents[1]
MANUAL = sorted((ROOT / "docs").rglob("*.md"))
REPORTS = sorted((ROOT / "reports").rglob("*.md"))
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *MANUAL, *REPORTS]
SCRIPTS = sorted((ROOT / "reports" / "scripts").glob("make_*.py"))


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


def test_a_script_rewrites_only_its_own_section(tmp_path):
    report = tmp_path / "report.md"
    report.write_text("# Ψ\n", encoding="utf-8")
    for name in ("default", "defaults"):
        write_section(report, name, f"## Old {name}\n")
    before = report.read_text(encoding="utf-8")
    write_section(report, "default", "## New\n\nlinear\\~linear\n")
    assert report.read_text(encoding="utf-8") == before.replace("## Old default\n", "## New\n\nlinear\\~linear\n")
    assert before.startswith("# Ψ\n") and read_section(report, "defaults") == "## Old defaults"
    assert read_section(report, "absent") == ""


def test_a_report_with_a_lost_marker_is_left_alone(tmp_path):
    report, text = tmp_path / "report.md", "<!-- begin a -->\nMeasured for hours.\n"
    report.write_text(text, encoding="utf-8")
    with pytest.raises(ValueError, match="end a"):
        write_section(report, "a", "New")
    assert report.read_text(encoding="utf-8") == text


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_the_reports_have_their_scripts_words(script):
    """A template is an f-string that starts with a heading. The text between its fields must be in the report."""
    name = script.stem.removeprefix("make_")
    written = "\n".join(read_section(report, name) for report in REPORTS)
    strings = (x for x in ast.walk(ast.parse(script.read_text(encoding="utf-8"))) if isinstance(x, ast.JoinedStr))
    texts = [[part.value for part in x.values if isinstance(part, ast.Constant)] for x in strings]
    templates = [parts for parts in texts if parts and parts[0].startswith("##")]
    assert templates and [part for parts in templates for part in parts if part.strip() not in written] == []
