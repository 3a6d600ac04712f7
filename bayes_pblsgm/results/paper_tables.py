"""Tables as Markdown and LaTeX, ready for a paper: labels in words, and the same decimals all down a column."""

import re

import numpy as np
import pandas as pd

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.results.display import INTERVAL, rounded

HEADINGS = {
    "estimate": "Estimate",
    "sd": "SD",
    "lower": "Lower",
    "upper": "Upper",
    "p_value": "p",
    "p_positive": "P(>0)",
    "ess_bulk": "Bulk ESS",
    "ess_tail": "Tail ESS",
    "r_hat": "R-hat",
    "design_effect": "Design effect",
    "fmi": "Missing information",
    "minus2ll": "-2 log L",
    "aic": "AIC",
    "bic": "BIC",
    "n_parameters": "Parameters",
    "n_warnings": "Warnings",
    "n_people": "People",
    "elpd": "ELPD",
    "elpd_diff": "ELPD difference",
    "se": "SE",
    "dse": "SE of the difference",
    "p_loo": "Effective parameters",
    "n_high_pareto_k": "High Pareto k",
    "gain_se": "SE of the gain",
    "extra_parameters": "Extra parameters",
    "total_shift": "Total shift",
    **{x: x.capitalize() for x in ("parameter", "model", "outcomes", "converged", "chosen", "remark", "remarks")},
    **{x: x.capitalize() for x in ("before", "shift", "gain", "verdict", "entropy")},
}
# A label template for each variable of a summary. A row may have a group's or class's label before these names.
_ROWS = {
    "factor_mean": "Mean of {0}",
    "average_knot": "Mean of {0} over all people",
    "factor_sd": "SD of {0}",
    "factor_cov": "Covariance of {0} and {1}",
    "factor_corr": "Correlation of {0} and {1}",
    "cluster_sd": "SD of {0} between clusters",
    "cluster_cov": "Covariance of {0} and {1} between clusters",
    "cluster_corr": "Correlation of {0} and {1} between clusters",
    "icc": "Intraclass correlation of {0}",
    "explained": "Explained share of the variance of {0}",
    "effect": "Effect of {1} on {0}",
    "level_at_knot": "Level at the knot of {0}",
    "slope_change": "Change of slope of {0}",
    "duration": "Mean duration of {0}",
    "duration_sd": "SD of the duration of {0}",
    "time_effect": "Effect of {1} on {0}",
    "first_visit_effect": "Shift of {0} at the first visit",
    "residual_cov": "Residual covariance of {0} and {1}",
    "residual_corr": "Residual correlation of {0} and {1}",
    "residual_autocorr": "Residual autocorrelation of {0} at a gap of {1}",
    "residual_sd_at": "Residual SD of {0} at time {1}",
    "link_slope": "Slope of the link of {0} at {1}",
    "threshold": "Threshold {1} of {0}",
    "distal_mean": "Mean of {0}",
    "distal_intercept": "Intercept of {0}",
    "distal_effect": "Effect of {1} on {0}",
    "distal_std_effect": "Standardised effect of {1} on {0}",
    "distal_indirect": "Indirect effect of {1} on {0}",
    "distal_sd": "Residual SD of {0}",
    "distal_explained": "Explained share of the variance of {0}",
    "distal_corr": "Residual correlation of {0} and {1}",
    "event_median": "Median time of {0}",
    "event_effect": "Effect of {0} on the event's log time",
    "time_ratio": "Time ratio of {0}",
    "event_std_effect": "Standardised effect of {0} on the event's log time",
    "event_indirect": "Indirect effect of {0} on the event's log time",
    "event_sd": "Residual SD of the log time of {0}",
    "event_explained": "Explained share of the variance of the log time of {0}",
    "knot_to_event": "Mean time from the knot of {0} to the event",
    "class_share": "Share of class {0}",
    "odds_ratio": "Odds ratio of class {0} for {1}",
}
_VARIANCES = {"factor_cov": "Variance of {0}", "residual_cov": "Residual variance of {0}"}
_VARIANCES["cluster_cov"] = "Variance of {0} between clusters"
_FACTOR = re.compile(r"\.(intercept|slope|knot|piece|width|quadratic|curvature|rate|asymptote)(\d?)$")
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": "$<$", ">": "$>$"}
_LATEX |= {"|": r"\textbar{}", "[": "{[}", "]": "{]}", "²": "$^2$", "*": "{*}"}
_FEWEST_DECIMALS, _MOST_DECIMALS = 2, 8


def in_words(label: str) -> str:
    """A row's label in words, such as "SD of R knot" for ``factor_sd[R.knot]``. Any other label is left as it is."""
    found = re.fullmatch(r"(\w+)\[(.+)]", label)
    if not (found and (template := _ROWS.get(found[1]))):
        return label
    names, count = found[2].split(", "), template.count("{")
    if found[1] == "effect":  # A covariate's name may hold commas, so its factor marks where that begins.
        at = next((i for i, name in enumerate(names) if _FACTOR.search(name)), len(names) - count)
        names = [*names[: at + 1], ", ".join(names[at + 1 :])]
    if len(names) < count:
        return label
    own = [_FACTOR.sub(r" \1 \2", name).rstrip() for name in names[-count:]]
    template = _VARIANCES.get(found[1], template) if count == 2 and own[0] == own[1] else template
    return template.format(*own) + (f" ({', '.join(names[:-count])})" if names[:-count] else "")


def evenly_rounded(table: pd.DataFrame) -> pd.DataFrame:
    """The table as text. Estimates and intervals all have enough decimals to show the smallest SD."""
    text = rounded(table)
    kinds = [str(column[-1] if isinstance(column, tuple) else column) for column in table]
    sds = table.loc[:, [kind == "sd" for kind in kinds]].to_numpy(float)
    least = sds[sds > 0].min(initial=np.inf)
    for i, kind in enumerate(kinds):
        values = table.iloc[:, i]
        as_counts_or_p = kind.startswith(("ess_", "n_")) or kind in (
            "p_value",
            "P(>0)",
            "p_positive",
            "design_effect",
            "fmi",
        )
        if as_counts_or_p or not pd.api.types.is_float_dtype(values):
            continue
        largest = np.abs(values[np.isfinite(values)]).to_numpy().max(initial=0)
        shown = least if kind in INTERVAL and np.isfinite(least) else largest / 100 if largest < 1 else largest / 1e4
        decimals = int(np.clip(-np.floor(np.log10(shown or 1)), _FEWEST_DECIMALS, _MOST_DECIMALS))
        decimals = min(decimals, 3) if largest >= 1 and kind not in INTERVAL else decimals
        text.isetitem(i, ["" if pd.isna(value) else f"{value:z.{decimals}f}" for value in values])
    return text


def format_table(table: pd.DataFrame, style: str = "markdown", *, words: bool = True) -> str:
    """Any of this package's tables as "markdown" or "latex" (with booktabs), rounded for print.

    Without `words`, rows and columns keep the names that they have in Python.

    Examples
    --------
    >>> print(pb.format_table(fit.summary().loc[["factor_mean[R.slope1]"], ["estimate", "sd"]]), end="")
    | Parameter | Estimate | SD |
    | --- | ---: | ---: |
    | Mean of R slope 1 | 1.92 | 0.02 |
    """
    if style not in ("markdown", "latex"):
        raise InputError(f"Unknown style {style!r}. Choose 'markdown' or 'latex'.")
    text = evenly_rounded(table)
    if not isinstance(text.index, pd.RangeIndex):
        text.index = text.index.set_names([name or " " for name in text.index.names])
        text = text.reset_index()
    headings = HEADINGS | ({"sd": "SE"} if "p_value" in table else {}) if words else {}
    spell = in_words if words else str
    columns = (column if isinstance(column, tuple) else (column,) for column in text)
    header = [" ".join(headings.get(str(x), spell(str(x))) for x in column).strip() for column in columns]
    rows = [header, *([spell(str(value)) for value in row] for row in text.to_numpy())]
    right = [False] * (len(header) - table.shape[1]) + [pd.api.types.is_numeric_dtype(x) for x in table.dtypes]
    return _markdown(rows, right) if style == "markdown" else _latex(rows, right)


def _markdown(rows: list[list[str]], right: list[bool]) -> str:
    rows = [[re.sub(r"([\\`*|<>&$~]|\]\(|\b_|_\b)", r"\\\1", " ".join(x.split())) for x in row] for row in rows]
    rows.insert(1, ["---:" if flag else "---" for flag in right])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows) + "\n"


def _latex(rows: list[list[str]], right: list[bool]) -> str:
    special = re.compile(r"[\\~^<>|\[\]²*&%$#_{}]")
    lines = [" & ".join(special.sub(lambda m: _LATEX.get(m[0], "\\" + m[0]), x) for x in row) + r" \\" for row in rows]
    columns = "".join("r" if flag else "l" for flag in right)
    top = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", lines[0], r"\midrule"]
    return "\n".join([*top, *lines[1:], r"\bottomrule", r"\end{tabular}", ""])
