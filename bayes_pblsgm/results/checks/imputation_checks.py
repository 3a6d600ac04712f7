"""Checks of a pooled fit: what is judged within each imputation, and whether there are enough of those."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pandas as pd

from bayes_pblsgm.model.rows import headline_rows
from bayes_pblsgm.results.checks.findings import Finding
from bayes_pblsgm.results.record import Record

TOPIC = "imputations"
_MOST_LOSS = 0.05  # Of the fraction of missing information over the number of imputations, which adds to a variance.


def within_each(record: Record, check: Callable[[Record], Iterable[Finding]]) -> Iterator[Finding]:
    """The `check` of a record, or with imputations the first finding of each kind among theirs."""
    if not record.copies:
        yield from check(record)
        return
    by_kind: dict[tuple[str, str], dict[int, Finding]] = {}
    for i, own in enumerate(record.copies):
        for finding in check(own):
            by_kind.setdefault((finding.topic, finding.level), {}).setdefault(i, finding)
    for (_, level), found in by_kind.items():
        first = next(iter(found.values()))
        if len(found) == len(record.copies):
            yield first
        elif level != "ok":
            yield first._replace(text=f"In {len(found)} of {len(record.copies)} imputations: {first.text}")


def check_imputations(record: Record, summary: pd.DataFrame) -> Iterator[Finding]:
    if not (count := len(record.copies)):
        return
    headlines = headline_rows(record.spec)
    rows = [row for row in summary.index if row in headlines or row.startswith("effect[")]
    missing = summary.loc[rows, "fmi"].fillna(0)
    fact = f"The fraction of missing information is up to {missing.max():.2f}, for {missing.idxmax()}"
    if missing.max() / count <= _MOST_LOSS:
        yield Finding(TOPIC, "ok", f"{fact}, for which {count} imputations are enough.")
        return
    narrow = "" if record.method == "ml" else ", and their pooled draws give intervals that are a little too narrow"
    text = f"{fact}. For that, {count} imputations are few{narrow}. Use {int(np.ceil(100 * missing.max()))} if you can."
    yield Finding(TOPIC, "note", text)
