"""The command-line options that describe a data file: a flag for each argument of `read_data`."""

import argparse
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from bayes_pblsgm.errors import InputError

if TYPE_CHECKING:
    from bayes_pblsgm.data.panel import GrowthData

_UNITS = ["seconds", "minutes", "hours", "days", "weeks", "months", "years"]


def add_data_options(parser: argparse.ArgumentParser) -> None:
    """Add the positional FILE and the flags that `data_from_options` reads."""
    formats = "a text table, or an Excel, Parquet, SPSS, Stata, SAS or R file"
    # In "--id ID scores.csv", argparse gives the file to --id.
    parser.add_argument("file", metavar="FILE", help=formats).required = False

    one = parser.add_argument_group("data").add_argument
    # With "extend", a flag that is given twice adds to its list, where argparse would forget the first.
    many = partial(one, nargs="+", action="extend", metavar="NAME")
    many("--outcomes", required=True, help="columns of long data, or prefixes of wide data (R for R1, R2, ...)")
    many("--time", help="the time column or prefix: one for all outcomes, or one for each")
    many("--id", help="the column that identifies people, or several together (optional for wide data)")
    one(
        "--time-origin",
        type=float,
        default=0.0,
        metavar="TIME",
        help="the time of the intercept (default: 0)",
    )
    one(
        "--time-range",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="use only these times, on the file's scale",
    )
    many(
        "--wave-times",
        type=_wave_time,
        metavar="[LABEL=]TIME",
        help="each wave's time, for wide data without time columns; or the time of each label in the time column",
    )
    many(
        "--wave-columns",
        metavar="NAME=COLUMNS",
        help='for waves with other names: a pattern, as in "read=x*read", or a list, as in score=pre,post,fu',
    )
    one(
        "--stacked",
        nargs=2,
        metavar=("NAMES", "VALUES"),
        help="for one row per outcome: the columns of outcome names and of values",
    )
    many(
        "--covariates", help="person-level columns that shift the growth factors, or interactions such as 'SEX*INCOME'"
    )
    many("--time-varying", help="covariates with a value at each visit: columns or prefixes, as for the outcomes")
    many("--split", help="time-varying covariates to split into a person's average and the rest")
    one("--weights", metavar="NAME", help="the column of people's sampling weights")
    one("--cluster", metavar="NAME", help="the column of the schools or sites that people were sampled in")
    one("--imputation", metavar="NAME", help="the column that numbers stacked imputations or plausible values")
    many("--distal", help="later measurements, one a person, to regress on the growth factors")
    one(
        "--event",
        nargs="+",
        metavar="NAME",
        help="an event's columns of time and status, and any value that means it; or dropout",
    )
    one("--entry", metavar="NAME", help="the column of the times at which people entered, free of the event")
    many(
        "--categorical",
        metavar="NAME[=REFERENCE]",
        help="covariates that are groups, and their reference levels",
    )
    many(
        "--ordinal",
        metavar="NAME[=CATEGORIES]",
        help="outcomes that are ordered categories, or two. For text, list them from the lowest: HIER=none,mild,severe",
    )
    many("--missing", metavar="[NAME=]CODE", help="codes that mean missing, such as -9 -8, or R=88 for one variable")
    limit = partial(many, type=_limit, metavar="[NAME=]VALUE")
    limit("--floor", help="the lowest possible value or a column of those, for all outcomes or as R=0 for one")
    limit("--ceiling", help="the highest possible value, likewise. Values at a limit are censored.")
    many("--keep", metavar="COLUMN=VALUES", help="use only the rows with these values, as in MDV=0 or ARM=a,b")
    many("--drop", metavar="COLUMN=VALUES", help="leave out the rows with these values, as in DTYPE=LOCF")
    one("--drop-missing-times", action="store_true", help="leave out values that have no time")
    one("--drop-missing-covariates", action="store_true", help="leave out people and visits that lack a covariate")
    many("--labels", metavar="NAME=TEXT", help='names for plots and the report, such as R=Reading "T=Age in months"')

    one = parser.add_argument_group("dates and durations as times").add_argument
    one("--time-since", metavar="NAME", help="the column of dates to count from, or a date as YYYY-MM-DD")
    one("--time-unit", choices=_UNITS, help="the unit to count in")
    one("--date-format", metavar="FORMAT", help="how dates are written, such as %%d/%%m/%%Y")

    one = parser.add_argument_group("file details").add_argument
    one("--table", metavar="NAME", help="the sheet of an Excel file, or the data frame of an R file")
    one(
        "--column-names",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="every column of a file with no header",
    )
    one("--encoding", metavar="NAME", help="the code page of a file that is not Unicode or Western, such as cp1251")
    one("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: a point or a comma")


def data_from_options(
    args: argparse.Namespace, groups: Sequence[str] = (), predictors: Sequence[str] = ()
) -> "GrowthData":
    """Read the file that the parsed options describe. `groups` and `predictors` are covariates too."""
    # Imported here so that --help does not wait for pandas.
    from bayes_pblsgm.data.read import read_data

    file, id = args.file, args.id
    if file is None:
        if len(id or ()) < 2:
            raise InputError("Name the data file, before the flags: pblsgm fit scores.csv --outcomes R ...")
        *id, file = id
    declared = (word.partition("=") for word in args.categorical or ())
    orders = (word.partition("=") for word in args.ordinal or ())
    columns = _by_name("--wave-columns", args.wave_columns, "score=pre,post,fu").items()
    return read_data(
        file,
        args.outcomes,
        args.time,
        id,
        time_origin=args.time_origin,
        time_range=args.time_range,
        wave_times=_wave_times(args.wave_times),
        wave_columns={name: text if "*" in text and "," not in text else text.split(",") for name, text in columns},
        stacked=args.stacked,
        covariates=[
            *(args.covariates or ()),
            *(x for x in dict.fromkeys([*groups, *predictors]) if x not in (args.covariates or ())),
        ],
        time_varying=args.time_varying or (),
        split=args.split or (),
        weights=args.weights,
        cluster=args.cluster,
        imputation=args.imputation,
        distal=args.distal or (),
        event=args.event,
        entry=args.entry,
        categorical=dict.fromkeys(groups) | {name: reference or None for name, _, reference in declared},
        ordinal={name: text.split(",") if text else None for name, _, text in orders},
        missing=args.missing or (),
        floor=_limits("--floor", args.floor),
        ceiling=_limits("--ceiling", args.ceiling),
        keep=_conditions("--keep", args.keep),
        drop=_conditions("--drop", args.drop),
        drop_missing_times=args.drop_missing_times,
        drop_missing_covariates=args.drop_missing_covariates,
        time_since=args.time_since,
        time_unit=args.time_unit,
        date_format=args.date_format,
        table=args.table,
        column_names=args.column_names or (),
        encoding=args.encoding,
        decimal=args.decimal,
        labels=_by_name("--labels", args.labels, '"T=Age in months"'),
    )


def _wave_time(word: str) -> float | tuple[str, float]:
    name, named, number = word.rpartition("=")
    try:
        return (name, float(number)) if named else float(number)
    except ValueError:
        raise argparse.ArgumentTypeError(f"the time in {word!r} is not a number") from None


def _limit(word: str) -> float | str | tuple[str, float | str]:
    name, named, text = word.rpartition("=")
    try:
        limit: float | str = float(text)
    except ValueError:
        limit = text
    return (name, limit) if named else limit


def _conditions(flag: str, words: list[str] | None) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for word in words or ():
        name, named, text = word.partition("=")
        if not (name and named):
            raise InputError(f"Cannot read {flag} {word!r}. Write it like MDV=0, in quotes if it has spaces.")
        found.setdefault(name, []).append(text)
    return found


def _wave_times(times: list[Any] | None) -> list[float] | dict[str, float] | None:
    labelled = [time for time in times or () if isinstance(time, tuple)]
    if labelled and len(dict(labelled)) < len(times or ()):
        raise InputError("--wave-times takes either times alone, or LABEL=TIME once for each label.")
    return dict(labelled) or times


def _limits(flag: str, limits: list[Any] | None) -> float | str | dict[str, float | str] | None:
    # Advice repeats the limits that are already declared, so the same one may be there twice.
    distinct = list(dict.fromkeys(limits or ()))
    named: dict[str, float | str] = dict(limit for limit in distinct if isinstance(limit, tuple))
    if len(distinct) > max(len(named), 1):
        raise InputError(f"{flag} takes either one number for all outcomes, or NAME=VALUE once for each that has one.")
    return named or (distinct[0] if distinct else None)


def _by_name(flag: str, words: list[str] | None, example: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for word in words or ():
        name, _, text = word.partition("=")
        if not name or not text:
            raise InputError(f"Cannot read {flag} {word!r}. Write it like {example}, in quotes if it has spaces.")
        if found.setdefault(name, text) != text:
            raise InputError(f"{flag} has {name!r} twice. Give each name once.")
    return found
