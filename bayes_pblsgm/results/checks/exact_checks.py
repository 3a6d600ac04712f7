"""Checks that only exact knots need: the accuracy of the quadrature, and knots outside people's visits."""

import shlex
from collections.abc import Iterable, Iterator

import numpy as np
from scipy.special import ndtr

from bayes_pblsgm.inference.result import POOR_GRID, Quadrature, nuts_takes
from bayes_pblsgm.model.factors import Factor
from bayes_pblsgm.model.spec import Spec
from bayes_pblsgm.results.checks.findings import Finding
from bayes_pblsgm.results.record import Record

_MOST_PEOPLE = 0.5


def integrated(spec: Spec) -> str:
    """What a quadrature runs over."""
    of_clusters = "people's knots and clusters' effects" if spec.exact else "clusters' effects"
    return of_clusters if spec.clustered else "people's knots"


def check_quadrature(record: Record) -> Iterator[Finding]:
    if not (grid := record.quadrature):
        return
    what = integrated(record.spec)
    if np.isnan(grid.error):
        text = f"The accuracy of the integral over {what} could not be checked. The fit itself is unaffected."
        yield Finding("quadrature", "warning", text)
        return
    if record.spec.censored and not record.sampled:
        yield _of_censored(record.spec, grid)
        return
    nodes = (
        f"{grid.fewest} to {grid.most} nodes per knot" if grid.most > grid.fewest else f"{grid.fewest} nodes per knot"
    )
    nodes = nodes if record.spec.exact else f"{grid.fewest} points per cluster"
    if grid.error <= POOR_GRID:
        text = (
            f"{what.capitalize()} were integrated out accurately, with {nodes}: twice as many move no estimate by more "
            f"than {max(grid.error, 0.01):.2f} of its SD."
        )
        yield Finding("quadrature", "ok", text)
        return
    advice = (
        "The chains have probably left the region that the integration grid was set up for. Call sample() without "
        "draws, so that it can set the grid up again"
        if record.sampled
        else "Use sample() (--method nuts), which adds nodes until they are enough"
    )
    if record.method == "draws":
        advice = (
            "pymc_model's integration grid is set up around the mode of the model without your additions, and the "
            "draws are far from it. Use sample(), or bring the model's own priors nearer to the draws"
        )
    text = (
        f"{what.capitalize()} were integrated out only roughly, with {nodes}: twice as many could move an estimate by "
        f"{grid.error:.1f} of its SD. {advice}. If it persists, look for wrong values in pb.plots.residuals."
    )
    yield Finding("quadrature", "warning", text)


def _of_censored(spec: Spec, grid: Quadrature) -> Finding:
    fact = f"with up to {grid.most:,} points a person: four times as many move an estimate by about"
    if grid.error <= POOR_GRID:
        text = f"Censored and ordinal values were integrated out accurately, {fact} {grid.error:.2f} of its SD or less."
        return Finding("quadrature", "ok", text)
    text = (
        f"Censored and ordinal values were integrated out only roughly, {fact} {grid.error:.1f} of its SD. "
        f"Use sample() (--method nuts){unweighted(spec)}, which samples them exactly."
    )
    return Finding("quadrature", "warning", text)


def unweighted(spec: Spec) -> str:
    """A clause for advice to use NUTS, which refuses weights beside censored or ordinal values."""
    return "" if nuts_takes(spec.data) else " without the weights"


def firmer_priors(specs: Iterable[Spec]) -> str:
    """A clause that offers priors on the knots' SDs with half the default scale, or nothing if no knot varies."""
    scales = {x.sd_row: f"{x.unit * x.parameter.sd_scale / 2:.2g}" for spec in specs for x in spec.varying_knots}
    if not scales:
        return ""
    python = ", ".join(f"{row!r}: pb.HalfNormal({float(scale):g})" for row, scale in scales.items())
    flags = " ".join(f"--prior {shlex.quote(f'{row}=HalfNormal({float(scale):g})')}" for row, scale in scales.items())
    return f", or firmer priors that you can defend, such as priors={{{python}}} ({flags})"


def mostly_unseen(record: Record) -> dict[Factor, tuple[float, float]]:
    """The exact knots that lie outside most people's visits, with the shares before the first and after the last."""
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
    """Report knots outside most people's visits: a note if the chains have `mixed`, and otherwise a warning."""
    if not (unseen := mostly_unseen(record)):
        return
    shares = " and ".join(f"{sum(both):.0%} for {knot.turn}" for knot, both in unseen.items())
    before, after = np.sum(list(unseen.values()), axis=0)
    side = "after the last" if after > before else "before the first"
    fact = (
        f"Most people's knots fall outside their own visits ({shares}), mainly {side}. The knots' mean and SD "
        "are therefore extrapolated, assuming normality, from the few people who are seen to turn"
    )
    if mixed:
        yield Finding("unseen knots", "note", f"{fact}. Say so when you report them.")
        return
    alone = ", or fit each outcome alone, which is far quicker" if len(record.spec.curves) > 1 else ""
    quick = "For rough estimates use find_map() (--method map)"
    text = (
        f"{fact}, and are hard to tell apart from the later slopes, so the chains mix slowly. "
        f"{quick}{alone}. If people turn shortly before an event, such as death, measure time from that event. "
        f"Otherwise these data cannot tell without more visits{firmer_priors([record.spec])}."
    )
    yield Finding("unseen knots", "warning", text)
