"""How the names of columns say which wave they are. Letter case is ignored throughout."""

import re
from collections import defaultdict
from collections.abc import Sequence
from enum import IntEnum

GAP = r"[_. -]"
UNIT = r"(?:days?|d|weeks?|wks?|w|months?|mos?|mths?|m|years?|yrs?|y|hours?|hrs?|h|min)"
MARKER = rf"(?:{UNIT}|t|tp|time|wave|v|vis|visit|round|occ|occasion|session|grade|sweep)"


class Stage(IntEnum):
    """The parts of a study, in order."""

    SCREENING = 0
    BASELINE = 1
    NUMBERED = 2
    MIDDLE = 3
    POST = 4
    FOLLOW_UP = 5
    END = 6


_WORDS = {
    Stage.SCREENING: "sc|scr|screen|screening",
    Stage.BASELINE: "bl|bsl|base|baseline|pre|pretest|before|start|initial|entry|birth",
    Stage.MIDDLE: "mid|interim",
    Stage.POST: "post|posttest|after",
    Stage.FOLLOW_UP: f"fu|fup|follow{GAP}?up",
    Stage.END: "end|eos|final|last|exit",
}
Rank = tuple[Stage, float]


def rank_of_word(tag: str) -> Rank | None:
    """Where a tag such as "bl", "post" or "fu2" comes in a study."""
    for stage, words in _WORDS.items():
        if found := re.fullmatch(rf"(?:{words}){GAP}?(\d*)", tag, re.IGNORECASE):
            return stage, float(found[1] or 0)
    return None


def by_prefix(prefix: str) -> re.Pattern[str]:
    """Matches R1, R_1, R.1 and R01."""
    return re.compile(rf"{re.escape(prefix)}{GAP}?(\d+)", re.IGNORECASE)


def by_pattern(pattern: str) -> re.Pattern[str]:
    """Matches the pattern with a number in place of its asterisk."""
    return re.compile(r"(\d+)".join(map(re.escape, pattern.split("*", 1))), re.IGNORECASE)


def by_marker(name: str) -> re.Pattern[str]:
    """Matches names that say their number is a wave or a time: read_t1, T1_read, read_6m."""
    # RT1 is not wave 1 of R.
    stem, gap = re.escape(name), GAP if len(name) < 3 else f"{GAP}?"
    forms = (
        rf"{stem}{gap}{MARKER}{GAP}?(\d+)",
        rf"{MARKER}{GAP}?(\d+){GAP}?{stem}",
        rf"{stem}{GAP}?(\d+){GAP}?{UNIT}",
        rf"(\d+){GAP}?{UNIT}{GAP}{stem}",
    )
    return re.compile("|".join(forms), re.IGNORECASE)


def pattern_of(match: re.Match[str]) -> str:
    """The matched name with an asterisk in place of its number."""
    start, end = match.span(match.lastindex or 0)
    return f"{match.string[:start]}*{match.string[end:]}"


def find_families(columns: Sequence[str]) -> dict[str, list[str]]:
    """Pattern -> its columns, for each set of names that differ in one number only."""
    families, spelling = defaultdict(list), dict[str, str]()
    for column in columns:
        for pattern in map(pattern_of, re.finditer(r"\d+", column)):
            families[spelling.setdefault(pattern.casefold(), pattern)].append(column)
    return {pattern: members for pattern, members in families.items() if len(members) > 1}
