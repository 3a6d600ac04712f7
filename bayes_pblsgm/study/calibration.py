"""Simulation-based calibration: if the sampler and the transformations are right, the truth's ranks are uniform."""

import os
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import kstest

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.study import ranks
from bayes_pblsgm.study.execution import check_cluster, complete, require_whole
from bayes_pblsgm.study.paths import PATHS
from bayes_pblsgm.study.performance import tally
from bayes_pblsgm.study.runner import as_list, given, shared_settings
from bayes_pblsgm.study.sampler_record import sampler_entry, scheme_of_model
from bayes_pblsgm.study.store import Key, Result, open_store
from bayes_pblsgm.writing import atomic, user_path, write_csv

LEVEL = 0.05
_PLOTTED = r"^(?:factor_mean|factor_sd|residual|log|class)|corr\[(?:Y\.(\w+), Z\.\1|\w\.knot\d?, \w\.knot\d?)\]"


def calibrate(
    out: str | os.PathLike[str],
    *,
    replications: int = 100,
    curves: str | Sequence[str] = "random_knot",
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    random_seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Return `uniformity`, and write it and the rank plots into `out`.

    `curves` are names in `PATHS`, or "all". The other options are those of `run`.
    """
    curves = list(PATHS) if "all" in as_list("curve", curves) else as_list("curve", curves)
    require_whole("replications", replications, 1)
    require_whole("The seed", random_seed, 0)
    check_cluster(workers, scheduler)
    sampling = given(draws=draws, tune=tune, chains=chains)
    settings = shared_settings("calibration", random_seed)
    settings["design"] = {"ranked draws": ranks.RANKED_DRAWS, "sampler": sampling}
    for curve in curves:
        if (path := PATHS.get(curve)) is None:
            raise InputError(f"There is no calibration of {curve!r}. Choose from {', '.join(PATHS)}, or all.")
        model = path.model(path.blank(np.random.default_rng(0)), censored=False)
        scheme = scheme_of_model(model)._replace(censored=bool(path.limits))  # Blank data reach no limit.
        settings |= (entry := sampler_entry(curve, scheme, sampling))
        if any(sampler["draws"] * sampler["chains"] < ranks.RANKED_DRAWS for sampler in entry.values()):
            raise InputError(f"The truth is ranked among {ranks.RANKED_DRAWS} draws, so draws × chains cannot be less.")
        settings[f"priors for {curve}"] = {name: str(prior) for name, prior in model.priors.items()}
        settings[f"design for {curve}"] = asdict(path)
    ranker = partial(ranks.rank_truth, seed=random_seed, sampling=sampling)
    jobs = {Key("prior", curve, "nuts", i): ranker for i in range(replications) for curve in curves}
    with open_store(out, create=True) as store:
        store.require(settings)
        complete(store, jobs, workers, scheduler, progressbar)

    results = read_calibration(out)
    table = uniformity(results)
    write_csv(table, user_path(out) / "calibration.csv")
    plot_ranks(results, user_path(out))
    return table


def read_calibration(out: str | os.PathLike[str]) -> dict[str, dict[int, Result]]:
    """Results by curve and replication."""
    with open_store(out) as store:
        if store.settings().get("kind") != "calibration":
            raise InputError(f"{out} holds a study of conditions, and no calibration.")
        return {cell[1]: store.results(*cell) for cell in store.cells()}


def _pit(results: dict[int, Result]) -> pd.DataFrame:
    """(replication, quantity) ranks on the scale from 0 to 1."""
    return pd.DataFrame([result["pit"] for result in results.values() if "error" not in result])


def uniformity(results: dict[str, dict[int, Result]]) -> pd.DataFrame:
    """A row for each curve and quantity, with two exact Kolmogorov-Smirnov tests.

    ``p_location`` tests the ranks, and ``p_spread`` their distances from the middle, which show a posterior
    that is too narrow or too wide. ``p_adjusted`` is the smaller times the number of tests in the whole
    table: Bonferroni's bound holds however the quantities are correlated.
    """
    rows = []
    for curve, found in results.items():
        counts = tally(found) | {"n_divergent": sum(fit.get("divergences", 0) > 0 for fit in found.values())}
        kept = "replications", "n_failed", "n_divergent", "seconds", "error", "n_not_converged"
        counts = {name: counts[name] for name in kept}
        tests = [
            {
                "quantity": quantity,
                "mean_rank": pit.mean(),
                "p_location": kstest(pit, "uniform").pvalue,
                "p_spread": kstest(np.abs(2 * pit - 1), "uniform").pvalue,
            }
            for quantity, pit in _pit(found).items()
        ]
        untested = {"quantity": "", "mean_rank": np.nan, "p_location": np.nan, "p_spread": np.nan}
        rows += [{"curve": curve} | test | counts for test in tests or [untested]]
    table = pd.DataFrame(rows)
    p_values = table[["p_location", "p_spread"]]
    table.insert(5, "p_adjusted", (p_values.min(axis=1) * p_values.count().sum()).clip(upper=1))
    return table


def verdict(table: pd.DataFrame) -> str:
    """One sentence on what `uniformity` returns."""
    tested = table.dropna(subset="p_adjusted")
    if tested.empty:
        return "Every fit failed, so there are no ranks."
    worst = tested.loc[tested[["p_location", "p_spread"]].min(axis=1).idxmin()]
    rejected = int((tested["p_adjusted"] < LEVEL).sum())
    return (
        f"Uniformity is rejected for {rejected} of {len(tested)} quantities at a family-wise {LEVEL:.0%}; "
        f"the smallest adjusted p is {worst['p_adjusted']:.3g}, for {worst['quantity']} under {worst['curve']}."
    )


def plot_ranks(results: dict[str, dict[int, Result]], folder: Path) -> list[Path]:
    """Write ranks-CURVE.png: ArviZ's ECDF difference for the means, the SDs and cross-outcome correlations."""
    import matplotlib.pyplot as plt
    import xarray as xr
    from arviz_plots import plot_ecdf_pit

    paths = []
    for curve, found in results.items():
        pit = _pit(found).filter(regex=_PLOTTED)
        if len(pit) < 2:
            continue
        variables = {name: (("chain", "draw"), values.to_numpy()[None]) for name, values in pit.items()}
        plots = plot_ecdf_pit(
            xr.DataTree.from_dict({"prior_sbc": xr.Dataset(variables)}),
            envelope_prob=0.99,
            backend="matplotlib",
            col_wrap=4,
            visuals={"title": {"fontsize": 10}, "p_value_text": {"fontsize": 9}, "xlabel": False, "ylabel": False},
            figure_kwargs={"figsize": (12, 1 + 1.8 * -(-len(variables) // 4)), "layout": "constrained", "sharex": True},
        )
        figure = plots.viz["figure"].item()
        figure.suptitle(f"{curve}: ranks of the truth in {len(pit)} replications")
        figure.supxlabel("Rank, as a share of the draws")
        figure.supylabel("ECDF minus the uniform CDF")
        paths.append(folder / f"ranks-{curve}.png")
        try:
            with atomic(paths[-1], overwrite=True) as temporary:
                figure.savefig(temporary, dpi=90)
        finally:
            plt.close(figure)
    return paths
