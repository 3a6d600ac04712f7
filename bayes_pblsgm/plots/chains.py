"""Trace and rank plots of the chains, drawn by ArviZ on our own axes."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.plots.canvas import INK, PALETTE, label, legend, panels
from bayes_pblsgm.plots.each_part import for_each_part
from bayes_pblsgm.plots.shown import Names, chosen_parameters, on_file_scale
from bayes_pblsgm.results.checks.convergence import MIN_ESS
from bayes_pblsgm.results.fit import Fit
from bayes_pblsgm.results.record import Record
from bayes_pblsgm.results.summary import mixing


@for_each_part
def trace(fit: Fit, parameters: Names = None) -> Figure:
    """Trace plots of `parameters`, which are rows of the summary. By default, the knots' parameters."""
    from arviz_plots import plot_trace

    record = _sampled(fit)
    figure, entries = _draw(plot_trace, record, parameters, {"trace": {"width": 0.5, "alpha": 0.7}}, x="Draw")
    if record.divergences:
        entries["Divergence"] = Line2D([], [], color=INK, marker="|", lw=0)
    legend(figure, entries, "The first imputation" if fit._lead.copies else "")
    return figure


@for_each_part
def ranks(fit: Fit, parameters: Names = None) -> Figure:
    """Rank plots: the ECDF of each chain's ranks minus the uniform CDF, with ArviZ's test of uniformity.

    The draws are thinned to about their effective number, since the test takes them to be independent.
    """
    from arviz_plots import plot_rank

    record = _sampled(fit)
    if len(record.draws.chol) < 2:
        raise InputError("A rank plot compares chains, and this fit has one. Use plots.trace, or sample more chains.")
    draws = np.stack([record.uncorrected_rows[row] for row in chosen_parameters(record, parameters)])
    plot = partial(plot_rank, thin=True, stats={"thin": {"factor": _thinning(draws)}})
    visuals = {"remove_axis": False}
    with warnings.catch_warnings():
        # ArviZ 1.3 calls xarray by old names, which a user can do nothing about.
        warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
        figure, entries = _draw(plot, record, parameters, visuals, x="Fractional rank", y="ECDF minus uniform CDF")
    first = " (first imputation)" if fit._lead.copies else ""
    legend(figure, entries, f"Where the test rejects uniform ranks, black marks show which ranks depart{first}")
    return figure


def _thinning(draws: np.ndarray) -> int:
    """The thinning interval that makes `draws`, of shape (row, chain, draw), nearly independent.

    Chains that disagree have hardly any effective draws, so enough are kept for the test to show that.
    """
    found = mixing(draws)
    effective = np.fmin.reduce([*found["ess_bulk"], *found["ess_tail"]])
    return int(np.ceil(draws[0].size / np.fmax(effective, MIN_ESS)))


def _sampled(fit: Fit) -> Record:
    record = fit._record
    if not record.sampled:
        raise InputError("MAP and ML have no chains to draw. Use a fit from sample().")
    return record.copies[0] if record.copies else record


def _draw(
    plot: Callable[..., Any], record: Record, parameters: Names, visuals: dict[str, Any], x: str, y: str = ""
) -> tuple[Figure, dict[str, Line2D]]:
    """Run an ArviZ `plot` on the chosen rows alone, since `Fit.idata` would compute everybody's log likelihood."""
    import xarray as xr
    from arviz_plots import PlotCollection

    rows = {row: on_file_scale(record.spec, row) for row in chosen_parameters(record, parameters)}
    draws = np.stack([record.uncorrected_rows[row] + shift for row, (_, shift) in rows.items()], axis=-1)
    dims = ("chain", "draw", "row")
    coords = {dim: np.arange(size) for dim, size in zip(dims, draws.shape, strict=True)}
    posterior = xr.Dataset({"value": (dims, draws)}, coords)
    diverging = record.statistics.get("diverging", np.zeros(draws.shape[:2], bool))
    statistics = xr.Dataset({"diverging": (dims[:2], diverging)}, {d: coords[d] for d in dims[:2]})

    figure, axes = panels(len(rows), size=(3.4, 2.3))
    targets = xr.Dataset({"figure": np.array(figure, object), "plot": ("row", np.array(axes))}, {"row": coords["row"]})
    colours = [PALETTE[chain % len(PALETTE)] for chain in range(len(draws))]
    aesthetics = {"color": ["chain"], "overlay": ["chain"]}
    collection = PlotCollection(posterior, xr.DataTree(targets), aes=aesthetics, backend="matplotlib", color=colours)
    tree = xr.DataTree.from_dict({"posterior": posterior, "sample_stats": statistics})
    plot(tree, plot_collection=collection, visuals={"title": False, "xlabel": False, **visuals})
    for ax, (title, _) in zip(axes, rows.values(), strict=True):
        label(ax, x=x, y=y, title=title)
    return figure, {f"Chain {chain + 1}": Line2D([], [], color=colour) for chain, colour in enumerate(colours)}
