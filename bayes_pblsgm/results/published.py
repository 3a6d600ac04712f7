"""Read estimates from other software, to compare with a fit."""

import os
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_pblsgm.data.files.formats import load_table
from bayes_pblsgm.data.messages import Remarks, listing
from bayes_pblsgm.data.names import find_column, require_column
from bayes_pblsgm.errors import InputError


def read_estimates(source: str | os.PathLike[str] | pd.DataFrame, known: Sequence[str]) -> pd.DataFrame:
    """``estimate`` and ``sd``, indexed by the `known` label of each row's ``parameter``."""
    if isinstance(source, pd.DataFrame) and source.index.name == "parameter":
        source = source.reset_index()
    table = load_table(source, ["parameter", "estimate"], Remarks())
    names = table.text(require_column(table.columns, "parameter", "the labels")).fillna("")
    estimates = table.numbers(require_column(table.columns, "estimate", "the estimates"))
    errors = find_column(table.columns, "sd") or find_column(table.columns, "se")
    frame = pd.DataFrame({"estimate": estimates, "sd": table.numbers(errors) if errors else np.nan}, index=names)
    frame = frame[(frame.index != "") | frame["estimate"].notna()]

    spellings = {label.replace(" ", ""): label for label in known}
    for text, label in list(spellings.items()):  # Either order names a covariance.
        spellings.setdefault(re.sub(r"(_cov|_corr)\[(.*),(.*)\]", r"\1[\3,\2]", text), label)
    labels = pd.Index([spellings.get(name.replace(" ", "")) for name in frame.index])
    if labels.hasnans:
        raise InputError(
            f"This model has no parameter {listing(frame.index[labels.isna()], 5)}. "
            f"Label them as the summary does, such as {known[0]}, and quote labels that have a comma."
        )
    if labels.has_duplicates:
        raise InputError(f"The estimates give {listing(labels[labels.duplicated()], 5)} more than once.")
    return frame.set_axis(labels)
