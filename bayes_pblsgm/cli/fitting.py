"""``pblsgm demo``, ``fit`` and ``compare``."""

import argparse
import json
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayes_pblsgm.cli import signals
from bayes_pblsgm.cli.data_options import add_data_options, data_from_options
from bayes_pblsgm.cli.output import Output, refuge
from bayes_pblsgm.errors import FitWarning, InputError
from bayes_pblsgm.example import example_path
from bayes_pblsgm.model.distributions import FAMILIES, Prior
from bayes_pblsgm.writing import user_path, write_csv

if TYPE_CHECKING:
    import pandas as pd

    from bayes_pblsgm.api import GrowthModel
    from bayes_pblsgm.data.panel import GrowthData
    from bayes_pblsgm.fit import Fit
    from bayes_pblsgm.results.answers import Answers

_FIT_FILES = ("estimates.csv", "robustness.csv", "fit.nc", "report.html", "fit.json")
_OF_PARTS = {"by": "differences.csv", "classes": "membership.csv"}  # By the option, which fit.json names too.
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
        default=["random_knot"],
        metavar="CURVE",
        help="one for all outcomes, or one for each: %(names)s, or pieces and knots such as flat-linear:exact, "
        "linear~linear:exact and linear-linear-linear:6,random (default: random_knot)",
    )
    vars(curves)["names"] = _CurveNames()
    model("--prior", action="append", default=[], metavar="NAME=PRIOR", help="such as 'R.knot=Uniform(20, 50)'")
    model(
        "--effects",
        action="append",
        default=[],
        metavar="COVARIATE=FACTORS",
        help="restrict what a covariate shifts, such as INCOME=R.knot,M.knot, or ged=R for a time-varying one",
    )
    model("--knot-smoothing", type=float, metavar="TIME", help="half width of the ramp in a random_knot loading")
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
        help="ar1 for autocorrelation, changing for an SD that changes with time, or both (default: independent)",
    )
    add("--sd-flexibility", type=int, metavar="N", help="parameters of a changing SD: 1 is log-linear (default: 3)")


def add_class_options(add: Any, classes: str) -> None:
    add("--classes", nargs="+", metavar="N|CURVE", help=classes)
    add(
        "--shared",
        nargs="+",
        action="extend",
        metavar="WHAT",
        help="the same in all classes: factor_cov, residual_cov, or both (default: nothing)",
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
    if len(words := given.get("classes", ())) == 1 and re.fullmatch(r"[-+]?\d+", words[0]):
        given["classes"] = int(words[0])
    return given


def _add_run_options(parser: argparse.ArgumentParser, method: str, folder: str, *, report: bool) -> None:
    add = parser.add_argument_group("fitting").add_argument
    add("--method", choices=["nuts", "map", "ml"], default=method, help=f"(default: {method})")
    add("--seed", type=int, metavar="N", help="reproduces a NUTS fit, and sets the starts for classes")
    for name, (kind, text) in _SAMPLING.items():
        add(f"--{name.replace('_', '-')}", type=kind, metavar="N", help=text)
    add = parser.add_argument_group("output").add_argument
    add("--out", type=Path, metavar="DIR", help=f"(default: {folder}, numbered if it exists)")
    add("--overwrite", action="store_true", help="replace earlier results in DIR")
    if report:
        add("--no-checks", action="store_true", help="skip the refits after NUTS, and robustness.csv")
        add("--no-report", action="store_true", help="skip report.html")
    parser.set_defaults(folder=folder)


def _sampling(options: argparse.Namespace) -> dict[str, Any]:
    given = {name: getattr(options, name) for name in _SAMPLING if options.method == "nuts"} | {
        "random_seed": options.seed
    }
    return {name: value for name, value in given.items() if value is not None}


def _read(options: argparse.Namespace) -> "GrowthData":
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # Every fit repeats them.
        return data_from_options(options, [options.by] * (options.by is not None), options.membership or ())


def parse_prior(text: str) -> tuple[str, Prior]:
    """``R.knot=Normal(35, 5, lower=20)`` as a name and a prior."""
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


def _parse_effects(texts: list[str]) -> dict[str, list[str]]:
    effects: dict[str, list[str]] = {}
    for text in texts:
        name, _, factors = text.rpartition("=")
        if not name:
            raise InputError(f"Cannot read --effects {text!r}. Write it like INCOME=R.knot,M.knot.")
        effects.setdefault(name.strip(), []).extend(factor.strip() for factor in factors.split(","))
    return effects


def _demo(options: argparse.Namespace) -> None:
    from bayes_pblsgm.api import GrowthModel
    from bayes_pblsgm.data.read import read_data
    from bayes_pblsgm.example.truth import beside_truth

    print("Synthetic reading (R) and mathematics (M) scores, simulated from Liu and Perera's estimates.")
    labels = {"R": "Reading", "M": "Mathematics", "T": "Age in months"}
    data = read_data(example_path(), ["R", "M"], "T", "ID", time_origin=60, labels=labels)
    output = Output(options.out, options.folder, _FIT_FILES, options.overwrite)
    print("\n1. The default, random_knot: the published model, which linearises each child's knots.\n", flush=True)
    linearised = _fitted(options, GrowthModel(data))
    with signals.held():
        linearised = _checked(options, linearised, [])
    if signals.received:
        return
    with _optional("The findings could not be printed", []):
        print(linearised)
    print("\n2. The same model without that approximation: --curves exact_knot.\n", flush=True)
    started = time.perf_counter()
    exact, written = _finish(options, _fitted(options, GrowthModel(data, "exact_knot")), output, started)
    with _optional("The findings could not be printed", []):
        print(exact, "\n3. Both, beside the truth that these data were simulated from.\n", sep="\n")
        print(beside_truth({"random_knot": linearised, "exact_knot": exact}))
    print(
        "\nLinearising misplaces the mean knots, so exact_knot is the model to report. SDs and correlations of knots\n"
        "are hard to estimate with any model, and this sample happens to understate two of them."
    )
    print(f"Wrote its {written} in {output.folder}")


def _fit(options: argparse.Namespace) -> None:
    priors, effects = dict(map(parse_prior, options.prior)), _parse_effects(options.effects)
    data, started = _read(options), time.perf_counter()
    from bayes_pblsgm.api import GrowthModel

    choices = {"knot_smoothing": options.knot_smoothing, **model_options(options)}
    model = GrowthModel(data, options.curves, priors=priors, effects=effects, **choices)
    output = Output(options.out, options.folder, _own_files(options), options.overwrite)
    fit, written = _finish(options, _fitted(options, model), output, started)
    _print_findings(fit)
    print(f"\nWrote {written} in {output.folder}")


def _own_files(options: argparse.Namespace) -> list[str]:
    """A file of groups or classes is ours only if this fit writes it, or the one that it replaces did."""
    try:
        earlier = dict(json.loads((user_path(options.out or options.folder) / _FIT_FILES[-1]).read_text()))
    except (OSError, ValueError, TypeError):
        earlier = {}
    further = [name for key, name in _OF_PARTS.items() if getattr(options, key) or earlier.get(key)]
    return [*_FIT_FILES[:2], *further, *_FIT_FILES[2:]]


def _fitted(options: argparse.Namespace, model: "GrowthModel") -> "Fit":
    from bayes_pblsgm.pool import fit_by

    return fit_by(model, options.method, **_sampling(options))


def _finish(options: argparse.Namespace, fit: "Fit", output: Output, started: float) -> tuple["Fit", str]:
    """Run the robustness refits and write the files. Return the fit with its refits, and the files' names."""
    problems: list[str] = []
    with signals.held():
        fit = _checked(options, fit, problems)
        seconds = round(time.perf_counter() - started, 3)
        try:
            with output.staging() as folder:
                _write(options, fit, folder, seconds, problems)
                return fit, ", ".join(name for name in output.names if (folder / name).exists())
        except OSError:  # The findings are still worth reading.
            _print_findings(fit)
            raise


@contextmanager
def _optional(failure: str, problems: list[str]) -> Iterator[None]:
    """A step whose error or interruption is only a warning, which is printed and added to `problems`."""
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        problems.append(f"{failure}: {'interrupted' if isinstance(error, KeyboardInterrupt) else repr(error)}")
        print(f"Warning: {problems[-1]}", file=sys.stderr)


def _checked(options: argparse.Namespace, fit: "Fit", problems: list[str]) -> "Fit":
    """With the refits that `sample` would run. They run here so that the fit is in hand, whatever stops them."""
    from bayes_pblsgm.fit import GroupFit
    from bayes_pblsgm.model.known_groups import grouping
    from bayes_pblsgm.results.answers import run_checks

    if options.method != "nuts" or options.no_checks:
        return fit
    groups = {label: fit.part(label) for label in grouping(fit.data, fit.by).levels} if fit.by else {}
    with warnings.catch_warnings(action="ignore", category=FitWarning):  # The fit repeats them.
        for part in groups.values() or [fit]:  # One by one, since an interrupt ends only the current group's refits.
            with _optional("The robustness refits could not be finished", problems), _interruptible():
                run_checks(part, True)
    signals.forget_ctrl_c()
    return GroupFit(fit.data, fit.by, groups) if fit.by else fit


@contextmanager
def _interruptible() -> Iterator[None]:
    """A slow step, which a signal ends, or prevents if it came earlier. SIGKILL often follows SIGTERM in seconds."""
    with signals.held(False):
        if signals.received:
            raise KeyboardInterrupt
        yield


def _write(options: argparse.Namespace, fit: "Fit", folder: Path, seconds: float, problems: list[str]) -> None:
    """Write every file that can be made. Then raise any `OSError` that must keep them from replacing earlier ones."""
    from bayes_pblsgm.results.answers import robustness_of

    errors = []
    try:
        _save(fit, folder)  # First, since all else can be made again from it.
    except Exception as error:
        errors.append(error if isinstance(error, OSError) else OSError(f"fit.nc could not be made ({error!r})"))
    tables: dict[str, Callable[[], pd.DataFrame | None]] = {
        "estimates.csv": fit.summary,
        "robustness.csv": lambda: robustness_of(fit),
        _OF_PARTS["classes"]: lambda: _memberships(fit),
        _OF_PARTS["by"]: lambda: _differences(fit),
    }
    for name, make in tables.items():
        with _optional(f"{name} could not be made", problems):
            try:
                if (table := make()) is not None:
                    write_csv(table.reset_index(), folder / name)
            except OSError as error:
                errors.append(error)
    if not options.no_report:
        with _optional("report.html could not be made", problems), _interruptible():
            fit.report(folder / "report.html")
    if errors:
        raise errors[0]
    # Without the rest, these still tell a later --overwrite which files are this fit's.
    facts: dict[str, Any] = {key: value for key in _OF_PARTS if (value := getattr(options, key, None))}
    with _optional("fit.json lacks the fit's facts", problems):
        facts = json.loads(json.dumps(_describe(fit)))
    facts |= {"warnings": [*facts.get("warnings", ()), *problems], "seconds": seconds}
    (folder / "fit.json").write_text(json.dumps(facts, indent=2) + "\n")


def _differences(fit: "Fit") -> "pd.DataFrame | None":
    try:
        return fit.differences() if fit.by else None
    except InputError:  # The report and the fit itself say why there are none.
        return None


def _memberships(fit: "Fit") -> "pd.DataFrame | None":
    from bayes_pblsgm.results.class_answers import classes_of
    from bayes_pblsgm.results.group_answers import groups_of

    if not any(map(classes_of, groups_of(fit).values())):
        return None
    table = fit.membership()
    return table.add_prefix("p_class_").assign(likeliest=table.idxmax(axis=1))


def _save(fit: "Fit", folder: Path) -> None:
    try:
        fit.save(folder / "fit.nc")
    except (OSError, RuntimeError) as error:  # HDF5 reports a full disk as either.
        fit.save(elsewhere := refuge() / "fit.nc")
        print(f"The fit is safe in {elsewhere}. Move it, and open it with bayes_pblsgm.load.", file=sys.stderr)
        raise OSError(f"fit.nc could not be saved there ({error})") from error


def _print_findings(fit: "Fit") -> None:
    """What matters comes last, where it stays on the screen."""
    from bayes_pblsgm.results.display import rounded

    with _optional("The parameters could not be printed", []):
        print("All parameters", rounded(fit.summary()).rename_axis(None).to_string(), "", sep="\n")
    with _optional("The findings could not be printed", []):
        print(fit)


def _describe(fit: "Answers") -> dict[str, Any]:
    from bayes_pblsgm.model.serial import kinds_of
    from bayes_pblsgm.results.answers import information_of, lead_of

    record = lead_of(fit)
    description = {
        "method": fit.method,
        "curves": fit.curves,
        "common": fit.common,
        "residuals": list(kinds_of(record.spec.serial)),
        "time_varying": [item.name for item in fit.data.time_varying],
        "varying": fit.varying,
        "floor": fit.data.floor,
        "ceiling": fit.data.ceiling,
        "n_people": fit.data.n_people,
        "n_observations": fit.data.n_observations,
        "left_out": list(fit.data.notes),
        "n_parameters": fit.n_parameters,
        "time_origin": fit.data.time_origin,
        "converged": fit.converged,
        "warnings": fit.warnings,
        "priors": {name: str(prior) for name, prior in fit.priors.items()} if fit.method != "ml" else {},
        "versions": record.versions,
        "seed": None,
    }
    if sampling := fit.data.sampling:
        description |= {"weights": sampling.weight_name or None, "cluster": sampling.cluster_name or None}
        description |= {
            name: getattr(sampling, name) for name in ("effective_people", "n_clusters", "effective_clusters")
        }
    if record.settings:
        description |= vars(record.settings) | {"divergences": record.divergences}
    return description | information_of(fit) | _describe_parts(fit)


def _describe_parts(fit: "Answers") -> dict[str, Any]:
    from bayes_pblsgm.model.known_groups import grouping
    from bayes_pblsgm.results.class_answers import classes_of

    if fit.by:
        own = {label: _describe(fit.part(label)) for label in grouping(fit.data, fit.by).levels}
        first = next(iter(own.values()))
        facts = {"by": fit.by, "groups": own} | {name: first[name] for name in ("classes",) if name in first}
        return facts | ({"divergences": sum(x["divergences"] for x in own.values())} if "divergences" in first else {})
    if not (record := classes_of(fit)):
        return {}
    search, mixture = record.membership.search, record.mixture
    return {
        "classes": [fit.part(label).curves for label in mixture.labels],
        "shared": mixture.shared,
        "membership": mixture.predictors,
        "entropy": record.entropy,
        "starts": search.starts,
        "found": search.found,
    }


def _compare(options: argparse.Namespace) -> None:
    from bayes_pblsgm.pool import compare_curves
    from bayes_pblsgm.results.display import rounded
    from bayes_pblsgm.results.findings import Finding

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
