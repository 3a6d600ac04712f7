"""How each outcome's observed values stand to its latent scale."""

import numpy as np
from matplotlib.figure import Figure

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.plots.canvas import BLUE, GREY, INK, label, legend, panels, percent, plain
from bayes_pblsgm.results.fit import Fit, require_fit
from bayes_pblsgm.results.record import Record
from bayes_pblsgm.results.summary import describe

_DRAWS, _STEPS = 1000, 200


def link(fit: Fit, *, prob: float = 0.95) -> Figure:
    """Each estimated link against the identity, and each ordinal outcome's thresholds between its categories."""
    groups = {title: own._lead for title, own in require_fit(fit)._by_title.items()}
    if not (links := fit._lead.spec.links):
        raise InputError("This fit has no link. See link= of GrowthModel, and ordinal= of read_data.")
    shown = [(title, record, k) for title, record in groups.items() for k, own in enumerate(links.nodes) if len(own)]
    figure, axes = panels(len(shown))
    entries = dict[str, object]()
    for ax, (title, record, k) in zip(axes, shown, strict=True):
        data, (x, table) = fit.data, _latent_values(record, k, prob)
        if k in links.splines:
            entries[f"Link, {percent(prob)} interval"] = (
                ax.fill_between(x, table["lower"], table["upper"], color=BLUE, alpha=0.25, lw=0),
                ax.plot(x, table["estimate"], color=BLUE, lw=1.8)[0],
            )
            entries["No link"] = ax.plot(x[[0, -1]], x[[0, -1]], "--", color=INK, lw=1)[0]
            values = record.spec.data.values[..., k]
            deciles = np.nanquantile(values, np.arange(1, 10) / 10)
            entries["Deciles of the values"] = ax.plot(
                deciles, np.full(9, 0.02), "|", color=GREY, transform=ax.get_xaxis_transform()
            )[0]
        else:
            errors = np.abs([table["lower"], table["upper"]] - table["estimate"])
            entries[f"Threshold, {percent(prob)} interval"] = ax.errorbar(x, table["estimate"], errors, fmt="o", c=BLUE)
            names = record.spec.data.ordinal[data.outcomes[k]].labels
            ax.set_xticks(range(len(names)), [plain(name) for name in names], rotation=30 * (len("".join(names)) > 30))
            ax.set_xlim(-0.5, len(names) - 0.5)
        label(ax, x=data.label(data.outcomes[k]), y="Latent scale", title=title)
    legend(figure, entries)
    return figure


def _latent_values(record: Record, k: int, prob: float) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Places along outcome k's own axis, and the latent values there."""
    spec, parameters, nodes = record.spec, record.draws.thin(_DRAWS).link, record.spec.links.nodes[k]
    centre, scale = spec.scaling.value_centre[k], spec.scaling.value_scale[k]
    if k in spec.links.ordinal:
        return np.arange(len(nodes)) + 0.5, describe(centre + scale * spec.thresholds(parameters, k), prob)
    x = np.linspace(nodes[0], nodes[-1], _STEPS)
    return x, describe(centre + scale * spec.links_at(parameters)[k].to_latent((x[None] - centre) / scale).latent, prob)
