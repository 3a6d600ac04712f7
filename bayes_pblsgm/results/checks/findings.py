"""The findings of the checks on a fit, and how they print."""

import textwrap
from collections.abc import Callable, Iterable
from html import escape
from typing import Literal, NamedTuple

from bayes_pblsgm.errors import guarded

type Level = Literal["ok", "note", "warning"]


class Finding(NamedTuple):
    """A "warning" puts the estimates in doubt. A "note" bears on how to read them."""

    topic: str
    level: Level
    text: str

    def __str__(self) -> str:
        text = f"{self.level.capitalize()}: {self.text}"
        return textwrap.fill(text, 100, subsequent_indent="  ", break_on_hyphens=False)


class Diagnosis(tuple[Finding, ...]):
    """Findings, the gravest first. Print it to read them."""

    def __repr__(self) -> str:
        return "\n".join(map(str, self))

    def _repr_html_(self) -> str:
        items = (f"<li><b>{item.level.capitalize()}:</b> {escape(item.text)}</li>" for item in self)
        return f"<ul>{''.join(items)}</ul>"


def checked(topic: str, check: Callable[[], Iterable[Finding]]) -> list[Finding]:
    """What `check` finds, or a warning that it failed."""

    def failed(error: str) -> list[Finding]:
        text = (
            f"The check of the {topic} failed ({error}), so it may have missed a problem. The fit itself is "
            "unaffected. That is a fault in bayes-pblsgm: please report it."
        )
        return [Finding(topic, "warning", text)]

    return guarded(lambda: list(check()), failed)


def has_converged(findings: Iterable[Finding]) -> bool:
    return not any(finding.topic == "convergence" and finding.level == "warning" for finding in findings)


def gravest_first(findings: list[Finding]) -> Diagnosis:
    return Diagnosis(sorted(findings, key=lambda finding: ("warning", "note", "ok").index(finding.level)))
