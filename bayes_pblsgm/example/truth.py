"""A fit of the bundled example, beside the values that it was simulated from."""

import numpy as np
import pandas as pd

from bayes_pblsgm.example.make import MEAN, factor_cov
from bayes_pblsgm.results.fit import Fit

_LABELS = [
    *(f"{outcome}: {quantity}" for quantity in ("mean knot", "SD of knots") for outcome in ("Reading", "Mathematics")),
    "Knot correlation",
]


def true_knots() -> dict[str, float]:
    """Of reading and mathematics, by their rows of a summary, for the time origin 60."""
    (var_r, shared), (_, var_m) = factor_cov()[np.ix_([3, 7], [3, 7])]
    return {
        "factor_mean[R.knot]": MEAN["R"][3],
        "factor_mean[M.knot]": MEAN["M"][3],
        "factor_sd[R.knot]": np.sqrt(var_r),
        "factor_sd[M.knot]": np.sqrt(var_m),
        "factor_corr[R.knot, M.knot]": shared / np.sqrt(var_r * var_m),
    }


def beside_truth(fit: Fit) -> str:
    """A table as text: the truth, the published model's MAP estimates, and the fit's own with their intervals."""
    truth, published = true_knots(), fit.selection().iloc[0]

    def cell(row: str) -> str:
        estimate, lower, upper = fit.summary().loc[row, ["estimate", "lower", "upper"]]
        return f"{estimate:.2f} ({lower:.2f} to {upper:.2f}){' ' if lower <= truth[row] <= upper else '*'}"

    columns = {
        "truth": [f"{value:.2f}" for value in truth.values()],
        "published model": [f"{published[row]:.2f}" for row in truth],
        "this fit": list(map(cell, truth)),
    }
    missed = " * The 95% interval misses the truth." if any(x.endswith("*") for x in columns["this fit"]) else ""
    return f"{pd.DataFrame(columns, index=_LABELS).to_string()}\nKnots are in months after the age of 60.{missed}"
