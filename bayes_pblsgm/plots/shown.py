"""What to draw from a fit: which people, and which parameters."""

from collections.abc import Sequence
from difflib import get_close_matches

import numpy as np

from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.model.factors import Factor
from bayes_pblsgm.model.mixture import SHARE
from bayes_pblsgm.model.rows import knot_rows
from bayes_pblsgm.model.spec import Spec
from bayes_pblsgm.results.record import Record
from bayes_pblsgm.results.summary import summarise

type Names = str | Sequence[str] | None

_MOST_PARAMETERS = 12


def some_people(data: GrowthData, most: int) -> GrowthData:
    """A random sample of at most `most` people, which is the same at every call."""
    if data.n_people <= most:
        return data
    return data.take(np.sort(np.random.default_rng(0).choice(data.n_people, most, replace=False)))


def observations(data: GrowthData, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Outcome `k`'s observed times, on the file's scale, and its values, as two flat arrays."""
    seen = data.observed[:, :, k]
    return data.times[:, :, k][seen] + data.time_origin, data.values[:, :, k][seen]


def observation_weights(data: GrowthData, k: int) -> np.ndarray:
    """The sampling weight of each value that `observations` returns."""
    return data.weights[data.observed[:, :, k].nonzero()[0]]


def factor_title(data: GrowthData, factor: Factor) -> str:
    """``R.knot``, or ``Reading: knot`` where the outcome has a label."""
    return f"{data.labels[factor.outcome]}: {factor.name}" if factor.outcome in data.labels else factor.label


def mean_knots(record: Record, prob: float) -> dict[Factor, np.ndarray]:
    """Each knot's (estimate, lower, upper), on the scale of the file."""
    spec, table = record.spec, summarise(record, prob)[["estimate", "lower", "upper"]]
    return {knot: table.loc[knot.mean_row].to_numpy() + spec.data.time_origin for knot in spec.knots}


def key_parameters(spec: Spec) -> list[str]:
    """The mean knots, their SDs and their correlations, any widths, then time effects and knotless curves' means."""
    means, spreads = knot_rows(spec)
    others = [factor.mean_row for factor in spec.means if factor.is_time_effect or not spec.knots_of(factor.k)]
    widths = [turn.width.mean_row for turn in spec.turns if turn.knot and turn.width]
    spreads += [f"cluster_sd[{label}]" for label in spec.clustered]
    return [*means, *spreads, *widths, *others][:_MOST_PARAMETERS]


def chosen_parameters(record: Record, parameters: Names) -> list[str]:
    if parameters is None:
        return ([SHARE] if record.in_class else []) + key_parameters(record.spec)
    rows = list(dict.fromkeys([parameters] if isinstance(parameters, str) else parameters))
    if not rows:
        raise InputError("Name at least one row of fit.summary(), or leave parameters out.")
    for row in rows:
        if row not in record.rows:
            close = get_close_matches(str(row), list(record.rows), n=1, cutoff=0)[0]
            raise InputError(f"{row!r} is not a row of fit.summary(). Did you mean {close!r}?")
    return rows


def on_file_scale(spec: Spec, row: str) -> tuple[str, float]:
    """A row's title, and what to add to its values: the time origin, for a mean knot."""
    origin = spec.data.time_origin
    if origin and row in (knot.mean_row for knot in spec.knots):
        return f"{row} {'+' if origin > 0 else '−'} {abs(origin):g}", origin
    return row, 0.0
