"""Tables of estimates."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, logit, stdtr, stdtrit

from bayes_pblsgm.data.messages import distinct
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.model.mixture import SHARE
from bayes_pblsgm.model.priors.part_priors import with_label
from bayes_pblsgm.results import rubin
from bayes_pblsgm.results.record import Record

_RANGES = {"factor_sd": (0, np.inf), "factor_corr": (-1, 1), "residual_corr": (-1, 1), "explained": (0, 1)}
_RANGES |= {
    "residual_autocorr": (0, 1),
    "residual_sd_at": (0, np.inf),
    "duration": (0, np.inf),
    **dict.fromkeys(("duration_sd", "distal_sd", "event_sd", "link_slope"), (0, np.inf)),
    **dict.fromkeys(("distal_explained", "event_explained"), (0, 1)),
    "distal_corr": (-1, 1),
    "cluster_sd": (0, np.inf),
    "cluster_corr": (-1, 1),
    "icc": (0, 1),
}


def tails(prob: float) -> tuple[float, float]:
    if not 0 < prob < 1:
        raise InputError(f"prob is the interval's probability, such as 0.95, so it cannot be {prob}.")
    return (1 - prob) / 2, (1 + prob) / 2


@np.errstate(invalid="ignore", over="ignore")  # The checks on a fit report values that are not finite.
def describe(draws: np.ndarray, prob: float) -> dict[str, np.ndarray]:
    """The mean, SD and equal-tailed interval over the first axis."""
    lower, upper = np.quantile(draws, tails(prob), axis=0)
    return {"estimate": draws.mean(axis=0), "sd": draws.std(axis=0, ddof=1), "lower": lower, "upper": upper}


def summarise(record: Record, prob: float) -> pd.DataFrame:
    """Posterior means, modes with Laplace intervals, or maximum likelihood estimates with Wald intervals."""
    combined = rubins(record) if record.copies else None
    if errors := record.error_rows:
        estimate, sd = (pd.Series(rows, dtype=float) for rows in (record.point_rows, errors))
        ranges = {x.width.mean_row: (0, np.inf) for x in record.spec.turns if x.width} | record.kept_bounds
        low, high = np.transpose([ranges.get(label, possible_range(label)) for label in sd.index])
        degrees = pd.Series(combined.degrees if combined else _complete_degrees(record), sd.index)
        half_width = stdtrit(degrees, tails(prob)[1]) * sd
        limits = {
            "lower": np.maximum(estimate - half_width, np.fmin(low, estimate)),
            "upper": np.minimum(estimate + half_width, np.fmax(high, estimate)),
        }
        table = pd.DataFrame(
            {"estimate": estimate, "sd": sd, **limits, "p_value": 2 * stdtr(degrees, -(estimate / sd).abs())}
        )
        for row in table.index[
            table.index.str.startswith("time_ratio[")
        ]:  # Its interval and test are those of its log.
            of_log = table.loc[row.replace("time_ratio", "event_effect", 1)]
            table.loc[row, ["lower", "upper", "p_value"]] = [
                *np.exp(of_log[["lower", "upper"]].clip(upper=700)),
                of_log["p_value"],
            ]
        for row in record.in_class.point if record.in_class else ():
            table.loc[row, ["lower", "upper", "p_value"]] = _of_membership(
                row, estimate[row], sd[row], half_width[row], partial(stdtr, degrees[row])
            )
    else:
        columns = describe(np.stack([draws.ravel() for draws in record.rows.values()]).T, prob)
        table = pd.DataFrame(columns, index=list(record.rows))
        if record.point:
            table["estimate"] = np.array(list(record.point_rows.values()))
    if record.correction:
        table["design_effect"] = pd.Series(record.design_effects)
    if combined:
        table["fmi"] = combined.missing
    return table.rename_axis("parameter")


def _complete_degrees(record: Record) -> float:
    return sampling.degrees_of_freedom if (sampling := record.spec.data.sampling) else np.inf


def rubins(record: Record) -> rubin.Pooled:
    """Rubin's rules for each row of a pooled record's summary."""
    estimates, sds = np.array([summary_of(own)[["estimate", "sd"]].T for own in record.copies]).swapaxes(0, 1)
    return rubin.pool(estimates, sds, _complete_degrees(record))


@np.errstate(all="ignore")
def _of_membership(
    row: str, estimate: float, sd: float, half_width: float, below: Callable[[float], float]
) -> list[float]:
    """The Wald interval and p-value of an odds ratio on the log scale, or a share's interval on the logit scale."""
    ends = np.array([-half_width, half_width]) / estimate
    if row == SHARE:
        return [*expit(logit(estimate) + ends / (1 - estimate)), np.nan]
    return [*(estimate * np.exp(ends)), 2 * below(-abs(np.log(estimate) * estimate / sd))]


def possible_range(label: str) -> tuple[float, float]:
    name, _, inside = label[:-1].partition("[")
    half = len(inside) // 2
    is_variance = name.endswith("_cov") and inside[: half - 1] == inside[half + 1 :]
    return (0, np.inf) if is_variance else _RANGES.get(name, (-np.inf, np.inf))


@np.errstate(all="ignore")
def mixing(draws: np.ndarray) -> dict[str, np.ndarray]:
    """ArviZ's effective sample sizes and R-hat of (row, chain, draw) values. A lone chain is split in halves."""
    from arviz_stats.base import array_stats

    split = draws if draws.shape[1] > 1 else draws[:, :, : draws.shape[2] // 2 * 2].reshape(len(draws), 2, -1)
    bulk, tail = array_stats.ess(draws, method="bulk"), array_stats.ess(draws, method="tail", prob=(0.05, 0.95))
    return {"ess_bulk": bulk, "ess_tail": tail, "r_hat": array_stats.rhat(split)}


def summary_of(record: Record, prob: float = 0.95) -> pd.DataFrame:
    """`summarise`, with ESS and R-hat for a sampled fit. The table is cached on the record, so do not modify it."""
    if prob not in record.summaries:
        table = summarise(record, prob)
        if earlier := list(record.summaries.values()):
            table = table.join(earlier[0].drop(columns=table.columns))
        elif record.sampled and record.copies:  # The chains of different imputations should not agree.
            own = pd.concat(map(summary_of, record.copies)).groupby(level=0)
            table = table.join([own[["ess_bulk", "ess_tail"]].min(skipna=False), own[["r_hat"]].max(skipna=False)])
        elif record.sampled:
            table = table.assign(**mixing(np.stack(list(record.uncorrected_rows.values()))))
        record.summaries[prob] = table
    return record.summaries[prob]


def labelled_summary(records: Mapping[str, Record], prob: float = 0.95) -> pd.DataFrame:
    """The records' summaries in one table, with each one's label in its rows. The user's variables come last, once."""
    lead = next(iter(records.values()))
    tables = [
        summary_of(record, prob).drop(list(lead.added_rows)).rename(partial(with_label, label=label))
        for label, record in records.items()
    ]
    return pd.concat([*tables, summary_of(lead, prob).loc[list(lead.added_rows)]])


def labelled_draws(records: Mapping[str, Record]) -> dict[str, np.ndarray]:
    """(chain, draw) values of each row of their `labelled_summary`."""
    return {
        row if row in record.added_rows else with_label(row, label): values
        for label, record in records.items()
        for row, values in record.rows.items()
    }


def derive(
    record: Record, function: Callable[[dict[str, np.ndarray]], Iterable[tuple[str, np.ndarray]]], prob: float
) -> pd.DataFrame:
    """Summarise the labelled quantities that `function` makes of the original frame's variables, draw by draw.

    ``p_positive`` is the share of draws above 0. For MAP or ML, the estimate is the function at the mode.
    """
    with np.errstate(all="ignore"):
        labels, quantities = zip(*function(record.original), strict=True)
        at_mode = [value for _, value in function(record.point)] if record.point else None
    draws = np.stack([values.ravel() for values in quantities], axis=1)
    table = pd.DataFrame(describe(draws, prob), index=pd.Index(distinct(labels), name="quantity"))
    if at_mode:
        table["estimate"] = np.array(at_mode)
    return table.assign(p_positive=(draws > 0).mean(axis=0))
