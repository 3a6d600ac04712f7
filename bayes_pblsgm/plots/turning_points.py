"""Where the knots are, how they differ between people, and what the likelihood says of them."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import ArrayLike
from scipy.special import chdtri

from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.inference.sandwich import widening
from bayes_pblsgm.model.factors import Factor
from bayes_pblsgm.plots.canvas import BLUE, GREY, INK, ORANGE, PALETTE, label, legend, panels, percent
from bayes_pblsgm.plots.each_part import for_each_part
from bayes_pblsgm.plots.smoothing import density
from bayes_pblsgm.results.fit import Fit, require_fit
from bayes_pblsgm.results.questions import find_knot
from bayes_pblsgm.results.record import Record
from bayes_pblsgm.results.selected_people import checked_times
from bayes_pblsgm.results.summary import summarise, tails

_SOURCES = {"nuts": "posterior", "draws": "posterior", "map": "Laplace approximation", "ml": "normal approximation"}


def knots(fit: Fit, outcomes: str | Sequence[str] | None = None, *, prob: float = 0.95) -> Figure:
    """The uncertainty of the mean knots, against the spread of people's own knots.

    Each pair of the `outcomes`' knots has a panel, with draws of the two mean knots and the ellipse that holds `prob`
    of people. For a single knot, both are densities. Groups and classes have a colour each.
    """
    leaves = [(i, leaf) for i, leaf in enumerate(require_fit(fit)._leaves) if leaf.fit._record.spec.knots]
    if len({tuple(knot.label for knot in leaf.fit._record.spec.knots) for _, leaf in leaves}) > 1:
        return for_each_part(knots)(fit, outcomes, prob=prob)
    record = leaves[0][1].fit._record if leaves else fit._lead
    available = list(dict.fromkeys(knot.outcome for knot in record.spec.knots))
    if not available:
        raise InputError(
            "This fit has no knot that was estimated. Use the curve 'random_knot', 'exact_knot' or 'fixed_knot'."
        )
    names = available if outcomes is None else [outcomes] if isinstance(outcomes, str) else list(outcomes)
    if not names or len(set(names)) < len(names) or not set(names) <= set(available):
        raise InputError(f"Cannot draw the knots of {names}: choose from {available}, once each.")
    chosen = [knot for knot in record.spec.knots if knot.outcome in names]
    pairs = list(combinations(chosen, 2))
    figure, axes = panels(len(pairs) or 1, size=(3.6, 3.5) if len(pairs) > 1 else (6, 5.4 if pairs else 3.3))
    entries, marks = dict[str, Any](), dict[str, Any]()
    for i, (_, title, part) in leaves:
        own, colours = part._record, (PALETTE[i % len(PALETTE)],) * 2 if title else (BLUE, ORANGE)
        estimates = summarise(own, prob)["estimate"].to_dict()
        drawn = {} if pairs else _draw_single(axes[0], own, estimates, chosen[0], colours)
        for ax, pair in zip(axes, pairs, strict=False):
            drawn |= _draw_pair(ax, own, estimates, pair, prob, colours)
        marks |= {name: _in_grey(handle) for name, handle in drawn.items()} if title else drawn
        entries |= {title: Patch(color=colours[0])} if title else {}
    for ax in axes if pairs else ():
        # Equal limits let the two spreads be compared by eye.
        limits = min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])
        (marks["Both turn at the same time"],) = ax.plot(limits, limits, ":", color=GREY, lw=1.2)
        ax.set(xlim=limits, ylim=limits)
    held = "At the covariates' averages and reference levels; the spread is what they leave unexplained"
    legend(figure, entries | marks, held if record.spec.has_effects else "")
    return figure


def _in_grey(handle: Any) -> Any:
    """A grey copy of a legend's `handle`, which stands for that mark in every group or class."""
    if isinstance(handle, tuple):
        return Patch(color=GREY, alpha=0.5)
    return Line2D([], [], color=INK, marker=handle.get_marker(), lw=handle.get_linewidth(), alpha=handle.get_alpha())


def _axis_title(data: GrowthData, knot: Factor) -> str:
    return f"{knot.name.capitalize()} of {data.label(knot.outcome)} ({data.time_label})"


def _draw_single(
    ax: Axes, record: Record, estimates: dict[str, float], knot: Factor, colours: tuple[str, ...]
) -> dict[str, Any]:
    """Draw the densities of one mean knot and of people's own knots, in those two `colours`."""
    data, row, (of_mean, of_people) = record.spec.data, knot.mean_row, colours
    x, height = density(record.rows[row] + data.time_origin)
    area = ax.fill_between(x, height, color=of_mean, alpha=0.3, lw=0)
    entries: dict[str, Any] = {f"Mean knot: {_SOURCES[record.method]}": (area, ax.plot(x, height, color=of_mean)[0])}
    if sd := np.hypot(estimates.get(knot.sd_row, 0), estimates.get(f"cluster_sd[{knot.label}]", 0)):
        z = np.linspace(-3.5, 3.5, 141)
        centre = estimates[row] + data.time_origin
        (entries["People's own knots"],) = ax.plot(centre + sd * z, np.exp(-0.5 * z**2), color=of_people, lw=2)
    ax.set_ylim(0, 1.05)
    label(ax, x=_axis_title(data, knot), y="Density, scaled to its peak", width=60)
    return entries


def _draw_pair(
    ax: Axes,
    record: Record,
    estimates: dict[str, float],
    pair: tuple[Factor, Factor],
    prob: float,
    colours: tuple[str, ...],
) -> dict[str, Any]:
    data, (of_mean, of_people) = record.spec.data, colours
    means = [knot.mean_row for knot in pair]
    entries_of = [f"[{pair[i].label}, {pair[j].label}]" for i, j in ((0, 0), (0, 1), (1, 1))]
    cells = [name + own for name in ("factor_cov", "cluster_cov") for own in entries_of]
    draws = {row: record.rows[row].ravel() for row in means + cells if row in record.rows}
    step = -(-len(draws[means[0]]) // 1000)

    def outline(values: dict[str, float]) -> np.ndarray:
        # A fixed knot has no variance, and flattens the ellipse to a line.
        first, both, second = np.reshape([values.get(cell, 0.0) for cell in cells], (2, 3)).sum(axis=0)
        centre = np.array([values[row] for row in means]) + data.time_origin
        return _ellipse(centre, np.array([[first, both], [both, second]]), prob)

    ax.plot(*(draws[row][::step] + data.time_origin for row in means), ".", color=of_mean, ms=3, alpha=0.3, zorder=3)
    entries: dict[str, Any] = {
        f"Mean knots: {_SOURCES[record.method]}": Line2D([], [], color=of_mean, marker=".", lw=0)
    }
    if any(cell in draws for cell in cells):
        (entries[f"Own knots of {percent(prob)} of people"],) = ax.plot(*outline(estimates), color=of_people, lw=2)
        if record.method != "ml":  # Near a boundary, ML's normal approximation overstates every variance.
            for i in np.unique(np.linspace(0, len(draws[means[0]]) - 1, 20).astype(int)):
                ax.plot(
                    *outline({row: values[i] for row, values in draws.items()}), color=of_people, lw=0.6, alpha=0.25
                )
            entries["The same, in single draws"] = Line2D([], [], color=of_people, lw=0.6, alpha=0.5)
    label(ax, x=_axis_title(data, pair[0]), y=_axis_title(data, pair[1]))
    return entries


def _ellipse(centre: np.ndarray, covariance: np.ndarray, prob: float) -> np.ndarray:
    """The (2, point) ellipse that holds `prob` of a bivariate normal, whose covariance may be singular."""
    variances, directions = np.linalg.eigh(covariance)
    dimensions = max(np.count_nonzero(np.diag(covariance)), 1)
    radii, angles = np.sqrt(variances.clip(0) * chdtri(dimensions, 1 - prob)), np.linspace(0, 2 * np.pi, 121)
    return centre[:, None] + directions * radii @ np.array([np.cos(angles), np.sin(angles)])


@for_each_part
def profile(fit: Fit, outcome: str, times: ArrayLike | None = None, *, prob: float = 0.95) -> Figure:
    """The profile likelihood of a mean knot in an ML fit, as −2 log L above its minimum.

    The model is fitted again with the knot held at each of `times`, which are on the file's scale.
    """
    record = require_fit(fit)._record
    data = record.spec.data
    limit = chdtri(1, 2 * tails(prob)[0])
    table = fit.profile(outcome, None if times is None else np.unique(checked_times(times)) - data.time_origin)
    knot = find_knot(record.spec, outcome)
    assert knot
    if data.sampling:
        limit *= record.design_effects[knot.mean_row] * widening(data) ** 2
    figure, (ax,) = panels(1, size=(6, 3.5))
    x, entries = table["knot"] + data.time_origin, {}
    lines = {"Profile": ("minus2ll", "o-", BLUE)}
    if record.spec.widths.any():
        lines = {"With the ramp": ("minus2ll_smooth", "o-", BLUE), "The article's formula": ("minus2ll", "s--", ORANGE)}
    for name, (column, style, colour) in lines.items():
        (entries[name],) = ax.plot(x, table[column] - table[column].min(), style, color=colour, lw=1.4, markersize=3.5)
    design = " under the design" if data.sampling else ""
    entries[f"Limit of a {percent(prob)} interval{design}"] = ax.axhline(limit, color=INK, linestyle=":", lw=1)
    label(
        ax,
        x=f"Mean {knot.name} of {data.label(knot.outcome)} ({data.time_label})",
        y="−2 log L above its minimum",
        width=60,
    )
    legend(figure, entries)
    return figure
