"""The command-line flags reach `read_data`."""

import argparse
import inspect
import subprocess
import sys

import numpy as np
import pytest

from bayes_pblsgm.cli.data_options import add_data_options, data_from_options
from bayes_pblsgm.data import read
from bayes_pblsgm.errors import InputError


@pytest.fixture
def parser():
    parser = argparse.ArgumentParser()
    add_data_options(parser)
    return parser


def test_negative_codes_and_a_reference_level(parser, study, write):
    path = write(study.wide.assign(SEX=np.arange(12) % 2 + 1).fillna({"R4": -9}).fillna(-8).to_csv())
    flags = """--outcomes R M --time T --id ID --missing -9 -8 --time-origin -2
        --covariates SEX --categorical SEX=2"""
    data = data_from_options(parser.parse_args([str(path), *flags.split()]))
    study.times += 2
    study.assert_read(data)
    assert data.terms == ("SEX=1",)


def test_every_argument_has_a_flag_that_reaches_it(parser, monkeypatch):
    signature = inspect.signature(read.read_data)
    monkeypatch.setattr(read, "read_data", lambda *args, **options: signature.bind(*args, **options).arguments)
    flags = """f.csv --outcomes R --outcomes M --time T U --id ID --time-origin 6 --time-range -1 2.5
        --wave-times -1 0 --stacked test score --covariates a b --categorical a b=x --missing -9 refused
        --drop-missing-times --drop-missing-covariates --time-since born --time-unit years
        --date-format %d --table one --column-names c d --encoding cp1252 --decimal ,
        --wave-columns R=x*r M=,m2 --labels R=a=b --floor -1 --ceiling R=9 M=top
        --time-varying u v --split u --weights w --cluster school --keep a=0 a=x,y --drop b=
        --distal s --event end died --entry start --ordinal R"""
    args = parser.parse_args(flags.split())
    expected = vars(args) | {"categorical": {"a": None, "b": "x"}, "outcomes": ["R", "M"]}
    expected |= {"wave_columns": {"R": "x*r", "M": ["", "m2"]}, "labels": {"R": "a=b"}}
    expected |= {"floor": -1, "ceiling": {"R": 9, "M": "top"}, "keep": {"a": ["0", "x,y"]}, "drop": {"b": [""]}}
    expected["ordinal"], expected["source"] = {"R": None}, expected.pop("file")
    assert data_from_options(args) == expected
    assert set(expected) == set(signature.parameters)


def test_help(parser):
    assert "%d/%m/%Y" in parser.format_help()
    code = "import sys, bayes_pblsgm.cli.data_options; print('pandas' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_the_file_can_follow_the_id(parser, study, write):
    flags = ["--outcomes", "R", "M", "--time", "T", "--id", "ID"]
    study.assert_read(data_from_options(parser.parse_args([*flags, str(write(study.long.to_csv()))])))
    with pytest.raises(InputError, match="Name the data file"):
        data_from_options(parser.parse_args(flags))


@pytest.mark.parametrize("times", ["0 a=1", "a=0 a=1"])
def test_wave_times_are_all_plain_or_all_labelled(parser, times):
    with pytest.raises(InputError, match="LABEL=TIME once for each"):
        data_from_options(parser.parse_args(f"f.csv --outcomes R --wave-times {times}".split()))
