"""What the study should show, what it measured, and whether that is met."""

from collections.abc import Iterator

import pandas as pd
from scipy.stats import binomtest

from bayes_pblsgm.study.performance import CELL, COUNTS
from simulation_report.tables import KNOT_COV, MODELS, WAVES, Target, short, span


def ml_target(both: pd.DataFrame) -> Target:
    goal = "ML: empirical SEs of the means within 15% of the article's medians"
    means = both[(both["metric"] == "empirical_se") & both["parameter"].str.startswith("factor_mean")]
    ratio = means["ours"] / means["median"]
    outside = means.assign(ratio=ratio)[(ratio - 1).abs() > 0.15]
    count = means.groupby("waves")["conditions"].min().sum()
    text = (
        f"ratios {span(ratio, '.2f')} over {count} of {len(WAVES)} conditions; {len(outside)} of {len(means)} outside"
    )
    text += "".join(
        f"; {short(x.parameter)}, {x.waves} waves, {MODELS[x.curve]} {x.ratio:.2f}" for x in outside[:8].itertuples()
    )
    return goal, text, outside.empty


def nuts_targets(nuts: pd.DataFrame, paired: pd.DataFrame) -> Iterator[Target]:
    fits, failed, unconverged, _, improper = nuts.drop_duplicates(CELL)[COUNTS].sum()
    yield "NUTS: no improper solution", f"{improper} of {fits}", improper == 0
    text = f"{1 - (failed + unconverged) / fits:.1%} of {fits}"
    yield "NUTS: at least 98% of fits converge", text, failed + unconverged <= 0.02 * fits

    nuts = nuts[nuts["n_estimates"] > 0].assign(covered=lambda x: (x["coverage"] * x["n_estimates"]).round())
    means = nuts[nuts["parameter"].str.startswith("factor_mean")]
    pooled = means.groupby("parameter")[["covered", "n_estimates"]].sum().astype(int)
    p = min(binomtest(k, n, 0.95).pvalue * len(pooled) for k, n in pooled.to_numpy())
    stray = (means["coverage"] - 0.95).abs() > 1.96 * means["nominal_mcse"]
    yield (
        "NUTS: coverage of the means within Monte Carlo error of 95%",
        f"{span(pooled['covered'] / pooled['n_estimates'])} over all conditions (Bonferroni p = {min(p, 1):.2g}); "
        f"{stray.sum()} of {len(stray)} single figures beyond 1.96 errors, where chance gives about 5%",
        p >= 0.05,
    )
    knots = nuts.loc[(nuts["waves"] == 10) & nuts["parameter"].isin(KNOT_COV), "coverage"]
    yield (
        "NUTS: coverage of the knot variances and covariance at least 90% with ten waves",
        f"{span(knots)} by condition, {knots.mean():.3f} on average",
        knots.min() >= 0.9,
    )
    for waves in (10, 6):
        goal = f"NUTS: their relative RMSE below ML's on the same data sets, {waves} waves"
        ratio = paired.query("waves == @waves and parameter in @KNOT_COV")["ratio"]
        text = f"ratios {span(ratio, '.2f')}; below 1 in {(ratio < 1).sum()} of {len(ratio)}"
        yield goal, text, (ratio < 1).all()


def exact_targets(table: pd.DataFrame) -> Iterator[Target]:
    exact = table.query("condition == 'ecls-n500-sd8' and curve == 'exact_knot' and method == 'nuts'")
    for goal, kind, metric, limit in (
        ("exact_knot: relative bias of the knot SDs under 10%", "sd", "bias", 0.1),
        ("exact_knot: bias of the mean knots under half a month", "mean", "absolute_bias", 0.5),
    ):
        part = exact[exact["parameter"].str.match(rf"factor_{kind}\[\w+\.knot") & (exact["n_estimates"] > 0)]
        text = ", ".join(f"{x[metric]:+.3f} ± {x[f'{metric}_mcse']:.3f}" for _, x in part.iterrows())
        count = part["n_estimates"].min()
        met = count >= 20 and (part[metric].abs() < limit).all()
        yield f"{goal}, over 20 data sets or more of ecls-n500-sd8", f"{text} for R and M, over {count}", met
