"""Curves over time: the population's, several models', groups' and people's."""

from collections.abc import Iterable, Mapping, Sequence, Sized
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bayes_pblsgm.data.names import find_column
from bayes_pblsgm.data.panel import Covariate, GrowthData
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.model.mixture import SHARE
from bayes_pblsgm.plots.canvas import BLUE, GREY, INK, ORANGE, PALETTE, label, legend, panels, percent, series_style
from bayes_pblsgm.plots.each_part import for_each_part
from bayes_pblsgm.plots.shown import mean_knots, observation_weights, observations, some_people
from bayes_pblsgm.plots.smoothing import smooth
from bayes_pblsgm.results import people_tables
from bayes_pblsgm.results.covariate_values import moderated
from bayes_pblsgm.results.display import at_baselines
from bayes_pblsgm.results.fit import Fit, Leaf, require_fit
from bayes_pblsgm.results.observed_scale import LATENT, OBSERVED, SCORE, check_scale
from bayes_pblsgm.results.questions import default_values, find_covariate
from bayes_pblsgm.results.selected_people import People, select_people

_MOST_PEOPLE, _MOST_LIMITS = 36, 4


def _held(*sources: GrowthData) -> str:
    """A legend's note of the covariate values at which the curves are drawn, or "" without covariates."""
    parts = ["at the covariates' averages and reference levels"] if any(data.covariates for data in sources) else []
    parts += dict.fromkeys(f"with {at_baselines(data)}" for data in sources if data.time_varying)
    return f"Curves are {', and '.join(parts)}" if parts else ""


def curves(fit: Fit, *, trajectories: int = 100, scale: str = OBSERVED, prob: float = 0.95) -> Figure:
    """Each outcome's mean curve and mean knot, over a smooth of all the data and some people's `trajectories`.

    With groups or classes each has its own curve and knots, and people have the colour of their likeliest class.
    An ordinal outcome shows its expected category. The `scale` "latent" shows the curves that the model states.
    """
    leaves = require_fit(fit)._leaves
    if not isinstance(trajectories, int | np.integer) or trajectories < 0:
        raise InputError(f"trajectories is how many people to draw, so it cannot be {trajectories!r}.")
    scale = LATENT if check_scale(scale) == LATENT else SCORE
    if leaves[0].label:
        return _curves_of_parts(fit, leaves, trajectories, scale, prob)
    knots, data = mean_knots(fit._record, prob), _on_scale(fit, scale)
    predicted = fit.predict(_grid(fit, [knot[0] for knot in knots.values()]), scale=scale, prob=prob)
    figure, axes = panels(len(data.outcomes))
    entries: dict[str, Any] = {}
    shown = some_people(data, trajectories)
    for k, (ax, name) in enumerate(zip(axes, data.outcomes, strict=True)):
        entries[f"Mean curve, {percent(prob)} interval"] = _draw_curve(ax, _within(predicted, data, k), color=BLUE)
        entries["Smooth of the data"] = _draw_smooth(ax, data, k)
        if trajectories:
            count = f"{shown.n_people:,} of {data.n_people:,}" if shown is not data else f"All {data.n_people:,}"
            entries[f"{count} people"] = _draw_trajectories(ax, shown, k)
        for knot in fit._record.spec.knots_of(k):
            entries[f"Mean knot, {percent(prob)} interval"] = _draw_knot(ax, *knots[knot])
        entries |= _draw_turns(ax, fit, k)
        entries |= _draw_limits(ax, data, k)
        label(ax, x=data.time_label, y=data.label(name))
    legend(figure, entries, _held(data))
    return figure


def _curves_of_parts(fit: Fit, leaves: list[Leaf], trajectories: int, scale: str, prob: float) -> Figure:
    data, entries = fit.data if fit.by else _on_scale(fit, scale), dict[str, Any]()
    figure, axes = panels(len(data.outcomes), size=(4.6, 3.8))
    for i, (_, title, part) in enumerate(leaves):
        knots, style = mean_knots(part._record, prob), series_style(i)
        predicted = part.predict(_grid(part, [knot[0] for knot in knots.values()]), scale=scale, prob=prob)
        share = part.summary()["estimate"].get(SHARE)
        shown = some_people(_on_scale(part, scale), -(-trajectories * part.data.n_people // data.n_people))
        for k, ax in enumerate(axes):
            entries[title + (f" ({share:.0%})" if share else "")] = _draw_curve(
                ax, _within(predicted, part.data, k), **style
            )
            _draw_trajectories(ax, shown, k, style["color"], 0.22)
            _draw_along_foot(ax, [own for knot, own in knots.items() if knot.k == k], i)
    for k, (ax, name) in enumerate(zip(axes, data.outcomes, strict=True)):
        entries |= _draw_limits(ax, data, k)
        low, high = ax.get_ylim()
        ax.set_ylim(low - 0.04 * len(leaves) * (high - low), high)  # Room for the knots.
        label(ax, x=data.time_label, y=data.label(name))
    specs = [leaf.fit._record.spec for leaf in leaves]
    shifted = any(spec.has_effects or spec.time_effects for spec in specs)
    if any(spec.knots for spec in specs):
        entries["Mean knot"] = Line2D([], [], color=INK, marker="o", markersize=4.5, lw=1.5)
    held = _held(leaves[0].fit.data) if shifted else ""
    legend(figure, entries, f"Mean curves, with {percent(prob)} intervals" + (f". {held}" if held else ""))
    return figure


def models(fits: Mapping[str, Fit]) -> Figure:
    """The mean curves of named fits, overlaid on a smooth of the data, with a panel for each outcome of any fit."""
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise InputError("models takes named fits, such as {'full': fit, 'reduced': other}.")
    sources: dict[str, GrowthData] = {}
    for fit in fits.values():
        sources |= {name: fit.data for name in fit.data.outcomes if name not in sources}
    figure, axes = panels(len(sources))
    by_outcome, entries = dict(zip(sources, axes, strict=True)), {}
    shown = {f"{model}: {x}" if x else model: own for model, fit in fits.items() for x, own in fit._by_title.items()}
    for i, (model, fit) in enumerate(shown.items()):
        knots = [knot[0] for leaf in fit._leaves for knot in mean_knots(leaf.fit._record, 0.95).values()]
        predicted = fit.predict(_grid(fit, knots), scale=SCORE)
        for k, name in enumerate(fit.data.outcomes):
            curve = _within(predicted, fit.data, k)
            (entries[model],) = by_outcome[name].plot(curve["time"], curve["estimate"], lw=1.6, **series_style(i))
    for name, data in sources.items():
        points = _smoothed(data, data.outcomes.index(name))
        (entries["Smooth of the data"],) = by_outcome[name].plot(*points, color=GREY, lw=6, alpha=0.4, zorder=1)
        label(by_outcome[name], x=data.time_label, y=data.label(name))
    legend(figure, entries, _held(*(fit.data for fit in shown.values())))
    return figure


@for_each_part
def groups(
    fit: Fit,
    covariate: str,
    at: Sequence[object] | None = None,
    *,
    others: Mapping[str, object] | None = None,
    prob: float = 0.95,
) -> Figure:
    """The mean curves and mean knots `at` values of a covariate. The arguments are those of `Fit.groups`.

    If it interacts with a covariate that `others` leaves open, each of that one's default values has its own panels.
    """
    record, data = require_fit(fit)._record, fit.data
    item = find_covariate(data, covariate)
    if record.in_class and not record.spec.shifts_with(item):
        raise InputError(
            f"{covariate} shifts no class's curve. For the classes' shares, see fit.groups({covariate!r})."
        )
    at = default_values(item) if at is None else at
    if isinstance(at, str) or not isinstance(at, Sized) or not 0 < len(at) <= len(PALETTE):
        raise InputError(f"Give at= a list of 1 to {len(PALETTE)} values of {covariate}, so that their curves differ.")
    spec, n_outcomes, rows = record.spec, len(data.outcomes), _by_moderator(data, item, others or {})
    figure, axes = panels(len(rows) * n_outcomes, columns=n_outcomes if len(rows) > 1 < n_outcomes else None)
    entries: dict[str, Any] = {}
    for row, (title, held) in enumerate(rows.items()):
        table = fit.groups(covariate, at, others=held, prob=prob)[["estimate", "lower", "upper"]] + data.time_origin
        for i, value in enumerate(at):
            knots = {knot: table.loc[(str(value), knot.label)].to_numpy() for knot in spec.knots}
            grid, style = _grid(fit, [knot[0] for knot in knots.values()]), series_style(i)
            predicted = fit.predict(grid, covariates={**held, covariate: value}, scale=SCORE, prob=prob)
            for k, (ax, name) in enumerate(zip(axes[row * n_outcomes :], data.outcomes, strict=False)):
                entries[f"{covariate} = {value}"] = _draw_curve(ax, _within(predicted, data, k), **style)
                _draw_along_foot(ax, [knots[knot] for knot in spec.knots_of(k)], i)
                label(ax, x=data.time_label, y=data.label(name), title=title)
    for i, ax in enumerate(axes[n_outcomes:]):
        ax.sharey(axes[i % n_outcomes])
        ax.autoscale()
    if spec.knots:
        entries["Mean knot"] = Line2D([], [], color=INK, marker="o", markersize=4.5, lw=1.5)
    legend(figure, entries, f"Mean curves, with {percent(prob)} intervals")
    return figure


def _by_moderator(data: GrowthData, item: Covariate, others: Mapping[str, object]) -> dict[str, Mapping[str, object]]:
    """The title of each set of panels, and the values of the other covariates there."""
    for other in (x for x in moderated(data, item) if not any(find_column([x.name], name) for name in others)):
        values = default_values(other)[: len(PALETTE)]
        return {f"{other.name} = {value}": {**others, other.name: value} for value in values}
    return {"": others}


def people(fit: Fit, people: People | None = None, *, prob: float = 0.95) -> Figure:
    """A small panel for each person and outcome: their values and their own curve, beside the mean curve.

    `people` are IDs, or a long frame of new people's visits. By default, six people chosen at random.
    """
    data = require_fit(fit).data
    chosen = list(some_people(data, 6).ids) if people is None else people
    shown = select_people(data, chosen)
    if shown.n_people > _MOST_PEOPLE:
        raise InputError(f"{shown.n_people} people are too many for one figure. Choose at most {_MOST_PEOPLE}.")
    grid = _grid(fit)
    own, mean = fit.predict(grid, people=chosen, scale=SCORE, prob=prob), fit.predict(grid, scale=SCORE)
    at_visits = (
        fit._of_people(shown, people_tables.residuals) if data.time_varying or fit._lead.spec.first_visit else None
    )
    n_outcomes, columns = len(data.outcomes), min(shown.n_people, 6)
    rows = n_outcomes * -(-shown.n_people // columns)
    figure, axes = panels(rows * columns, columns=columns, size=(1.75, 1.9))
    entries: dict[str, Any] = {}
    for i, ax in enumerate(axes):
        (block, k), column = divmod(i // columns, n_outcomes), i % columns
        if (person := block * columns + column) >= shown.n_people:
            ax.remove()
            continue
        ax.sharey(axes[k * columns])
        ax.sharex(axes[0])
        points = observations(shown.take(np.array([person])), k)
        (entries["Observed"],) = ax.plot(*points, "o", color=INK, markersize=3, zorder=4)
        theirs = _within(own[own["id"] == shown.ids[person]].drop_duplicates(["outcome", "time"]), data, k)
        entries[f"Own curve, {percent(prob)} interval"] = _draw_curve(ax, theirs, color=BLUE)
        if at_visits is not None:
            expected = at_visits[(at_visits["id"] == shown.ids[person]) & (at_visits["outcome"] == data.outcomes[k])]
            marks = ax.plot(expected["time"], expected["fitted"], "_", color=ORANGE, ms=7, mew=1.6, zorder=5)
            entries["With that visit's covariates" if data.time_varying else "With the first visit's shift"] = marks[0]
        average = _within(mean[mean["group"] == theirs["group"].iloc[0]] if fit.by else mean, data, k)
        (entries["Mean curve"],) = ax.plot(average["time"], average["estimate"], "--", color=GREY, lw=1.2)
        entries |= _draw_limits(ax, data, k)
        last = k == n_outcomes - 1
        ax.tick_params(labelleft=not column, labelbottom=last)
        ax.locator_params(nbins=4)
        title = "" if k else f"ID {shown.ids[person]}"
        outcome = "" if column else data.label(data.outcomes[k])
        label(ax, x=data.time_label if last else "", y=outcome, title=title, width=20)
    legend(figure, entries, f"Curves are with {at_baselines(data)}" if data.time_varying else "")
    return figure


def _on_scale(fit: Fit, scale: str) -> GrowthData:
    """The fit's data, or on the latent `scale` their values there. Censored and ordinal ones are as the fit expects."""
    if scale != LATENT or not (links := fit._lead.spec.links):
        return fit.data
    data, values = fit.data, np.full(fit.data.values.shape, np.nan)
    values[data.observed] = fit.residuals()["latent"]
    labels = {data.outcomes[k]: f"{data.label(data.outcomes[k])}, latent" for k in (*links.splines, *links.ordinal)}
    return replace(data, values=values, labels={**data.labels, **labels}, floor={}, ceiling={}, value_limits=None)


def _grid(fit: Fit, corners: Iterable[float] = ()) -> np.ndarray:
    """Times to draw at, on the file's scale: an even grid, each outcome's first and last time, and the knots."""
    data = fit.data
    turns = (turn for leaf in fit._leaves for turn in leaf.fit._record.spec.turns)
    corners = [*corners, *(x.known + data.time_origin for x in turns if x.known is not None)]
    ends = np.array([np.nanmin(data.times, axis=(0, 1)), np.nanmax(data.times, axis=(0, 1))]) + data.time_origin
    return np.unique([*np.linspace(ends.min(), ends.max(), 100), *ends.ravel(), *corners])


def _within(predicted: pd.DataFrame, data: GrowthData, k: int) -> pd.DataFrame:
    """The rows of `predicted` for outcome `k`, within the range of times at which it was measured."""
    times, _ = observations(data, k)
    return predicted[(predicted["outcome"] == data.outcomes[k]) & predicted["time"].between(times.min(), times.max())]


def _draw_curve(ax: Axes, curve: pd.DataFrame, **style: Any) -> tuple[Any, Any]:
    band = ax.fill_between(curve["time"], curve["lower"], curve["upper"], color=style["color"], alpha=0.25, lw=0)
    return band, ax.plot(curve["time"], curve["estimate"], lw=1.8, zorder=3, **style)[0]


def _smoothed(data: GrowthData, k: int) -> tuple[np.ndarray, np.ndarray]:
    return smooth(*observations(data, k), observation_weights(data, k))


def _draw_smooth(ax: Axes, data: GrowthData, k: int) -> Line2D:
    return ax.plot(*_smoothed(data, k), "--", color=INK, lw=1.2, zorder=4)[0]


def _draw_limits(ax: Axes, data: GrowthData, k: int) -> dict[str, Line2D]:
    """Draw the limits at which outcome `k` has censored values, or the outer two of many, and return legend entries."""
    return {
        own.kind.capitalize(): ax.axhline(limit, color=INK, linestyle=":", lw=1)
        for own in data.censoring
        if own.outcome == k
        for limit in (own.limits if len(own.limits) <= _MOST_LIMITS else own.limits[[0, -1]])
    }


def _draw_trajectories(ax: Axes, data: GrowthData, k: int, colour: str = GREY, alpha: float = 0.35) -> Line2D:
    points = np.stack([data.times[:, :, k] + data.time_origin, data.values[:, :, k]], axis=-1)
    paths = [own[seen][np.argsort(own[seen, 0])] for own, seen in zip(points, data.observed[:, :, k], strict=True)]
    ax.add_collection(LineCollection(paths, colors=colour, linewidths=0.5, alpha=alpha, zorder=0))
    ax.autoscale_view()
    return Line2D([], [], color=GREY, lw=0.7)


def _draw_turns(ax: Axes, fit: Fit, k: int) -> dict[str, Line2D]:
    """Draw outcome `k`'s known knots, and the span of each gradual turn along the time axis."""
    entries, estimates, limits = {}, fit.summary()["estimate"], ax.get_xlim()
    for turn in fit._record.spec.turns_of(k):
        time = (estimates[turn.knot.mean_row] if turn.knot else turn.known or 0) + fit.data.time_origin
        if not turn.knot:
            entries["Known knot"] = ax.axvline(time, color=ORANGE, linestyle="--", lw=1)
        if turn.width:
            span, foot = time + estimates[turn.width.mean_row] * np.array([-1, 1]), ax.get_xaxis_transform()
            (entries["Gradual turn"],) = ax.plot(span, [0.03, 0.03], "|-", color=ORANGE, lw=1.5, transform=foot)
    ax.set_xlim(limits)
    return entries


def _draw_along_foot(ax: Axes, knots: Iterable[np.ndarray], row: int) -> None:
    """Draw mean knots and their intervals along the time axis. Each series has its own `row`, to avoid overlap."""
    foot, height = {"transform": ax.get_xaxis_transform(), "color": series_style(row)["color"]}, 0.04 * (row + 1)
    for estimate, *ends in knots:
        ax.plot(ends, [height, height], lw=1.5, scalex=False, **foot)
        ax.plot(estimate, height, "o", markersize=4.5, **foot)


def _draw_knot(ax: Axes, estimate: float, lower: float, upper: float) -> tuple[Any, Any]:
    limits = ax.get_xlim()
    marks = ax.axvspan(lower, upper, color=ORANGE, alpha=0.2, lw=0), ax.axvline(estimate, color=ORANGE, lw=1)
    ax.set_xlim(limits)  # A doubtful knot's interval can dwarf the study.
    return marks
