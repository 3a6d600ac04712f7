"""Estimates: correlations, covariates' effects, and posteriors against their priors."""

import math
from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from bayes_pblsgm.data.panel import Covariate, TimeVarying
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.model.frames import to_original
from bayes_pblsgm.model.rows import by_row, coordinates
from bayes_pblsgm.model.spec import Spec
from bayes_pblsgm.plots.canvas import BLUE, GREY, INK, label, legend, panels, percent, plain
from bayes_pblsgm.plots.each_part import for_each_part
from bayes_pblsgm.plots.shown import Names, chosen_parameters, factor_title, key_parameters, on_file_scale
from bayes_pblsgm.plots.smoothing import density
from bayes_pblsgm.results.fit import Fit
from bayes_pblsgm.results.prior import prior_draws
from bayes_pblsgm.results.summary import possible_range, summarise

_MOST_NUMBERED = 16  # With more factors, a cell is too small for its number.


@for_each_part
def correlations(fit: Fit, *, prob: float = 0.95) -> Figure:
    """The correlations of the growth factors. A number is bold where its interval excludes zero."""
    record = fit._record
    table, names = summarise(record, prob), coordinates(record.spec)["factor"]
    if len(names) < 2:
        which = f"Only {names[0]}" if names else "No growth factor"
        raise InputError(f"{which} varies between people in this fit, so it has no correlations.")
    titles = [factor_title(fit.data, factor) for factor in record.spec.factors]
    count, numbered = len(names) - 1, len(names) <= _MOST_NUMBERED
    side = min(0.5 * count + 1.8, 9) + 0.05 * min(max(map(len, titles)), 40)
    figure, (ax,) = panels(1, size=(side + 1, side))
    matrix = np.full((count, count), np.nan)
    for i, j in combinations(range(len(names)), 2):
        value, lower, upper = table.loc[f"factor_corr[{names[i]}, {names[j]}]", ["estimate", "lower", "upper"]]
        matrix[j - 1, i] = value
        if numbered:
            text = "n/a" if np.isnan(value) else f"{value:z.2f}".replace("-", "−")
            style = {"color": "white" if abs(value) > 0.6 else INK, "weight": "bold" if lower * upper > 0 else "normal"}
            ax.text(i, j - 1, text, style, ha="center", va="center", size=9)
    image = ax.imshow(matrix, cmap=colormaps["RdBu"], vmin=-1, vmax=1, aspect="auto")
    ticks = [plain(title, 40) for title in titles]
    ax.set_xticks(range(count), ticks[:-1], rotation=45, ha="right", rotation_mode="anchor")
    ax.set_yticks(range(count), ticks[1:])
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    kind = "Residual correlation" if record.spec.has_effects else "Correlation"
    figure.colorbar(image, ax=ax, shrink=0.6, label=kind, ticks=[-1, -0.5, 0, 0.5, 1])
    key = f"\nBold: the {percent(prob)} interval excludes 0" if numbered else ""
    within = ", within clusters" if record.spec.clustered else ""
    figure.suptitle(f"{kind}s of the growth factors{within}{key}", size=10)
    return figure


@for_each_part
def effects(fit: Fit, *, prob: float = 0.95) -> Figure:
    """A forest plot of the covariates' effects, with a panel for each growth factor, since their units differ.

    Time-varying covariates have a panel for each outcome.
    """
    record = fit._record
    if not (rows := list(_forest_rows(record.spec))):
        raise InputError("This fit has no effects on its curves. Name covariates in read_data(..., covariates=[...]).")
    table, columns = summarise(record, prob)[["estimate", "lower", "upper"]], max(len(row[1]) for row in rows)
    terms = [steps for steps, _ in rows]
    names = [
        [plain(term if step == 1 else f"{term} (per {step:g})", 28) for term, step in own.items()] for own in terms
    ]
    height = 1 + 0.27 * max(len(own) * (name.count("\n") + 1) for own in names for name in own)
    figure, axes = panels(len(rows) * columns, columns=columns, size=(2.6 if columns > 1 else 4.5, height))
    entries: dict[str, Any] = {}
    for row, (_, titles) in enumerate(rows):
        own, steps = axes[row * columns : (row + 1) * columns], list(terms[row].values())
        for ax in own[len(titles) :]:
            ax.remove()
        for ax, (title, start) in zip(own, titles, strict=False):
            found = {i: name for i, term in enumerate(terms[row]) if (name := f"{start}, {term}]") in table.index}
            places = list(found)
            values = table.loc[list(found.values())].mul(np.take(steps, places), axis=0)
            (entries["Estimate"],) = ax.plot(values["estimate"], places, "o", color=BLUE, markersize=4.5)
            entries[f"{percent(prob)} interval"] = ax.hlines(places, values["lower"], values["upper"], color=BLUE)
            ax.axvline(0, color=GREY, lw=1, zorder=0)
            ax.locator_params(axis="x", nbins=4)
            ax.set_yticks(range(len(steps)), names[row] if ax is own[0] else [""] * len(steps))
            ax.set_ylim(len(steps) - 0.4, -0.6)
            label(ax, x=f"Effect on {title}", width=26)
    legend(figure, entries, "Effects are per unit unless stated, or against a category's reference level")
    return figure


def _forest_rows(spec: Spec) -> Iterator[tuple[dict[str, float], list[tuple[str, str]]]]:
    """For each row of panels: the unit of each term, and each panel's title with the prefix of its summary rows."""
    data, steps = spec.data, dict[str, float]()
    for predictor in data.predictors:
        steps |= dict.fromkeys(data.terms_of(predictor), math.prod(map(_step, data.parts_of(predictor))))
    for k in range(len(spec.curves)):
        if shifted := [item for item in spec.means_of(k) if spec.affected[item.index].any()]:
            yield steps, [(factor_title(data, item), f"effect[{item.label}") for item in shifted]
    if outcomes := dict.fromkeys(item.outcome for item in spec.time_effects if not item.at_first_visit):
        steps = {term: _step(item) for item in data.time_varying for term in item.terms}
        yield steps, [(f"{data.label(name)} at that visit", f"time_effect[{name}") for name in outcomes]


def _step(covariate: Covariate | TimeVarying) -> float:
    """The unit in which an effect is drawn: the power of ten nearest two SDs, so that effects are comparable."""
    return 1.0 if covariate.levels else 10.0 ** round(np.log10(2 * np.nanstd(covariate.values)))


@for_each_part
def prior_posterior(fit: Fit, parameters: Names = None) -> Figure:
    """Prior and posterior densities of `parameters`, which are rows of the summary. By default, the knots' ones."""
    record = fit._record
    if record.method == "ml":
        raise InputError("Maximum likelihood has no priors. Use a fit from sample() or find_map().")
    spec, rows = (
        record.spec,
        key_parameters(record.spec) if parameters is None else chosen_parameters(record, parameters),
    )
    (drawn,), _ = prior_draws(fit._lead_group, 4000, np.random.default_rng(0))
    prior = by_row(spec, to_original(spec, drawn))
    if theirs := [row for row in rows if row not in prior]:
        raise InputError(f"A fit has no prior draws of your own variables or a class's share, such as {theirs[0]!r}.")
    figure, axes = panels(len(rows), size=(3.2, 2.1))
    posterior = "Posterior" if record.sampled else "Posterior (Laplace approximation)"
    entries = {}
    for ax, row in zip(axes, rows, strict=True):
        title, shift = on_file_scale(spec, row)
        for name, draws, colour, dash in (("Prior", prior[row], GREY, "--"), (posterior, record.rows[row], BLUE, "-")):
            x, height = density(draws + shift, possible_range(row))
            area = ax.fill_between(x, height, color=colour, alpha=0.25, lw=0)
            entries[name] = (area, ax.plot(x, height, dash, color=colour, lw=1.4)[0])
        ax.set(ylim=(0, 1.05), yticks=[])
        ax.spines["left"].set_visible(False)
        label(ax, title=title)
    legend(figure, entries, "Densities, each scaled to its peak")
    return figure
