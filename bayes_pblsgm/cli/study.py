"""``pblsgm study``."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayes_pblsgm.cli.fitting import add_class_options, add_model_options, model_options
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.writing import user_path

if TYPE_CHECKING:
    import pandas as pd


def add_command(commands: Any) -> None:
    parser = commands.add_parser(
        "study",
        help="run a simulation study",
        description="Fit simulated data sets, and measure bias, precision, coverage and power. "
        "The same command resumes a stopped run, and a larger one extends it.",
    )
    add = parser.add_argument
    add(
        "conditions",
        nargs="*",
        metavar="CONDITION",
        help="a set (article, corners, ecls, dropout), a name, a quoted pattern such as 'n200-w10-*', or a .json file",
    )
    add("--list", action="store_true", help="print the names of the conditions, and fit nothing")
    add("--calibration", action="store_true", help="check NUTS by simulation-based calibration; see --curves")
    add("--curves", nargs="+", metavar="CURVE", help="the models to fit (default: random_knot), or all to calibrate")
    add("--methods", nargs="+", choices=["nuts", "map", "ml"], help="(default: ml)")
    add("--replications", type=int, metavar="N", help="data sets for each condition (default: 100)")
    add("--draws", type=int, metavar="N", help="NUTS draws kept from each chain")
    add("--tune", type=int, metavar="N", help="NUTS warm-up iterations of each chain")
    add("--chains", type=int, metavar="N", help="NUTS chains")
    add("--seed", type=int, default=0, help="the base seed (default: 0)")
    add("--workers", type=int, metavar="N", help="local Dask processes (default: one a core); 0 runs without Dask")
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler to use in place of local processes")
    add(
        "--out",
        type=user_path,
        metavar="FOLDER",
        help="where results are kept (default: pblsgm-study or pblsgm-calibration)",
    )
    add("--quiet", action="store_true", help="show no progress bar")
    add("--no-censoring", action="store_true", help="fit as if conditions had no floor or ceiling")
    add("--no-design", action="store_true", help="fit as if conditions had no weights or clusters")
    add("--by-class", action="store_true", help="fit a condition's true classes as known groups")
    add_class_options(add, "a number of latent classes for every model, or each one's curves")
    add_model_options(parser)
    parser.set_defaults(run=_run)


def _run(options: argparse.Namespace) -> None:
    from bayes_pblsgm import study
    from bayes_pblsgm.study.performance import CELL, COUNTS

    if options.list:
        print("\n".join(condition.name for condition in study.conditions(options.conditions or "*")))
        return
    names = ("curves", "methods", "replications", "draws", "tune", "chains", "workers", "scheduler")
    given = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
    given |= {"random_seed": options.seed, "progressbar": not options.quiet}
    model: dict[str, Any] = model_options(options) | ({"censoring": False} if options.no_censoring else {})
    model |= {"design": False} if options.no_design else {}
    model |= {"by_class": True} if options.by_class else {}
    if options.calibration:
        if options.conditions or options.methods or model:
            raise InputError(
                "--calibration has its own design and always uses NUTS. Give no conditions, --methods or "
                "options of the model."
            )
        _calibrate(options.out or Path("pblsgm-calibration"), given)
        return
    if not options.conditions:
        raise InputError("Name the conditions: a set such as ecls, a pattern or a .json file. --list shows them.")
    out = options.out or Path("pblsgm-study")
    table = study.run(options.conditions, out, **given, **model)
    _print_counts(table.drop_duplicates(CELL), ["curve", "method"], COUNTS)
    print(f"Wrote {out / 'metrics.csv'}")


def _calibrate(out: Path, given: dict[str, Any]) -> None:
    from bayes_pblsgm.study.calibration import calibrate, verdict

    table = calibrate(out, **given)
    counts = ["replications", "n_failed", "n_not_converged", "n_divergent"]
    _print_counts(table.drop_duplicates("curve"), ["curve"], counts)
    print(verdict(table))
    print(f"Wrote {out / 'calibration.csv'}")


def _print_counts(cells: "pd.DataFrame", by: list[str], counts: list[str]) -> None:
    print(cells.groupby(by)[counts].sum().reset_index().to_string(index=False))
    for error in cells.loc[cells["n_failed"] > 0, "error"].unique()[:5]:
        print(f"Failed with {error}")
