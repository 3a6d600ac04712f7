"""The model against the data: predictive checks and residuals."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.special import ndtri

from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.model.simulation import new_people
from bayes_pblsgm.plots.canvas import BLUE, GREY, INK, ORANGE, label, legend, panels, percent
from bayes_pblsgm.plots.each_part import for_each_part
from bayes_pblsgm.plots.shown import observation_weights, observations, some_people
from bayes_pblsgm.plots.smoothing import smooth, time_bins
from bayes_pblsgm.results import people_tables
from bayes_pblsgm.results.fit import Fit, require_fit
from bayes_pblsgm.results.individuals import draw_people, own_curves, residual_sds
from bayes_pblsgm.results.prior import prior_draws
from bayes_pblsgm.results.summary import tails
from bayes_pblsgm.threads import single_threaded_blas

_DRAWS = 200
_MOST_PEOPLE = 500  # Bounds the time and memory of both checks.
_PERCENTILES = (10, 50, 90)
# A prior's bands overlap, and translucent blue on orange is mud, so the median's is opaque and in front.
_MIDDLE: tuple[str, str, dict[str, Any]] = ("Median", "o", {"facecolor": "#B3D5E8", "edgecolor": BLUE, "zorder": 2})
_OUTER: tuple[str, str, dict[str, Any]] = (
    "10th, 90th percentile",
    "x",
    {"facecolor": (ORANGE, 0.3), "edgecolor": ORANGE},
)


def predictive(fit: Fit, *, prior: bool = False, prob: float = 0.95) -> Figure:
    """The data's median and 10th and 90th percentiles over time, against those of simulated data sets.

    Those have new people at the sample's times and covariates, drawn from the fit or, with `prior`, from its priors.
    An ordinal outcome shows the share at or above each category.
    """
    record, rng, ends = require_fit(fit)._lead, np.random.default_rng(0), tails(prob)
    if prior and record.method == "ml":
        raise InputError("Maximum likelihood has no priors. Use a fit from sample() or find_map().")
    data = some_people(fit.data, _MOST_PEOPLE)
    simulated = _simulated(fit, data, prior, rng)
    figure, axes = panels(len(data.outcomes))
    entries: dict[str, Any] = {}
    for k, ax in enumerate(axes):
        label(ax, x=data.time_label, y=data.label(data.outcomes[k]))
        (times, values), theirs = observations(data, k), simulated[..., k][:, data.observed[:, :, k]]
        if not times.size:  # A rare outcome can miss the subsample.
            continue
        bins, weights = time_bins(times), observation_weights(data, k) if data.weighted else None
        centres = [times[members].mean() for members in bins]
        if categories := data.ordinal.get(data.outcomes[k]):
            for code in categories.codes[1:]:
                observed, replicated = (
                    [np.average(x[..., own] >= code, -1, None if weights is None else weights[own]) for own in bins]
                    for x in (values, theirs)
                )
                (entries["Share: data"],) = ax.plot(centres, observed, "s", color=INK, markersize=3, zorder=3)
                band = np.quantile(replicated, ends, axis=1)
                entries["Share: simulated"] = ax.fill_between(centres, band[0], band[1], color=GREY, alpha=0.4, lw=0)
            label(ax, x=data.time_label, y=f"Share at or above each category of {data.label(data.outcomes[k])}")
        for percentile in () if categories else _PERCENTILES:
            name, marker, style = _MIDDLE if percentile == 50 else _OUTER
            replicated = [_percentile(theirs, members, percentile, weights) for members in bins]
            observed = [_percentile(values, members, percentile, weights) for members in bins]
            (entries[f"{name}: data"],) = ax.plot(centres, observed, marker, color=INK, markersize=4, zorder=3)
            band = np.quantile(replicated, ends, axis=1)
            entries[f"{name}: simulated"] = ax.fill_between(centres, *band, lw=0.6, **style)
    source = "priors" if prior else "fit"
    legend(figure, entries, f"Bands hold {percent(prob)} of data sets simulated from the {source}{_among(data, fit)}")
    return figure


def _percentile(values: np.ndarray, members: np.ndarray, percentile: int, weights: np.ndarray | None) -> np.ndarray:
    """A percentile of `values` over the indices `members` of their last axis, weighted if `weights` are given."""
    if weights is None:
        return np.percentile(values[..., members], percentile, axis=-1)
    return np.percentile(values[..., members], percentile, axis=-1, method="inverted_cdf", weights=weights[members])


def residuals(fit: Fit) -> Figure:
    """Residuals from each person's own curve, over time and in a normal Q-Q plot.

    With autocorrelation or a changing SD they are standardised, as in `Fit.residuals`.
    """
    table = require_fit(fit)._of_people(data := _affordable(fit), people_tables.residuals)
    column = "standardised" if "standardised" in table else "residual"
    name = "Standardised residual" if "standardised" in table else "Residual"
    figure, axes = panels(2 * len(data.outcomes), columns=2, size=(4.2, 2.4))
    dots: dict[str, Any] = {"color": BLUE, "marker": ".", "markersize": 3, "markeredgewidth": 0, "lw": 0}
    entries = {f"{name}s{_among(data, fit)}": Line2D([], [], color=BLUE, marker=".", lw=0)}
    for k, (over_time, against_normal) in enumerate(zip(axes[::2], axes[1::2], strict=True)):
        label(over_time, x=data.time_label, y=f"{name} of {data.label(data.outcomes[k])}", width=28)
        label(against_normal, x="Normal quantile")
        against_normal.sharey(over_time)
        times, own = table.loc[table["outcome"] == data.outcomes[k], ["time", column]].to_numpy().T
        if not times.size:
            continue
        over_time.plot(times, own, alpha=0.4, **dots)
        (entries["Smooth"],) = over_time.plot(
            *smooth(times, own, observation_weights(data, k)), color=ORANGE, lw=2, zorder=3
        )
        over_time.axhline(0, color=INK, linestyle="--", lw=1)
        normal = ndtri((np.arange(len(own)) + 0.5) / len(own))
        against_normal.plot(normal, np.sort(own), **dots)
        (entries["Expected"],) = against_normal.plot(normal[[0, -1]], own.std() * normal[[0, -1]], "--", c=INK, lw=1)
    legend(figure, entries)
    return figure


@for_each_part
def residual_sd(fit: Fit, *, prob: float = 0.95) -> Figure:
    """Each outcome's residual SD over time, against the spread of the values around people's own curves."""
    record, data, ends = fit._record, _affordable(fit), tails(prob)
    spec, draws = record.spec, record.draws.flatten()
    with single_threaded_blas():
        batches = draw_people(spec, draws.thin(_DRAWS), data, seed=0)
        squares = np.concatenate([((x.values - own_curves(spec, x)) ** 2).mean(axis=0) for x in batches])
    grid = np.linspace(np.nanmin(fit.data.times, axis=(0, 1)), np.nanmax(fit.data.times, axis=(0, 1)), 100)
    curves = residual_sds(spec, draws, grid[None])[:, 0] * spec.scaling.value_scale
    centre = curves.mean(axis=0)
    if record.estimate:
        centre = residual_sds(spec, record.estimate.point.flatten(), grid[None])[0, 0] * spec.scaling.value_scale
    figure, axes = panels(len(data.outcomes))
    entries: dict[str, Any] = {}
    for k, ax in enumerate(axes):
        label(ax, x=data.time_label, y=f"Residual SD of {data.label(data.outcomes[k])}")
        t, band = grid[:, k] + data.time_origin, np.quantile(curves[..., k], ends, axis=0)
        entries[f"Residual SD, {percent(prob)} interval"] = (
            ax.fill_between(t, *band, color=BLUE, alpha=0.25, lw=0),
            ax.plot(t, centre[:, k], color=BLUE, lw=1.8)[0],
        )
        times, own = (
            observations(data, k)[0],
            squares[:, :, k][data.observed[:, :, k]] * spec.scaling.value_scale[k] ** 2,
        )
        if times.size:
            weights = observation_weights(data, k)
            points = np.array([(times[x].mean(), np.average(own[x], 0, weights[x]) ** 0.5) for x in time_bins(times)])
            (entries[f"Values around people's curves{_among(data, fit)}"],) = ax.plot(*points.T, "o", c=INK, ms=4)
        ax.set_ylim(0, 1.08 * ax.get_ylim()[1])
    legend(figure, entries)
    return figure


def _simulated(fit: Fit, data: GrowthData, prior: bool, rng: np.random.Generator) -> np.ndarray:
    """(draw, person, occasion, outcome) values of new people like those in `data`, from the fit or its `prior`."""
    parts = []
    for group, members in fit._members(data):
        fitted = fit._groups[group]
        draws = prior_draws(fitted, _DRAWS, rng) if prior else fitted.draws.thin(_DRAWS)
        parts.append(new_people(fitted.mixture, draws, members, rng))
    order = np.argsort(np.concatenate(list(fit._places(data).values())))
    return np.concatenate([own[: min(map(len, parts))] for own in parts], axis=1)[:, order]


def _affordable(fit: Fit) -> GrowthData:
    """A subsample of people for residual plots. It is smaller where exact knots and censoring make draws slow."""
    spec = max((leaf.fit._record.spec for leaf in fit._leaves), key=lambda spec: len(spec.exact))
    return some_people(fit.data, _MOST_PEOPLE if len(spec.exact) < 3 - spec.censored else _MOST_PEOPLE // 5)


def _among(shown: GrowthData, fit: Fit) -> str:
    return "" if shown is fit.data else f", for {shown.n_people:,} of {fit.data.n_people:,} people"
