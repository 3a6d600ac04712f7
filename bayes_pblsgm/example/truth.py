"""Fits of the bundled example, beside the values that it was simulated from."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayes_pblsgm.example.make import MEAN, factor_cov
from bayes_pblsgm.fit import Fit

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


def beside_truth(fits: Mapping[str, Fit]) -> str:
    """A table as text, with a column for each fit."""
    truth = true_knots()

    def cell(fit: Fit, row: str) -> str:
        estimate, lower, upper = fit.summary().loc[row, ["estimate", "lower", "upper"]]
        return f"{estimate:.2f} ({lower:.2f} to {upper:.2f}){' ' if lower <= truth[row] <= upper else '*'}"

    columns = {name: [cell(fit, row) for row in truth] for name, fit in fits.items()}
    table = pd.DataFrame({"truth": [f"{x:.2f}" for x in truth.values()], **columns}, index=_LABELS)
    return f"{table.to_string()}\n* The 95% interval misses the truth. Knots are in months after the age of 60."
