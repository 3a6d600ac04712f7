"""Prior sensitivity of the knots' parameters: prior-to-posterior contraction, and power-scaling."""

from collections.abc import Iterator

import numpy as np
from scipy.special import softmax

from bayes_pblsgm.model.frames import to_original
from bayes_pblsgm.model.rows import by_row, knot_rows
from bayes_pblsgm.results.checks.findings import Finding
from bayes_pblsgm.results.fitted import Fitted
from bayes_pblsgm.results.prior import log_prior, prior_draws, why_no_prior_draws
from bayes_pblsgm.results.record import Record

_NARROWED = 0.5  # Below this, the data removed less than half of the prior's SD.
_SENSITIVE = 0.05  # ArviZ's threshold for power-scaling.


def check_priors(record: Record) -> Iterator[Finding]:
    if record.method == "ml":
        return
    spec = record.spec
    means, spreads = knot_rows(spec)
    if reason := why_no_prior_draws(record):
        yield Finding("prior", "note", reason)
    else:
        yield from _narrowing(record, spreads)
    if record.sampled and spec.knots:
        yield _power_scaling(record, means + spreads)


def _narrowing(record: Record, rows: list[str]) -> Iterator[Finding]:
    (draws,), _ = prior_draws(Fitted.alone(record), 2000, np.random.default_rng(0))
    prior = by_row(record.spec, to_original(record.spec, draws))
    ratios = (record.estimate and record.estimate.sd_ratios) or {}
    for row in rows:
        # A normal approximation that is too narrow would overstate what the data say.
        narrowed = 1 - record.rows[row].std() * np.fmax(ratios.get(row, 1), 1) / prior[row].std()
        text = f"The data narrowed {row} by {max(narrowed, 0):.0%} from its prior."
        if narrowed < _NARROWED:
            yield Finding("prior", "note", f"{text} It leans on the prior: report that, and try another prior.")
        else:
            yield Finding("prior", "ok", text)


def _power_scaling(record: Record, rows: list[str]) -> Finding:
    from arviz_stats.base import array_stats

    density = sum(log_prior(Fitted.alone(record)).values(), np.zeros(1))
    if density.size < 100:
        return Finding("power-scaling", "note", "There are too few draws for a power-scaling check of the priors.")
    alphas = (0.99, 1.01)  # So near 1 that the weights need no smoothing.
    lower, upper = (softmax((alpha - 1) * density) for alpha in alphas)
    shifts = [float(array_stats.power_scale_sense(record.rows[row], lower, upper, *alphas)) for row in rows]
    moved = ", ".join(f"{row} ({shift:.2f})" for row, shift in zip(rows, shifts, strict=True) if shift > _SENSITIVE)
    if not moved:
        return Finding("power-scaling", "ok", "Power-scaling the priors barely moves the knots' parameters.")
    text = (
        f"The estimates are sensitive to the priors: the power-scaling sensitivity is above {_SENSITIVE} for {moved}. "
        "Refit with other priors, and report both."
    )
    return Finding("power-scaling", "note", text)
