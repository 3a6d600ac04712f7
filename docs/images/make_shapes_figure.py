"""Draw the manual's figure of piecewise curves: ``python docs/images/make_shapes_figure.py``."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import bayes_pblsgm as pb

# Each curve's means, and the SDs of those that vary.
SHAPES = {
    "linear-linear:exact": ([0, 2, 0.5, 4], [0.6, 0.15, 0.1, 0.9]),
    "flat-linear:exact": ([10, -1.6, 5], [0.6, 0.2, 1.1]),
    "linear-flat:fixed": ([0, 2, 5], [0.6, 0.15]),
    "linear~linear:exact": ([0, 2, -0.5, 5, 2], [0.6, 0.15, 0.1, 0.6]),
    "linear-quadratic:3": ([0, 0.1, 3.2, -0.24], [0.6, 0.1, 0.15, 0.01]),
    "linear-linear-linear:exact": ([0, 2, 0.2, 1.8, 3, 7], [0.6, 0.15, 0.08, 0.15, 0.5, 0.5]),
    "flat-linear-flat:2,exact": ([0, 2, 6.5], [0.6, 0.15, 0.7]),
    "linear-linear~flat:exact": ([0, 0.7, 2.6, 4, 7, 1.5], [0.6, 0.08, 0.15, 0.4, 0.4]),
}


def main() -> None:
    figure, times = Figure(figsize=(10, 4.6), layout="constrained"), np.linspace(0, 10, 201)
    for ax, (curve, (means, sds)) in zip(figure.subplots(2, 4, sharex=True).flat, SHAPES.items(), strict=True):
        for scale, count, style in ((1, 8, {"color": "0.7", "lw": 0.8}), (0, 1, {"color": "#0072B2", "lw": 2.2})):
            covariance = np.diag(np.square(sds)) * scale
            frame = pb.simulate({"Y": means}, covariance, [[1e-12]], times, n_people=count, curves=curve, random_seed=0)
            ax.plot(times, frame["Y"].to_numpy().reshape(count, -1).T, **style)
        ax.set_title(curve, family="monospace", fontsize=10)
        ax.set_yticks([])
        ax.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("Time", fontsize=10)
    figure.savefig(Path(__file__).with_name("shapes.png"), dpi=110)


if __name__ == "__main__":
    main()
