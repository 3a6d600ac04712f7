"""The article's application.

``python reports/scripts/make_ecls_k.py [ECLS_K.csv]`` writes a section of reports/real_data.md.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from report_writer import REPORTS, write_section

import bayes_pblsgm as pb

SAMPLING = {"random_seed": 1, "progressbar": False}
GRADE_MONTHS = [0, 6, 12, 18, 24, 30, 42, 54, 66]
CURVES = ["linear", "quadratic", "jenss_bayley", "fixed_knot", "random_knot"]
GRADUAL = "linear~linear:exact"
QUOTED = {"robustness", "width", "data"}  # Warnings whose figures a reader needs. Others are only named.

# Liu and Perera's published figures: -2 log L of each model, and (estimate, SE) of each parameter.
ALONE = {
    "R": [28640.69, 26327.72, 26252.45, 26144.98, 26048.55],
    "M": [27203.38, 25050.13, 25058.62, 25143.70, 25093.62],
    "S": [20847.01, 20526.14, 20527.46, 20606.73, 20481.91],
}
R_AND_M = [53915.82, 50658.72, 50588.16, 50586.42, 50437.79]
BY_GRADE, M_AND_S = [50604.65, 50479.22], [45184.78, 45132.07, 45123.20]
FULL = {
    "R": [(42.138, 0.753), (2.030, 0.028), (0.678, 0.015), (34.606, 0.362)],
    "M": [(26.355, 0.585), (1.787, 0.019), (0.737, 0.017), (39.989, 0.440)],
    ("R", "R"): [(172.271, 16.628), (0.207, 0.023), (0.021, 0.006), (10.632, 3.843)],
    ("M", "M"): [(104.276, 10.009), (0.086, 0.010), (0.033, 0.008), (17.019, 5.792)],
    ("R", "M"): [(100.360, 10.650), (0.085, 0.012), (0.009, 0.005), (7.872, 3.227)],
}
MIXED = {
    "M": [(26.467, 0.589), (1.777, 0.019), (0.729, 0.017), (40.365, 0.444)],
    "S": [(22.055, 0.426), (0.839, 0.015), (0.575, 0.013), (40.081, 0.949)],
    ("M", "M"): [(106.483, 10.168), (0.086, 0.010), (0.032, 0.008), (17.650, 6.018)],
    ("S", "S"): [(36.673, 4.898), (0.046, 0.006), (0.022, 0.004)],
    ("M", "S"): [(40.554, 5.468), (0.038, 0.006), (0.007, 0.004)],
}
KNOT_ROWS = r"^factor_(mean|sd)\[.\.knot|^factor_(cov|corr)\[.\.knot, .\.knot"


def published(figures: dict) -> pd.DataFrame:
    rows = []
    for key, values in figures.items():
        for factor, (estimate, sd) in zip(["intercept", "slope1", "slope2", "knot"], values, strict=False):
            pair = f"factor_cov[{key[0]}.{factor}, {key[-1]}.{factor}]"
            rows.append((f"factor_mean[{key}.{factor}]" if isinstance(key, str) else pair, estimate, sd))
    return pd.DataFrame(rows, columns=["parameter", "estimate", "sd"])


def pool(data: pb.GrowthData, models: dict[str, object], theirs: list[float]) -> str:
    fits = {name: pb.GrowthModel(data, curves).fit_ml() for name, curves in models.items()}
    table = pb.compare(fits).drop(columns=["converged", "n_warnings"])
    their_bic = np.array(theirs) + table["n_parameters"] * np.log(400)
    table["BIC - best"], table["article -2 log L"] = table["bic"] - table["bic"].min(), theirs
    table["article BIC - best"] = their_bic - their_bic.min()
    table["warnings"] = [
        ", ".join(sorted({x.topic for x in fit._findings if x.level == "warning"})) for fit in fits.values()
    ]
    return pb.format_table(table)


def remarks(fits: dict[str, pb.Fit]) -> str:
    """Each fit's warnings, and the sampler's convergence."""
    lines = []
    for name, fit in fits.items():
        warned = [x for x in fit._findings if x.level == "warning" and x.topic != "convergence"]
        lines += [f"- {name}: {x.text}\n" for x in warned if x.topic in QUOTED]
        if topics := sorted({x.topic for x in warned} - QUOTED):
            lines.append(f"- {name}: Warnings on these topics: {', '.join(topics)}.\n")
        convergence = [x for x in fit._findings if x.topic == "convergence"]
        lines += [f"- {name}: {x.text}\n" for x in convergence if x.level == "warning" or fit.method == "nuts"]
    return "".join(lines)


def three_ways(model: pb.GrowthModel) -> dict[str, pb.Fit]:
    return {"posterior": model.sample(**SAMPLING), "MAP": model.find_map(), "ML": model.fit_ml()}


def beside_article(fits: dict[str, pb.Fit], figures: dict) -> str:
    theirs = published(figures)
    return f"{pb.format_table(pb.side_by_side(fits | {'article': theirs}).loc[theirs['parameter']])}\n{remarks(fits)}"


def knots(fits: dict[str, pb.Fit]) -> str:
    return f"{pb.format_table(pb.side_by_side(fits).filter(regex=KNOT_ROWS, axis=0))}\n{remarks(fits)}"


def by_default(data: pb.GrowthData) -> str:
    fit = pb.GrowthModel(data).sample(**SAMPLING)
    notes = "".join(f"- {finding.text}\n" for finding in fit._findings if finding.level == "note")
    steps = fit.selection().filter(regex=f"aic|chosen|{KNOT_ROWS}")
    return f"{fit._record.choice}\n\n{knots({'posterior': fit})}{notes}\nIts steps, by MAP:\n\n{pb.format_table(steps)}"


def survival(data: pb.GrowthData, independent: dict[str, pb.Fit]) -> str:
    """`independent` has the posteriors of both curves, with their checks."""
    freed = {x: pb.GrowthModel(data, x, residuals=["ar1", "changing"]).sample(**SAMPLING) for x in independent}
    fits = independent | {f"{curve}, ar1 and changing": fit for curve, fit in freed.items()}
    verdicts = []
    for name, curves in {"R": [GRADUAL, "exact_knot"], "R and M": GRADUAL}.items():
        fit = pb.GrowthModel(data, curves, residuals=["ar1", "changing"]).sample(**SAMPLING)
        fits[f"gradual {name}, ar1 and changing"] = fit
        verdict = "converge" if fit.converged else "do not converge, so that fit's figures below are no estimates"
        verdicts.append(f"With `{GRADUAL}` for {name} as well, the chains {verdict}.")
    before, after = independent["exact_knot"].summary(), freed["exact_knot"].summary()

    def change(row: str, digits: int) -> str:
        old, (new, lower, upper) = before.at[row, "estimate"], after.loc[row, ["estimate", "lower", "upper"]]
        return f"from {old:.{digits}f} to {new:.{digits}f} ({lower:.{digits}f} to {upper:.{digits}f})"

    sds = [f"factor_sd[{name}.knot]" for name in "RM"]
    kept = after.loc[sds, "estimate"] / before.loc[sds, "estimate"]
    return f"""With exact knots, freeing the residuals to be autocorrelated and to change in size with age keeps
{kept.iloc[0]:.0%} of the SD of reading's knots, and {kept.iloc[1]:.0%} of mathematics'. With 95% intervals:

- The SD of reading's knots goes {change(sds[0], 1)} months.
- That of mathematics' goes {change(sds[1], 1)} months.
- Their correlation goes {change("factor_corr[R.knot, M.knot]", 2)}.

{"\n".join(verdicts)}

{knots(fits)}
By leave-one-child-out cross-validation:

{pb.format_table(pb.compare(fits))}
The residuals with exact knots, by gap and by age less 60, in months:

{pb.format_table(after.filter(regex="^residual_(autocorr|sd_at|corr)", axis=0).iloc[:, :4])}"""


def main(path: Path) -> None:
    warnings.simplefilter("ignore", pb.FitWarning)  # The report lists them.

    def read(outcomes: str, **options: object) -> pb.GrowthData:
        return pb.read_data(path, list(outcomes), "T", "ID", time_origin=60, **options)

    every_curve, knot_models = {curve: curve for curve in CURVES}, {"reduced": "fixed_knot", "full": "random_knot"}
    alone = "".join(f"\n**{name}**\n\n{pool(read(name), every_curve, ALONE[name])}" for name in ALONE)
    full = three_ways(pb.GrowthModel(read("RM"), "random_knot"))
    both = {
        "random_knot": full["posterior"],
        "exact_knot": pb.GrowthModel(read("RM"), "exact_knot", residuals="independent").sample(**SAMPLING),
    }
    by_grade = pb.read_data(path, ["R", "M"], id="ID", wave_times=GRADE_MONTHS)
    mixed = ["random_knot", "fixed_knot"]
    with_covariates = read("RM", covariates=["SEX", "INCOME"], categorical=["SEX"])
    adjusted = {
        curve: pb.GrowthModel(with_covariates, curve, residuals="independent").sample(**SAMPLING) for curve in both
    }
    on_knots = pb.side_by_side(adjusted).filter(regex=rf"^(effect|explained)\[.\.knot|{KNOT_ROWS}", axis=0)

    text = f"""## The article's analysis of ECLS-K

Made by `python reports/scripts/make_ecls_k.py`. The data are the reading (R), mathematics (M) and science (S) scores of
{read("R").n_people} children in NCES's Early Childhood Longitudinal Study, ECLS-K:2011,
as `RMS_dat` in Jin Liu's R package nlpsem. Time is age in months, less 60.

Columns marked "article" are from Liu and Perera, *Psychological Methods* 27(5), doi:10.1037/met0000309, with 60 taken
from their knots. **Their sample differs**: it is 400 children from the same study. So estimates should be near theirs
but not equal, and −2 log L compares only within a column. SD is a posterior SD or a standard error.

### Each outcome alone, by ML
{alone}
### Reading with mathematics

{pool(read("RM"), {curve: curve for curve in CURVES[:3]} | knot_models, R_AND_M)}
The full model:

{beside_article(full, FULL)}
### The same on a common time grid

Time is months since the first wave ({", ".join(map(str, GRADE_MONTHS))}) for every child. The article finds the knots
between waves 5 and 6 and between waves 6 and 7, with SDs of 4.165 and 4.817.

{pool(by_grade, knot_models, BY_GRADE)}
{knots(three_ways(pb.GrowthModel(by_grade, "random_knot")))}
### Mathematics with science

{pool(read("MS"), {"reduced": "fixed_knot", "mixed": mixed, "full": "random_knot"}, M_AND_S)}
The mixed model has a random knot for mathematics and a fixed one for science. The article's science intercept is half a
year later than ours.

{beside_article(three_ways(pb.GrowthModel(read("MS"), mixed)), MIXED)}
## ECLS-K with exact knots

These fits are of reading with mathematics, and are made by the same script.

### What the default finds

{by_default(read("RM"))}
### How much of the spread survives

{survival(read("RM"), both)}
### Sex and income

SEX (1 is the reference) and INCOME (its category's number) shift every growth factor. The table has the posterior's
rows on the knots. Variances are what the covariates leave unexplained.

{pb.format_table(on_knots)}
{remarks(adjusted)}"""
    write_section(REPORTS / "real_data.md", "ecls_k", text)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else REPORTS.parents[1] / "shared" / "data" / "ecls_k.csv")
