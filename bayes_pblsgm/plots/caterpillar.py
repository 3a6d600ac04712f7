"""Each cluster's effects, in order of size."""

import numpy as np
from matplotlib.figure import Figure

from bayes_pblsgm.plots.canvas import BLUE, GREY, ORANGE, label, legend, panels, percent, plain
from bayes_pblsgm.plots.each_part import for_each_part
from bayes_pblsgm.plots.shown import factor_title
from bayes_pblsgm.results.cluster_draws import clusters_of
from bayes_pblsgm.results.fit import Fit

_MOST_NAMED = 20


@for_each_part
def clusters(fit: Fit, *, prob: float = 0.95) -> Figure:
    """A caterpillar plot of `Fit.clusters`, with a panel for each growth factor. Up to 20 clusters are named."""
    table, name = fit.clusters(prob=prob), clusters_of(fit.data).cluster_name
    factors = [shift.factor for shift in fit._record.spec.cluster_shifts]
    figure, axes = panels(len(factors), size=(3.8, 3.0))
    entries = {}
    for ax, factor in zip(axes, factors, strict=True):
        own = table[(table["outcome"] == factor.outcome) & (table["factor"] == factor.name)].sort_values("estimate")
        ranks, clear = np.arange(1, len(own) + 1), (own["lower"] * own["upper"] > 0).to_numpy()
        width = min(60 / len(own), 1.5)
        for words, chosen, colour in (("includes", ~clear, BLUE), ("excludes", clear, ORANGE)):
            ends = own["lower"][chosen], own["upper"][chosen]
            bars = ax.vlines(ranks[chosen], *ends, color=colour, lw=max(width, 0.25), alpha=0.6)
            (dots,) = ax.plot(ranks[chosen], own["estimate"][chosen], "o", color=colour, ms=max(2.5 * width, 1.2))
            entries[f"Its {percent(prob)} interval {words} 0"] = (bars, dots)
        ax.axhline(0, color=GREY, lw=1, zorder=0)
        if named := len(own) <= _MOST_NAMED:
            labels = [plain(text, 14) for text in own["cluster"]]
            ax.set_xticks(ranks, labels, rotation=90 * (len(labels) * max(map(len, labels)) > 30))
        label(ax, x=name if named else f"Rank of {name}", y=f"Effect on {factor_title(fit.data, factor)}")
    mean = "what the covariates predict" if fit._record.spec.has_effects else "the overall mean"
    legend(figure, entries, f"How far each cluster lies from {mean}")
    return figure
