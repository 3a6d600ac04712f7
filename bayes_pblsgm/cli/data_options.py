"""The command-line options that describe a data file: a flag for each argument of `read_data`."""

import argparse
from functools import partial
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bayes_pblsgm.data.panel import GrowthData


def add_data_options(parser: argparse.ArgumentParser) -> None:
    """Add the positional FILE and the flags that `data_from_options` reads."""
    parser.add_argument("file", metavar="FILE", help="a text table, or an Excel, Parquet, SPSS, Stata, SAS or R file")

    one = parser.add_argument_group("data").add_argument
    # With "extend", a flag that is given twice adds to its list, where argparse would forget the first.
    many = partial(one, nargs="+", action="extend", metavar="NAME")
    many("--outcomes", required=True, help="columns of long data, or prefixes of wide data (R for R1, R2, ...)")
    many("--time", help="the time column or prefix: one for all outcomes, or one for each")
    one("--id", metavar="NAME", help="the column that identifies people (optional for wide data)")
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
        type=float,
        metavar="TIME",
        help="each wave's time, for wide data without time columns",
    )
    one(
        "--stacked",
        nargs=2,
        metavar=("NAMES", "VALUES"),
        help="for one row per outcome: the columns of outcome names and of values",
    )
    many("--covariates", help="person-level columns that shift the growth factors")
    many(
        "--categorical",
        metavar="NAME[=REFERENCE]",
        help="covariates that are groups, and their reference levels",
    )
    many("--missing", metavar="CODE", help="codes that mean missing, such as -9 -8")
    one("--drop-missing-times", action="store_true", help="leave out values that have no time")
    one("--drop-missing-covariates", action="store_true", help="leave out people who lack a covariate")

    one = parser.add_argument_group("dates as times").add_argument
    one("--time-since", metavar="NAME", help="the column of dates to count from, or a date as YYYY-MM-DD")
    one("--time-unit", choices=["days", "weeks", "months", "years"], help="the unit to count in")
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
    one("--encoding", metavar="NAME", help="the code page of a file that is not Unicode, such as cp1252")
    one("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: a point or a comma")


def data_from_options(args: argparse.Namespace) -> "GrowthData":
    """Read the file that the parsed options describe."""
    # Imported here so that --help does not wait for pandas.
    from bayes_pblsgm.data.read import read_data

    declared = (word.partition("=") for word in args.categorical or ())
    return read_data(
        args.file,
        args.outcomes,
        args.time,
        args.id,
        time_origin=args.time_origin,
        time_range=args.time_range,
        wave_times=args.wave_times,
        stacked=args.stacked,
        covariates=args.covariates or (),
        categorical={name: reference or None for name, _, reference in declared},
        missing=args.missing or (),
        drop_missing_times=args.drop_missing_times,
        drop_missing_covariates=args.drop_missing_covariates,
        time_since=args.time_since,
        time_unit=args.time_unit,
        date_format=args.date_format,
        table=args.table,
        column_names=args.column_names or (),
        encoding=args.encoding,
        decimal=args.decimal,
    )
