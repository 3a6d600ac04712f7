"""The report's sections, as Markdown."""

from math import ceil
from pathlib import Path

import pandas as pd

from bayes_pblsgm.study.performance import CELL, COUNTS
from simulation_report.figures import draw_article, draw_ecls, draw_paired
from simulation_report.tables import KNOT_COV, METRICS, MODELS, WAVES, losses, markdown, short, span

KNOTS = ["factor_mean[Y.knot]", "factor_mean[Z.knot]", *KNOT_COV, "factor_corr[Y.knot, Z.knot]"]


def counts_section(table: pd.DataFrame, article: pd.DataFrame) -> str:
    cells, rows = table.drop_duplicates(["study", *CELL]), []
    design = cells["waves"].map("{:.0f} waves".format).where(cells["waves"].notna(), cells["condition"])
    for (study, name, curve, method), part in cells.groupby(["study", design, "curve", "method"]):
        row = {"Study": study, "Design": name, "Fit": f"{curve}, {method}", "Conditions": len(part)}
        row |= {"Replications": span(part["replications"], "d"), "Fits": part["replications"].sum()}
        for count in COUNTS[1:]:
            total, worst = part[count].sum(), ceil((100 * part[count] / part["replications"]).max())
            row[count[2:].replace("_", " ").capitalize()] = f"{total} (≤ {worst}%)" if total else 0
        rows.append(row)
    improper = article[article["metric"] == "improper_share"].iloc[0]
    ml = cells.query("study == 'article' and waves == 10 and curve == 'random_knot'")
    share = ml["n_boundary"] / ml["replications"]
    text = (
        f"{markdown(rows)}\n\nBrackets give the largest share in any condition. The article's full model converged "
        "in at least 95% of the runs of each condition, and its reduced model always. With ten waves, a median of "
        f"{improper['median']:.0%} ({improper['min']:.0%} to {improper['max']:.0%}) of its full solutions were "
        "improper. Our ML keeps Ψ positive semi-definite, so it meets the boundary instead, in a median of "
        f"{share.median():.0%} ({span(share, '.0%')}) of such fits. That count includes any singular Ψ, even one whose "
        "variances and correlations are each in range."
    )
    return text + "".join(f"\n\nFailed with `{error}`" for error in cells.loc[cells["n_failed"] > 0, "error"].unique())


def article_section(both: pd.DataFrame, out: Path) -> str:
    parts = [
        "Medians (ranges) over conditions. We keep every fit. The article replaces an improper solution by the "
        "reduced model's, and takes coverage from proper solutions only. It has 1,000 replications a condition; "
        "fewer widen a range. For covariances of Y with Z (*), bias and RMSE are absolute.",
        draw_article(both, out),
    ]
    for (waves, curve), part in both.groupby(["waves", "curve"]):
        rows: dict[str, dict[str, str]] = {}
        for x in part.itertuples():
            row = rows.setdefault(x.parameter, {"Parameter": short(x.parameter) + "*" * (x.metric != x.kind)})
            digits = 2 if x.kind == "coverage" else 3
            row[METRICS[x.kind]] = f"{x.ours:.{digits}f} ({x.ours_min:.{digits}f}, {x.ours_max:.{digits}f})"
            row[f"Article's {METRICS[x.kind].split()[-1]}"] = (
                f"{x.median:.{digits}f} ({x.min:.{digits}f}, {x.max:.{digits}f})"
            )
        title = f"{waves} waves, {MODELS[curve]} model: {part['conditions'].max()} conditions"
        title += f" of {list(WAVES.values()).count(waves)}"
        parts.append(f"<details><summary>{title}</summary>\n\n{markdown(list(rows.values()))}\n\n</details>")
    return "\n\n".join(parts)


def _paired_table(paired: pd.DataFrame, parameters: list[str]) -> str:
    rows = [
        {"Waves": int(waves), "Parameter": short(parameter)}
        | {
            label: f"{part[name].mean():.3f} / {part[f'{name}_other'].mean():.3f}"
            for name, label in (METRICS | {"power": "Power"}).items()
        }
        for (waves, parameter), part in paired[paired["parameter"].isin(parameters)].groupby(["waves", "parameter"])
    ]
    return markdown(rows)


def ml_section(paired: pd.DataFrame, out: Path) -> str:
    return (
        f"NUTS / ML for the full model, averaged over {paired['condition'].nunique()} conditions with "
        f"{span(paired['replications'], 'd')} shared data sets each. Power is the share of 95% intervals that "
        f"exclude zero.\n\n{_paired_table(paired, KNOTS)}\n\n{draw_paired(paired, out)}"
    )


def ecls_section(table: pd.DataFrame, out: Path) -> str:
    table = table[table["parameter"].str.match(r"factor_(mean|sd|corr).*knot")]
    rows: dict[tuple[str, str], dict[str, object]] = {}
    for x in table.itertuples():
        row = rows.setdefault((x.condition, x.parameter), {"Condition": x.condition, "Data sets": x.replications})
        row |= {"Parameter": short(x.parameter), "Truth": f"{x.truth:.2f}"}
        row[f"{x.curve}, {x.method}"] = (
            f"{x.truth + x.absolute_bias:.2f} ± {x.absolute_bias_mcse:.2f} ({x.coverage:.0%})"
        )
    return (
        "People are measured right at the knot here, at ages like ECLS-K's. Under dropout, a third leave before the "
        "end, and weaker readers sooner. Entries are the mean estimate, its Monte Carlo error and (coverage) on shared "
        "data sets. Means and SDs are in months.\n\n"
        f"{markdown(list(rows.values()))}\n\n{draw_ecls(table, out)}"
    )


def worse_section(both: pd.DataFrame, with_ml: pd.DataFrame, table: pd.DataFrame) -> str:
    found: dict[str, list[str]] = {}
    rmse = {(x.waves, x.curve, x.parameter): x.median for x in both.itertuples() if x.kind == "rmse"}
    for x in both.itertuples():
        ideal = 0.95 if x.kind == "coverage" else 0
        scale = rmse.get((x.waves, x.curve, x.parameter), 0) if x.kind == "bias" else x.median
        if abs(x.ours - ideal) - abs(x.median - ideal) > max(2 * x.noise, 0.02 if ideal else 0.1 * scale):
            heading = f"ML against the article, {x.waves} waves, {MODELS[x.curve]} model, {x.metric.replace('_', ' ')}"
            found.setdefault(heading, []).append(f"{short(x.parameter)} {x.ours:.3g} against {x.median:.3g}")
    for heading, figures in losses(with_ml, 0.1, 0.02):
        found.setdefault(f"NUTS against ML, {heading}", []).append(figures)
    for x in table[table["waves"].notna()].drop_duplicates(["study", *CELL]).itertuples():
        if (share := 1 - (x.n_failed + x.n_not_converged) / x.replications) < (0.95 if x.curve == "random_knot" else 1):
            heading = f"Convergence below the article's lowest, {x.curve}, {x.method}"
            found.setdefault(heading, []).append(f"{x.condition} {share:.0%}")
    lines = [f"- **{heading}:** {'; '.join(items)}." for heading, items in found.items()]
    return (
        "Listed is each gap beyond two Monte Carlo errors that also exceeds 10% of the other figure (for bias, of the "
        "RMSE). Coverage is worse when it is 0.02 further from 0.95, on either side.\n\n"
    ) + ("\n".join(lines) or "There is none in these runs.")
