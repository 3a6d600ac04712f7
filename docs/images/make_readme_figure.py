"""Draw the README's figure from the synthetic example: ``python docs/images/make_readme_figure.py``."""

from pathlib import Path

import numpy as np

import bayes_pblsgm as pb
from bayes_pblsgm.plots.canvas import BLUE, GREY, INK, ORANGE, label, panels

NAMES = {"R": ("Reading", BLUE), "M": ("Mathematics", ORANGE)}


def main() -> None:
    data = pb.read_data(pb.example_path(), outcomes=list(NAMES), time="T", id="ID", time_origin=60)
    fit = pb.GrowthModel(data).sample(random_seed=1, checks=False, progressbar=False)
    ages, summary = data.times + data.time_origin, fit.summary()
    knots = [summary.at[f"factor_mean[{outcome}.knot]", "estimate"] + data.time_origin for outcome in NAMES]
    figure, (growth, spread) = panels(2, size=(4.6, 3.0))
    grid = growth.get_gridspec()
    assert grid
    grid.set_width_ratios([3, 2])

    for k, (outcome, (name, colour)) in enumerate(NAMES.items()):
        growth.plot(ages[:40, :, k].T, data.values[:40, :, k].T, color=colour, lw=0.5, alpha=0.2)
        times = [*np.linspace(ages.min(), knots[k], 30, endpoint=False), *np.linspace(knots[k], ages.max(), 30)]
        curve = fit.predict(times).query(f"outcome == '{outcome}'")
        growth.plot(curve["time"], curve["estimate"], "-o", color=colour, lw=2.5, markevery=[30], mec="white", ms=9)
        growth.lines[-1].set(label=f"{name} turns at {knots[k]:.0f} months", zorder=3)
    growth.legend(loc="lower right", frameon=False, fontsize=9)
    label(growth, x="Age in months", y="Score (synthetic data)", title="When does growth change pace?")

    # The package's own plot supplies the draws and the ellipses.
    cloud, ellipse, *single_draws, diagonal = pb.plots.knots(fit).axes[0].lines
    for line in single_draws:
        spread.plot(*line.get_data(), color=GREY, lw=0.5, alpha=0.5)
    spread.plot(*ellipse.get_data(), color=INK, lw=1.8, label="95% of children")
    spread.plot([], [], color=GREY, lw=0.5, label="Its uncertainty")
    spread.plot(*cloud.get_data(), ".", color="#009E73", markersize=2, label="Mean knots")
    spread.plot(*diagonal.get_data(), ":", color=GREY, label="Same age")
    spread.set_xlim(right=spread.get_xlim()[1] + 6)  # Room for the legend.
    spread.legend(loc="lower right", frameon=False, fontsize=9, markerscale=4)
    label(spread, x="Reading's knot, months", y="Mathematics' knot, months", title="How do children differ?")
    figure.savefig(Path(__file__).with_name("readme.png"), dpi=150)


if __name__ == "__main__":
    main()
