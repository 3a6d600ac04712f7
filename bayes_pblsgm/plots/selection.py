"""What to draw from a fit: which people, and which parameters."""

from collections.abc import Sequence
from difflib import get_close_matches
from itertools import combinations

import numpy as np

from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.fit import Fit
from bayes_pblsgm.model.spec import Spec
from bayes_pblsgm.results.record import Record
from bayes_pblsgm.results.summary import summarise

type Names = str | Sequence[str] | None

_MOST_PARAMETERS = 12


def record_of(fit: Fit) -> Record:
    if not isinstance(fit, Fit):
        raise InputError(
            f"A plot takes a fit from sample(), find_map(), fit_ml() or load(), not a {type(fit).__name__}."
        )
    return fit._record


def some_people(data: GrowthData, most: int) -> GrowthData:
    """Everybody, or the same random `most` of them at every call."""
    if data.n_people <= most:
        return data
    return data.take(np.sort(np.random.default_rng(0).choice(data.n_people, most, replace=False)))


def observations(data: GrowthData, k: int) -> tuple[np.ndarray, np.ndarray]:
    """An outcome's times, on the scale of the file, and values."""
    seen = data.observed[:, :, k]
    return data.times[:, :, k][seen] + data.time_origin, data.values[:, :, k][seen]


def mean_knots(record: Record, prob: float) -> dict[str, np.ndarray]:
    """(estimate, lower, upper) on the scale of the file, for each outcome that has a knot."""
    data, table = record.spec.data, summarise(record, prob)[["estimate", "lower", "upper"]]
    names = (data.outcomes[k] for k in record.spec.knots)
    return {name: table.loc[f"factor_mean[{name}.knot]"].to_numpy() + data.time_origin for name in names}


def key_parameters(spec: Spec) -> list[str]:
    """The mean knots, their SDs and their correlations, then the means of curves without a knot."""
    varying = [f"{spec.data.outcomes[k]}.knot" for k in spec.varying_knots]
    rows = [f"factor_mean[{spec.data.outcomes[k]}.knot]" for k in spec.knots]
    rows += [f"factor_sd[{knot}]" for knot in varying]
    rows += [f"factor_corr[{a}, {b}]" for a, b in combinations(varying, 2)]
    rows += [f"factor_mean[{spec.label(k, part)}]" for k, part in spec.means if k not in spec.knots]
    return rows[:_MOST_PARAMETERS]


def chosen_parameters(record: Record, parameters: Names) -> list[str]:
    if parameters is None:
        return key_parameters(record.spec)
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
    if origin and row in (f"factor_mean[{spec.data.outcomes[k]}.knot]" for k in spec.knots):
        return f"{row} {'+' if origin > 0 else '−'} {abs(origin):g}", origin
    return row, 0.0
