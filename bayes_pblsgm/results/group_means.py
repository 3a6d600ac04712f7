"""A summary's means at other covariate values than the reference: for the average person, or for one group."""

import numpy as np
import pandas as pd

from bayes_pblsgm.model.factors import Factor
from bayes_pblsgm.model.frames import original_means
from bayes_pblsgm.model.priors.covariate_groups import Group, reference_words
from bayes_pblsgm.model.rows import by_row
from bayes_pblsgm.model.spec import Spec
from bayes_pblsgm.results.record import Record
from bayes_pblsgm.results.summary import describe


def at_design(record: Record, summary: pd.DataFrame, row: np.ndarray) -> pd.DataFrame:
    """The 95% `summary`, with its means, levels, changes of slope and durations at the standardised design `row`."""
    spec = record.spec
    with np.errstate(all="ignore"):
        draws = by_row(spec, original_means(spec, record.draws.flatten().coefficients, row))
        found = pd.DataFrame(describe(np.transpose(list(draws.values())), 0.95), list(draws))
        if record.estimate:
            found["estimate"] = np.array(
                [*by_row(spec, original_means(spec, record.estimate.point.coefficients, row)).values()]
            )
    table = summary.copy()
    table.loc[found.index] = found.reindex(columns=table.columns)  # The other columns were the reference group's.
    return table


def at_average(record: Record, summary: pd.DataFrame) -> pd.DataFrame:
    """`at_design` for the average person, who is the same whichever levels are the reference."""
    row = Group.everybody(record.spec).row
    return summary if np.allclose(row, record.spec.reference) else at_design(record, summary, row)


def average_rows(spec: Spec) -> dict[str, Factor]:
    """A row for each mean knot over all people, where the summary's is a reference group's."""
    return {f"average_knot[{knot.label}]": knot for knot in spec.knots if reference_words(spec, [knot])}


def with_average_knots(record: Record, summary: pd.DataFrame) -> pd.DataFrame:
    """The 95% `summary` with the `average_rows`."""
    if not (rows := average_rows(record.spec)):
        return summary
    averages = at_average(record, summary).loc[[knot.mean_row for knot in rows.values()]]
    return pd.concat([summary, averages.set_axis(list(rows))])
