"""Checks that only exact knots need: the grid's accuracy, and knots that nobody saw."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr

from bayes_pblsgm.model.factors import Factor
from bayes_pblsgm.results.checks.findings import Finding
from bayes_pblsgm.results.record import Record

_POOR = 0.5  # In SDs of an estimate. It is a bound, which only an error that lines up with one estimate reaches.
_MOST_PEOPLE = 0.5


def check_quadrature(record: Record) -> Iterator[Finding]:
    if not (grid := record.quadrature):
        return
    if np.isnan(grid.error):
        text = "The accuracy of the integral over people's knots could not be checked. The fit itself is whole."
        yield Finding("quadrature", "warning", text)
        return
    nodes = f"{grid.fewest}{f' to {grid.most}' * (grid.most > grid.fewest)} nodes a knot"
    if grid.error <= _POOR:
        text = (
            f"People's knots were integrated out accurately, with {nodes}: twice as many move no estimate by more "
            f"than {max(grid.error, 0.01):.2f} of its SD."
        )
        yield Finding("quadrature", "ok", text)
        return
    advice = (
        "The chains have probably left the region for which the grid was laid. Sample without draws, which lays it "
        "again where they go"
        if record.sampled
        else "Use sample() (--method nuts), which adds nodes until they are enough"
    )
    text = (
        f"People's knots were integrated out only roughly, with {nodes}: twice as many could move an estimate by "
        f"{grid.error:.1f} of its SD. {advice}. If it persists, look for wrong values in pb.plots.residuals."
    )
    yield Finding("quadrature", "warning", text)


def mostly_unseen(record: Record) -> dict[Factor, tuple[float, float]]:
    """The exact knots that most people pass outside their visits, with the shares before and after those."""
    spec, draws, found = record.spec, record.draws.thin(50), {}
    for knot in spec.exact:
        measured, coefficients = spec.data.observed[:, :, knot.k].any(axis=1), draws.coefficients[:, knot.index]
        times = spec.scaling.times(spec.data.times[measured])[:, :, knot.k]
        centres = coefficients[:, :1] + coefficients[:, 1:] @ spec.design()[measured].T
        sds = np.linalg.norm(draws.chol[:, knot.row], axis=1, keepdims=True).clip(1e-12)
        before = float(ndtr((np.nanmin(times, axis=1) - centres) / sds).mean())
        after = float(ndtr((centres - np.nanmax(times, axis=1)) / sds).mean())
        if before + after > _MOST_PEOPLE:
            found[knot] = before, after
    return found


def check_unseen(record: Record, *, mixed: bool) -> Iterator[Finding]:
    """A warning if the chains have not `mixed`, which this explains."""
    if not (unseen := mostly_unseen(record)):
        return
    shares = " and ".join(f"{sum(both):.0%} for {knot.turn}" for knot, both in unseen.items())
    before, after = np.sum(list(unseen.values()), axis=0)
    side = "after the last" if after > before else "before the first"
    fact = (
        f"Most people's knots fall outside their own visits ({shares}), mainly {side}. The knots' mean and SD "
        "therefore extend a normal distribution from the few who are seen to turn"
    )
    if mixed:
        yield Finding("unseen knots", "note", f"{fact}. Say so when you report them.")
        return
    alone = ", or fit each outcome alone, which is far quicker" * (len(record.spec.curves) > 1)
    quick = "For rough estimates use find_map() " + (
        "(--method map)" if record.spec.on_grid else "on two outcomes at a time"
    )
    if record.spec.censored:
        quick = "Give the knots' mean and SD firmer priors"
    text = (
        f"{fact}, and trade off against the later slopes along a curved ridge that chains cross slowly. "
        f"{quick}{alone}. If people turn shortly before an event, such as death, measure time from that event."
    )
    yield Finding("unseen knots", "warning", text)
