"""Columns that look like a variable's waves but are not among them, and how to take them in."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from bayes_pblsgm.data.layout.wave_names import GAP, MARKER, UNIT, Rank, Stage, by_pattern, find_families, rank_of_word
from bayes_pblsgm.data.layout.waves import Stated, Waves
from bayes_pblsgm.data.messages import listing, option
from bayes_pblsgm.data.names import tidy

LIST_THEM = f"list each variable's columns in order of time, as NAME=FIRST,SECOND,..., with {option('wave_columns')}"
_SUMMARY = r"mean|avg|average|total|sum|sd|min|max|change|diff|z|c|centered|centred|se|group|cat|band|flag"


@dataclass(frozen=True)
class Stray:
    """A column that has a variable's name and a `tag` beside it.

    Attributes
    ----------
    likely : bool
        Whether the tag names a wave, as "bl" does and "total" does not.
    rank : Rank or None
        Where that wave comes, if there is no doubt of it.
    """

    column: str
    tag: str
    likely: bool
    rank: Rank | None = None


def find_strays(unused: Sequence[str], waves: Waves) -> list[Stray]:
    """Find stray waves among the `unused` columns. Another variable's waves, such as R1_se and R2_se, do not count."""
    tags = {column: tag for column in unused if (tag := _tag(column, waves)) is not None}
    of_another, parallel = set(), set()
    for pattern, family in find_families(list(tags) if waves.pattern else []).items():
        if shared := [column for column in family if int(by_pattern(pattern).findall(column)[0]) in waves.columns]:
            of_another.update(family)
            parallel.update(shared)
    strays = (_judge(column, tag, waves, column in of_another) for column, tag in tags.items())
    return [stray for stray in strays if stray.likely or stray.column not in parallel]


def find_twins(strays: Sequence[Stray], opposite: Sequence[Stray]) -> list[Stray]:
    """The strays whose tag an outcome and a time share, which shows a wave in any language."""
    tags = {stray.tag for stray in opposite if stray.tag and not re.fullmatch(_SUMMARY, stray.tag)}
    return [stray for stray in strays if stray.tag in tags]


def _tag(column: str, waves: Waves) -> str | None:
    before, _, after = waves.pattern.partition("*")
    stems = [tidy(waves.name), re.sub(rf"{GAP}{MARKER}?{GAP}?$", "", before, flags=re.I)]
    # In T*_read, what comes before the number is not the variable's name.
    for stem in filter(None, stems[:1] if re.fullmatch(f"{MARKER}{GAP}?|.?", before, re.I) and after else stems):
        for form in (rf"{re.escape(stem)}({GAP}*)(?P<tag>.*)", rf"(?P<tag>.+?)({GAP}*){re.escape(stem)}"):
            if found := re.fullmatch(form, column, re.I):
                tag = found["tag"].casefold()
                joint = tag[:1] + stem[-1] if found.start("tag") else tag[-1] + stem[0]
                separate = len(tag) + len(stem) < len(column) or not tag or not (joint.isalpha() or joint.isdigit())
                if separate or (len(stem) > 2 and (rank_of_word(tag) or re.fullmatch(rf"{MARKER}\d+", tag))):
                    return tag
    # A survey may rename a measure in a later wave, as r13cogtot becomes r14cogtotp.
    forms = (rf"{re.escape(before)}{wave}{re.escape(after)}{more}" for wave, more in (("(.+)", ""), (r"(\d+)", "(.+)")))
    return next(
        ("".join(x.groups()).casefold() for form in forms if after and (x := re.fullmatch(form, column, re.I))), None
    )


def _judge(column: str, tag: str, waves: Waves, of_another: bool) -> Stray:
    if rank := rank_of_word(tag):
        return Stray(column, tag, True, rank)
    if not tag:
        # Merging files leaves the first wave without a number: R, R2, R3 or R, R.1, R.2.
        first = min(waves.columns, default=0)
        return Stray(column, tag, first > 1 or (first == 1 and waves.pattern.endswith(".*")), (Stage.BASELINE, 0))
    found = re.fullmatch(rf"({MARKER}{GAP}?)?(\d+)(\.\d+)?{GAP}?(.*)", tag)
    if not found:
        return Stray(column, tag, False)
    marker, whole, fraction, rest = found.groups("")
    # score_1y is another wave than score_1m, but R1_se is not another than R1.
    in_units = re.search(rf"\*{GAP}?{UNIT}$|{GAP}{UNIT}{GAP}?\*$", waves.pattern, re.I)
    other_unit = in_units and re.fullmatch(UNIT, marker.rstrip("_. -") + rest)
    likely = bool(fraction or other_unit) or not (of_another or int(whole) in waves.columns)
    placed = waves.found_by == "prefix" and not marker and rest in ("", "a", "b", "c")
    return Stray(column, tag, likely, (Stage.NUMBERED, float(whole + fraction)) if placed else None)


def in_order(waves: Waves, strays: Sequence[Stray]) -> dict[Rank, str] | None:
    """Rank -> column, sorted, for the waves and the strays together. None where their order would be a guess."""
    ranked: dict[Rank, str] = {(Stage.NUMBERED, wave): column for wave, column in waves.columns.items()}
    for stray in strays:
        if stray.rank is None or stray.rank in ranked:
            return None
        ranked[stray.rank] = stray.column
    stages = {stage for stage, _ in ranked}
    if Stage.NUMBERED in stages and stages & {Stage.MIDDLE, Stage.POST, Stage.FOLLOW_UP}:
        return None
    return dict(sorted(ranked.items()))


def as_lists(
    outcomes: Mapping[str, dict[Rank, str] | None], times: Mapping[str, dict[Rank, str] | None]
) -> dict[str, list[str]] | None:
    """`wave_columns` that pairs columns of equal rank. None unless every wave has a rank and a time."""
    ranked = {name: columns for name, columns in {**outcomes, **times}.items() if columns}
    if len(ranked) < len(outcomes) + len(times):
        return None
    ranks = sorted({rank for name in outcomes for rank in ranked[name]})
    if any(rank not in ranked[name] for name in times for rank in ranks):
        return None
    return {name: [columns.get(rank, "") for rank in ranks] for name, columns in ranked.items()}


def suggest_waves(
    columns: Sequence[str], absent: Collection[str], stated: Mapping[str, Stated], n_variables: int
) -> str:
    """Advice for the variables whose waves were not found; empty if no column has their names."""
    patterns, ranked, shown = {}, {}, list[str]()
    for name in absent:
        related = [column for column in columns if len(name) > 2 and name.casefold() in column.casefold()]
        families = find_families(related)
        unfound = Waves(name, {}, "pattern")
        strays = [stray for stray in find_strays(columns, unfound) if stray.likely]
        members = {column for family in families.values() for column in family}
        if len(families) == 1 and all(stray.column in members for stray in strays):
            patterns[name] = next(iter(families))
        ranked[name] = in_order(unfound, strays)
        shown += [column for column in columns if column in members or any(s.column == column for s in strays)]
    if len(shown) < 2:
        return ""
    advice: Mapping[str, Stated] | None = None
    if len(patterns) == len(absent) and not any(isinstance(item, list) for item in stated.values()):
        advice = {**stated, **patterns}
    elif len(absent) == n_variables and len({tuple(item or ()) for item in ranked.values()}) == 1:
        advice = as_lists(ranked, {})
    how = f"say so with {option('wave_columns', advice)}" if advice else LIST_THEM
    return f"If {listing(shown, 4)} are waves, {how}."
