"""The record of how the default model was chosen: the models tried, and the reasons."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd


class Step(NamedTuple):
    """The MAP fit of one model, with the `estimates` of its headline quantities by row. A failed one has none."""

    model: str
    n_parameters: int
    minus2ll: float | None
    aic: float | None
    chosen: bool
    remark: str
    estimates: Mapping[str, float]


@dataclass(frozen=True)
class Choice:
    """The model that `curves="auto"` and `residuals="auto"` chose, and why.

    Attributes
    ----------
    steps
        The models tried: the published one first, and the chosen one last if it is another.
    reason, basis
        A sentence on what was chosen and why, and one on any simpler version that the choice was made on.
    options
        The values of the options that repeat the model, by name.
    exact, kinds
        The outcomes whose "auto" knots are exact, and the model's kinds of residuals.
    open_knots, knots_compared, residuals_compared
        Whether any curve was "auto", whether every knot was tried exact, and whether other residuals were tried.
    variants
        The MAP fits, for the robustness checks to reuse. They are neither saved nor pickled.
    """

    steps: tuple[Step, ...]
    reason: str
    basis: str
    options: Mapping[str, list[str]]
    exact: tuple[str, ...]
    kinds: tuple[str, ...]
    open_knots: bool
    knots_compared: bool
    residuals_compared: bool
    seconds: float
    variants: dict[Any, Any] = field(default_factory=dict, compare=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"variants": {}}

    def __str__(self) -> str:
        return " ".join(filter(None, [self.reason, self.basis, f"To repeat it, give {as_typed(self.options)}."]))


def as_typed(options: Mapping[str, list[str]], *, first_visit: bool = False) -> str:
    """The options as typed in Python and on the command line. They hold no column names, so need no shell quoting."""
    values = {name: x if len(x) > 1 else int(x[0]) if x[0].isdigit() else x[0] for name, x in options.items()}
    python = [f"{name}={json.dumps(value)}" for name, value in values.items()]
    flags = [f"--{name} {' '.join(words)}" for name, words in options.items()]
    if first_visit:
        python, flags = [*python, "first_visit=True"], [*flags, "--first-visit"]
    return f"{', '.join(python)} ({' '.join(flags)})"


def selection_table(steps: tuple[Step, ...]) -> pd.DataFrame:
    """See `Fit.selection`."""
    facts = pd.DataFrame(steps).set_index("model").astype({"minus2ll": float, "aic": float})
    estimates = pd.DataFrame(list(facts.pop("estimates")), facts.index)
    return pd.concat([facts.drop(columns="remark"), estimates, facts["remark"]], axis=1)
