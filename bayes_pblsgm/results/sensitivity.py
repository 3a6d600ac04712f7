"""How much the answers about the knots owe to the priors."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy.special import softmax

from bayes_pblsgm.model.frames import to_original
from bayes_pblsgm.results.findings import Finding
from bayes_pblsgm.results.prior import draw_prior, log_prior
from bayes_pblsgm.results.record import Record, by_row

_NARROWED = 0.5  # Below this, the data removed less than half of the prior's SD.
_SENSITIVE = 0.05  # ArviZ's threshold for power-scaling.


def check_priors(record: Record) -> Iterator[Finding]:
    spec = record.spec
    varying = [f"{spec.data.outcomes[k]}.knot" for k in spec.varying_knots]
    spreads = [f"factor_sd[{knot}]" for knot in varying]
    spreads += [f"factor_corr[{a}, {b}]" for a, b in combinations(varying, 2)]
    prior = by_row(spec, to_original(spec, draw_prior(spec, record.priors, 2000, np.random.default_rng(0))))
    for row in spreads:
        narrowed = 1 - record.rows[row].std() / prior[row].std()
        text = f"The data narrowed {row} by {max(narrowed, 0):.0%} from its prior."
        if narrowed < _NARROWED:
            yield Finding("prior", "note", f"{text} It leans on the prior: report that, and try another.")
        else:
            yield Finding("prior", "ok", text)
    if record.method == "nuts" and spec.knots:
        yield _power_scaling(record, [f"factor_mean[{spec.data.outcomes[k]}.knot]" for k in spec.knots] + spreads)


def _power_scaling(record: Record, rows: list[str]) -> Finding:
    from arviz_stats.base import array_stats

    density = sum(log_prior(record.spec, record.priors, record.draws).values(), np.zeros(1))
    if density.size < 100:
        return Finding("power-scaling", "note", "There are too few draws for a power-scaling check of the priors.")
    alphas = (0.99, 1.01)  # So near 1 that the weights need no smoothing.
    lower, upper = (softmax((alpha - 1) * density) for alpha in alphas)
    shifts = [float(array_stats.power_scale_sense(record.rows[row], lower, upper, *alphas)) for row in rows]
    moved = ", ".join(f"{row} ({shift:.2f})" for row, shift in zip(rows, shifts, strict=True) if shift > _SENSITIVE)
    if not moved:
        return Finding("power-scaling", "ok", "Power-scaling the priors barely moves the knots' parameters.")
    text = f"Power-scaling the priors moves {moved}, above {_SENSITIVE}. Refit with other priors, and report both."
    return Finding("power-scaling", "note", text)
