"""``pblsgm demo``, ``fit`` and ``compare``."""

import argparse
import re
import time
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayes_pblsgm.cli import signals
from bayes_pblsgm.cli.data_options import add_data_options, data_from_options
from bayes_pblsgm.cli.finishing import FIT_FILES, finish, optional, own_files, print_findings
from bayes_pblsgm.cli.output import Output
from bayes_pblsgm.errors import FitWarning, InputError
from bayes_pblsgm.example import example_path
from bayes_pblsgm.model.priors.distributions import FAMILIES, Prior
from bayes_pblsgm.writing import write_csv

if TYPE_CHECKING:
    from bayes_pblsgm.api import GrowthModel
    from bayes_pblsgm.data.panel import GrowthData
    from bayes_pblsgm.results.fit import Fit

_SAMPLING = {
    "draws": (int, "draws to keep from each chain"),
    "tune": (int, "warm-up iterations of each chain"),
    "chains": (int, "number of chains (default: 4)"),
    "cores": (int, "chains to run at once (default: every core)"),
    "target_accept": (float, "raise it towards 1 against divergences"),
    "max_treedepth": (int, "limit on the length of a trajectory"),
}


class _CurveNames:
    """Lists the curves only when help is printed, since they import NumPy."""

    def __str__(self) -> str:
        from bayes_pblsgm.curves import CURVES

        return ", ".join(CURVES)


def add_commands(commands: Any) -> None:
    demo = commands.add_parser("demo", help="fit the bundled synthetic reading and mathematics scores")
    _add_run_options(demo, "nuts", "pblsgm-demo", report=True)
    demo.set_defaults(run=_demo, seed=1)

    fit = commands.add_parser("fit", help="fit one model to a file")
    add_data_options(fit)
    model = fit.add_argument_group("model").add_argument
    curves = model(
        "--curves",
        nargs="+",
        default=["auto"],
        metavar="CURVE",
        help="one for all outcomes, or one for each: %(names)s, or pieces and knots such as flat-linear:exact, "
        "linear~linear:exact and linear-linear-linear:6,random. random_knot is the article's model "
        "(default: auto, which makes its knots exact where that matters)",
    )
    vars(curves)["names"] = _CurveNames()
    model("--prior", action="append", default=[], metavar="NAME=PRIOR", help="such as 'R.knot=Uniform(20, 50)'")
    model(
        "--regress-on",
        nargs="*",
        action="extend",
        metavar="[NAME=]FACTORS",
        help="the growth factors that distal outcomes and an event depend on, such as R.knot slope2, or event=R.knot "
        "for one of them (default: all; bare: none)",
    )
    model("--knot-smoothing", type=float, metavar="TIME", help="half width of the ramp in a random_knot loading")
    _add_further_options(model)
    add_model_options(fit)
    _add_part_options(fit, "a number of latent classes, or each one's curves, such as exact_knot linear")
    _add_run_options(fit, "nuts", "pblsgm-results", report=True)
    fit.set_defaults(run=_fit)

    compare = commands.add_parser("compare", help="fit the article's pool of curves, or yours, and compare them")
    add_data_options(compare)
    model = compare.add_argument_group("models, in place of the article's").add_argument
    model(
        "--curves", nargs="+", metavar="CURVE", help="each for all outcomes, or one for each, as in exact_knot+linear"
    )
    model("--knots", nargs="*", type=int, metavar="N", help="numbers of knots to try on each outcome (bare: 0 1 2 3)")
    _add_further_options(model)
    add_model_options(compare)
    _add_part_options(compare, "try 1 to so many latent classes; or these curves alone, and as classes")
    _add_run_options(compare, "ml", "pblsgm-comparison", report=False)
    compare.set_defaults(run=_compare)


def add_model_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("variation").add_argument
    add("--common", nargs="+", action="extend", metavar="FACTOR", help="the same for everybody, such as R.slope1")
    add(
        "--varying",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="time-varying covariates whose effect differs between people",
    )
    add(
        "--residuals",
        nargs="+",
        action="extend",
        metavar="KIND",
        help="ar1 for autocorrelation, changing for an SD that changes with time, both, independent, or auto to let "
        "the data choose (default: auto beside an auto curve or an exact knot, and otherwise independent)",
    )
    add("--first-visit", nargs="*", metavar="OUTCOME", help="a shift at each person's first visit (bare: all outcomes)")
    add("--sd-flexibility", type=int, metavar="N", help="parameters of a changing SD: 1 is log-linear (default: 3)")


def _add_further_options(add: Any) -> None:
    """Those that fits and comparisons take, and studies do not."""
    add(
        "--effects",
        action="append",
        metavar="COVARIATE=FACTORS",
        help="restrict what a covariate shifts, such as INCOME=R.knot,M.knot, or ged=R for a time-varying one",
    )
    add(
        "--cluster-effects",
        nargs="*",
        action="extend",
        metavar="FACTOR",
        help="growth factors that also vary between the clusters, such as R.intercept knot (bare: all that vary)",
    )
    add(
        "--link",
        nargs="+",
        action="extend",
        metavar="[NAME=]spline",
        help="fit the curve to an estimated monotone function of an outcome, or of all",
    )


def add_class_options(add: Any, classes: str) -> None:
    add("--classes", nargs="+", metavar="N|CURVE", help=classes)
    add(
        "--shared",
        nargs="+",
        action="extend",
        metavar="WHAT",
        help="the same in all classes: any of factor_cov, residual_cov and effects (default: nothing)",
    )
    add("--starts", type=int, metavar="N", help="random starts for classes (default: 30, or 80 a class if they differ)")


def _add_part_options(parser: argparse.ArgumentParser, classes: str) -> None:
    add = parser.add_argument_group("groups and classes").add_argument
    add("--by", metavar="NAME", help="the column of known groups, which each get all their own parameters")
    add_class_options(add, classes)
    add("--membership", nargs="+", action="extend", metavar="NAME", help="columns that predict people's classes")


def model_options(options: argparse.Namespace) -> dict[str, Any]:
    names = ("residuals", "sd_flexibility", "common", "varying", "by", "classes", "shared", "membership", "starts")
    given = {name: value for name in names if (value := getattr(options, name, None)) is not None}
    if options.first_visit is not None:
        given["first_visit"] = options.first_visit or True
    if (clustered := getattr(options, "cluster_effects", None)) is not None:
        given["cluster_effects"] = clustered or True
    if effects := getattr(options, "effects", None):
        given["effects"] = _parse_factors("--effects", effects, "INCOME=R.knot,M.knot")
    if links := [word.rpartition("=") for word in getattr(options, "link", None) or ()]:
        given["link"] = {name: kind for name, _, kind in links} if links[0][0] or links[1:] else links[0][2]
    if len(words := given.get("classes", ())) == 1 and re.fullmatch(r"[-+]?\d+", words[0]):
        given["classes"] = int(words[0])
    return given


def _add_run_options(parser: argparse.ArgumentParser, method: str, folder: str, *, report: bool) -> None:
    add = parser.add_argument_group("fitting").add_argument
    add("--method", choices=["nuts", "map", "ml"], default=method, help=f"(default: {method})")
    add("--seed", type=int, metavar="N", help="reproduces a NUTS fit, and sets the starts for classes")
    for name, (kind, text) in _SAMPLING.items():
        add(f"--{name.replace('_', '-')}", type=kind, metavar="N", help=text)
    add("--plain-nuts", action="store_const", const=True, help="use no surrogate: the same posterior, more slowly")
    add = parser.add_argument_group("output").add_argument
    add("--out", type=Path, metavar="DIR", help=f"(default: {folder}, numbered if it exists)")
    add("--overwrite", action="store_true", help="replace earlier results in DIR")
    if report:
        add("--no-checks", action="store_true", help="skip the refits after NUTS, and robustness.csv")
        add("--no-report", action="store_true", help="skip report.html")
    parser.set_defaults(folder=folder)


def _sampling(options: argparse.Namespace) -> dict[str, Any]:
    given = {name: getattr(options, name) for name in (*_SAMPLING, "plain_nuts") if options.method == "nuts"} | {
        "random_seed": options.seed
    }
    return {name: value for name, value in given.items() if value is not None}


def _read(options: argparse.Namespace) -> "GrowthData":
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # Every fit repeats them.
        return data_from_options(options, [] if options.by is None else [options.by], options.membership or ())


def parse_prior(text: str) -> tuple[str, Prior]:
    """Parse text such as ``R.knot=Normal(35, 5, lower=20)`` into a parameter's name and its prior."""
    match = re.fullmatch(r"\s*(.+?)\s*=\s*(\w+)\(([^()]*)\)\s*", text)
    advice = (
        f"Cannot read the prior {text!r}. Write it like 'R.knot=Uniform(20, 50)', with one of {', '.join(FAMILIES)}."
    )
    if not match or match[2] not in FAMILIES:
        raise InputError(advice)
    try:
        parts = [item.rpartition("=") for item in match[3].split(",")]
        named = {name.strip(): float(value) for name, _, value in parts if name}
        return match[1], FAMILIES[match[2]](*(float(value) for name, _, value in parts if not name), **named)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(advice) from error


def _parse_factors(flag: str, texts: list[str], example: str) -> dict[str, list[str]]:
    effects: dict[str, list[str]] = {}
    for text in texts:
        name, _, factors = text.rpartition("=")
        if not name:
            raise InputError(f"Cannot read {flag} {text!r}. Write it like {example}.")
        effects.setdefault(name.strip(), []).extend(factor.strip() for factor in factors.split(","))
    return effects


def _parse_regressors(texts: list[str] | None) -> list[str] | dict[str, list[str]] | None:
    if not any("=" in text for text in texts or ()):
        return texts and [factor.strip() for text in texts for factor in text.split(",")]
    by_name = _parse_factors("--regress-on", texts or [], "event=R.knot,R.slope2")
    return {name: list(filter(None, factors)) for name, factors in by_name.items()}


def _demo(options: argparse.Namespace) -> None:
    from bayes_pblsgm.api import GrowthModel
    from bayes_pblsgm.data.read import read_data
    from bayes_pblsgm.example.truth import beside_truth

    print("Synthetic reading (R) and mathematics (M) scores, with ECLS-K's growth and ages.", flush=True)
    labels = {"R": "Reading", "M": "Mathematics", "T": "Age in months"}
    data = read_data(example_path(), ["R", "M"], "T", "ID", time_origin=60, labels=labels)
    output = Output(options.out, options.folder, FIT_FILES, options.overwrite)
    started = time.perf_counter()
    fit = _fitted(options, GrowthModel(data))
    written = finish(options, fit, output, started)
    with optional("The findings could not be printed", []):
        print("", fit, "\nBeside the truth that these data were simulated from:\n", beside_truth(fit), sep="\n")
    print(f"\nWrote {written} in {output.folder}")


def _fit(options: argparse.Namespace) -> None:
    priors, choices = dict(map(parse_prior, options.prior)), model_options(options)
    data, started = _read(options), time.perf_counter()
    from bayes_pblsgm.api import GrowthModel

    choices |= {"knot_smoothing": options.knot_smoothing, "regress_on": _parse_regressors(options.regress_on)}
    model = GrowthModel(data, options.curves, priors=priors, **choices)
    output = Output(options.out, options.folder, own_files(options), options.overwrite)
    fit = _fitted(options, model)
    written = finish(options, fit, output, started)
    print_findings(fit)
    print(f"\nWrote {written} in {output.folder}")


def _fitted(options: argparse.Namespace, model: "GrowthModel") -> "Fit":
    from bayes_pblsgm.curve_comparison import fit_by

    model._prepare(options.method, True, checks=options.method == "nuts" and not options.no_checks)
    return fit_by(model, options.method, **_sampling(options))


def _compare(options: argparse.Namespace) -> None:
    from bayes_pblsgm.curve_comparison import compare_curves
    from bayes_pblsgm.results.checks.findings import Finding
    from bayes_pblsgm.results.display import rounded

    data = _read(options)
    output = Output(options.out, options.folder, ["comparison.csv"], options.overwrite)
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always", FitWarning)
        models = {"curves": options.curves, "knots": range(4) if options.knots == [] else options.knots}
        table = compare_curves(data, options.method, **models, **model_options(options), **_sampling(options))
    with signals.held(), output.staging() as folder:
        write_csv(table.reset_index(), folder / "comparison.csv")
    print(data)
    for outcomes, rows in table.groupby(level="outcomes", sort=False):
        rows = rows.droplevel("outcomes").rename_axis(None)
        if "residuals" in rows and (chosen := rows.pop("residuals").dropna()).size:
            outcomes = f"{outcomes}, with the residuals chosen once for all: {chosen.iloc[0]}"
        print(f"\n{outcomes}", rounded(rows.drop(columns="remarks").dropna(axis=1, how="all")).to_string(), sep="\n")
        if "bic" in rows and rows["bic"].count() > 1:
            print(f"Lowest BIC: {rows['bic'].idxmin()}")
        elif "design_effect" in rows and rows["aic"].count() > 1:
            print(f"Lowest design-based AIC: {rows['aic'].idxmin()}. BIC does not hold under weights or clusters.")
        for name, remark in rows["remarks"].items():
            if remark:
                print(Finding("", "warning", f"{name}: {remark}"))
    for warning in issued:
        print(Finding("", "warning", str(warning.message)))
    print(f"\nWrote comparison.csv in {output.folder}")
