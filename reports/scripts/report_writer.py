"""Several scripts share each report. Each rewrites only the text between its own two markers."""

from pathlib import Path

REPORTS = Path(__file__).resolve().parents[1]


def _split(report: Path, name: str) -> tuple[str, str, str]:
    """The text up to and with the opening marker, the section, and the rest. A new section goes at the end."""
    text = report.read_text(encoding="utf-8") if report.exists() else ""
    begin, end = f"<!-- begin {name} -->\n", f"<!-- end {name} -->\n"
    if begin not in text and end not in text:
        text = f"{text}\n{begin}{end}".lstrip("\n")
    if text.count(begin) != 1 or text.count(end) != 1 or text.index(end) < text.index(begin):
        raise ValueError(f"{report} must have {begin.strip()} once, and then {end.strip()} once.")
    start, stop = text.index(begin) + len(begin), text.index(end)
    return text[:start], text[start:stop], text[stop:]


def read_section(report: Path, name: str) -> str:
    """The section's text, which is empty if the report lacks it."""
    return _split(report, name)[1].strip("\n")


def write_section(report: Path, name: str, text: str) -> None:
    before, _, after = _split(report, name)
    report.write_text(f"{before}\n{text.strip()}\n\n{after}", encoding="utf-8", newline="\n")
