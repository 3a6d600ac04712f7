"""The model of an event against the data."""

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtri

from bayes_pblsgm.plots.canvas import BLUE, GREY, INK, label, legend, panels, percent
from bayes_pblsgm.results.fit import Fit, require_fit
from bayes_pblsgm.results.summary import tails
from bayes_pblsgm.results.survival import expected_survival, kaplan_meier, require_event


def survival(fit: Fit, *, prob: float = 0.95) -> Figure:
    """The share of people who are free of the event, by the model and by Kaplan and Meier's estimate.

    Both allow for delayed entry. Where they part, the event's time is not log-normal.
    """
    groups = require_fit(fit)._by_title
    require_event(fit.data)
    figure, axes = panels(len(groups), size=(5.0, 3.5))
    for ax, (title, own) in zip(axes, groups.items(), strict=True):
        event = require_event(data := own.data)
        observed, shift = kaplan_meier(event, data.weights), data.time_origin + event.start
        model = expected_survival(own._lead_group, observed["time"].iloc[0], observed["time"].iloc[-1], prob)
        band = (observed["estimate"].to_numpy() + ndtri(tails(prob))[:, None] * observed["sd"].to_numpy()).clip(0, 1)
        entries = {
            f"Kaplan-Meier, {percent(prob)} interval": (
                ax.fill_between(observed["time"] + shift, band[0], band[1], step="post", color=GREY, alpha=0.3, lw=0),
                ax.step(observed["time"] + shift, observed["estimate"], where="post", color=INK, lw=1.1)[0],
            ),
            f"Log-normal model, {percent(prob)} interval": (
                ax.fill_between(model["time"] + shift, model["lower"], model["upper"], color=BLUE, alpha=0.25, lw=0),
                ax.plot(model["time"] + shift, model["estimate"], color=BLUE, lw=1.8)[0],
            ),
        }
        label(ax, x=data.time_label, y=f"Share free of {event.name}", title=title)
        ax.set_ylim(np.floor(10 * min(band.min(), model["lower"].min())) / 10, 1.02)
    legend(figure, entries)
    return figure
