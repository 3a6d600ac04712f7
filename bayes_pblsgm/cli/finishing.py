"""Run a finished fit's robustness refits, write its files and print its findings. No failure may lose the fit."""

import argparse
import json
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayes_pblsgm.cli import signals
from bayes_pblsgm.cli.output import Output, temporary_folder
from bayes_pblsgm.errors import FitWarning, InputError
from bayes_pblsgm.writing import atomic, user_path, write_csv

if TYPE_CHECKING:
    import pandas as pd

    from bayes_pblsgm.results.fit import Fit

FIT_FILES = ("estimates.csv", "selection.csv", "robustness.csv", "fit.nc", "report.html", "fit.json")
# Keyed as the options and fit.json are.
_OF_PARTS = {"by": "differences.csv", "classes": "membership.csv", "cluster_effects": "clusters.csv"}


def own_files(options: argparse.Namespace) -> list[str]:
    """The files that this run may replace. Those of `_OF_PARTS` count only if it or the earlier fit has them."""
    try:
        earlier = dict(json.loads((user_path(options.out or options.folder) / FIT_FILES[-1]).read_text()))
    except (OSError, ValueError, TypeError):
        earlier = {}
    further = [name for key, name in _OF_PARTS.items() if getattr(options, key) is not None or earlier.get(key)]
    return [*FIT_FILES[:3], *further, *FIT_FILES[3:]]


def finish(options: argparse.Namespace, fit: "Fit", output: Output, started: float) -> str:
    """Run the robustness refits and write the files. Return the files' names."""
    problems: list[str] = []
    with signals.held():
        _add_refits(options, fit, problems)
        seconds = round(time.perf_counter() - started, 3)
        try:
            with output.staging() as folder:
                _write(options, fit, folder, seconds, problems)
                return ", ".join(name for name in output.names if (folder / name).exists())
        except OSError:  # The findings are still worth reading.
            print_findings(fit)
            raise


@contextmanager
def optional(failure: str, problems: list[str]) -> Iterator[None]:
    """A step whose error or interruption is only a warning, which is printed and added to `problems`."""
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        problems.append(f"{failure}: {'interrupted' if isinstance(error, KeyboardInterrupt) else repr(error)}")
        print(f"Warning: {problems[-1]}", file=sys.stderr)


def _add_refits(options: argparse.Namespace, fit: "Fit", problems: list[str]) -> None:
    """Add the robustness refits to `fit`. They run here, not in `sample`, so that an interrupt cannot lose the fit."""
    from bayes_pblsgm.results.refits.refitting import run_checks

    if options.method != "nuts" or options.no_checks:
        return
    with warnings.catch_warnings(action="ignore", category=FitWarning):  # The fit repeats them.
        for fitted in fit._groups.values():  # One by one, since an interrupt ends only the current group's refits.
            with optional("The robustness refits could not be finished", problems), _interruptible():
                run_checks(fitted, True)
    signals.forget_ctrl_c()


@contextmanager
def _interruptible() -> Iterator[None]:
    """Let a signal end a slow step, and skip the step if one came earlier: SIGKILL often soon follows SIGTERM."""
    with signals.held(False):
        if signals.received:
            raise KeyboardInterrupt
        yield


def _write(options: argparse.Namespace, fit: "Fit", folder: Path, seconds: float, problems: list[str]) -> None:
    """Write every file that can be made. Then raise any `OSError` that must keep them from replacing earlier ones."""
    from bayes_pblsgm.results.refits.verdicts import labelled_robustness

    errors = []
    try:
        _save(fit, folder)  # First, since all else can be made again from it.
    except Exception as error:
        errors.append(error if isinstance(error, OSError) else OSError(f"fit.nc could not be made ({error!r})"))
    tables: dict[str, Callable[[], pd.DataFrame | None]] = {
        "estimates.csv": fit.summary,
        "selection.csv": fit.selection,
        "robustness.csv": lambda: None if fit._lead.refits is None else labelled_robustness(fit._records),
        _OF_PARTS["classes"]: lambda: _memberships(fit),
        _OF_PARTS["by"]: lambda: _differences(fit),
        _OF_PARTS["cluster_effects"]: lambda: fit.clusters().set_index("cluster") if fit.cluster_effects else None,
    }
    for name, make in tables.items():
        with optional(f"{name} could not be made", problems):
            try:
                if (table := make()) is not None:
                    write_csv(table.reset_index(), folder / name)
            except OSError as error:
                errors.append(error)
    if not options.no_report:
        with optional("report.html could not be made", problems), _interruptible():
            fit.report(folder / "report.html")
    if errors:
        raise errors[0]
    # Even if `_describe` fails, these keys tell a later --overwrite which files are this fit's.
    facts: dict[str, Any] = {x: value or True for x in _OF_PARTS if (value := getattr(options, x, None)) is not None}
    with optional("fit.json lacks the fit's facts", problems):
        facts = json.loads(json.dumps(_describe(fit)))
    facts |= {"warnings": [*facts.get("warnings", ()), *problems], "seconds": seconds}
    with atomic(folder / "fit.json", overwrite=False) as temporary:
        temporary.write_text(json.dumps(facts, indent=2) + "\n")


def _differences(fit: "Fit") -> "pd.DataFrame | None":
    try:
        return fit.differences() if fit.by else None
    except InputError:  # The report and the fit itself say why there are none.
        return None


def _memberships(fit: "Fit") -> "pd.DataFrame | None":
    if not fit._lead.in_class:
        return None
    table = fit.membership()
    return table.add_prefix("p_class_").assign(likeliest=table.idxmax(axis=1))


def _save(fit: "Fit", folder: Path) -> None:
    try:
        fit.save(folder / "fit.nc")
    except (OSError, RuntimeError) as error:  # HDF5 reports a full disk as either.
        fit.save(elsewhere := temporary_folder() / "fit.nc")
        print(f"The fit is safe in {elsewhere}. Move it, and open it with bayes_pblsgm.load.", file=sys.stderr)
        raise OSError(f"fit.nc could not be saved there ({error})") from error


def print_findings(fit: "Fit") -> None:
    """Print the findings. All parameters follow only if output is redirected, since they would fill a screen."""
    from bayes_pblsgm.results.display import rounded

    with optional("The findings could not be printed", []):
        print(fit)
    if not sys.stdout.isatty():
        with optional("The parameters could not be printed", []):
            print("\nAll parameters", rounded(fit.summary()).rename_axis(None).to_string(), sep="\n")


def _describe(fit: "Fit") -> dict[str, Any]:
    from bayes_pblsgm.data.leaving import dropout_event
    from bayes_pblsgm.model.options.serial import kinds_of

    record = fit._lead
    description = {
        "method": fit.method,
        "curves": fit.curves,
        "common": fit.common,
        "residuals": list(kinds_of(record.spec.serial)),
        "first_visit": fit.first_visit,
        "cluster_effects": fit.cluster_effects,
        "interactions": [item.name for item in fit.data.interactions],
        "imputations": list(fit.data.copies),
        "choice": record.choice and str(record.choice),
        "time_varying": [item.name for item in fit.data.time_varying],
        "varying": fit.varying,
        "floor": fit.data.floor,
        "ceiling": fit.data.ceiling,
        "link": fit.link,
        "ordinal": {name: list(own.labels) for name, own in fit.data.ordinal.items()},
        "distal": [item.name for item in fit.data.distal],
        "event": fit.data.event and fit.data.event.name,
        "n_people": fit.data.n_people,
        "n_leaving": int(dropout_event(fit.data).happened.sum()),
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
    if sampling := fit.data.sampling or fit.data.clusters:
        description |= {"weights": sampling.weight_name or None, "cluster": sampling.cluster_name or None}
        description |= {
            name: getattr(sampling, name) for name in ("effective_people", "n_clusters", "effective_clusters")
        }
    if record.settings:
        description |= vars(record.settings) | {"divergences": record.divergences}
        description["surrogate"] = record.weights and record.weights._asdict()
    return description | fit._information | _describe_parts(fit)


def _describe_parts(fit: "Fit") -> dict[str, Any]:
    if fit.by:
        own = {label: _describe(part) for label, part in fit._parts.items()}
        first = next(iter(own.values()))
        facts = {"by": fit.by, "groups": own} | {name: first[name] for name in ("classes",) if name in first}
        return facts | ({"divergences": sum(x["divergences"] for x in own.values())} if "divergences" in first else {})
    search, mixture = fit._lead_group.membership.search, fit._lead_group.mixture
    if not search:
        return {}
    return {
        "classes": [fit.part(label).curves for label in mixture.labels],
        "shared": mixture.shared,
        "membership": mixture.predictors,
        "entropy": fit.entropy,
        "starts": search.starts,
        "found": search.found,
    }
