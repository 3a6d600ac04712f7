"""Once the command has a fit, neither an error nor a signal loses it, or the files that can still be written."""

import errno
import io
import json
import os
import signal
import sys
from dataclasses import replace
from pathlib import Path

import pytest

import bayes_pblsgm as pb
from bayes_pblsgm.cli import finishing, main
from bayes_pblsgm.results.refits import refitting, verdicts
from tests import internals

FIXTURES = Path(__file__).parent / "fixtures"
TABLES = {"estimates.csv", "selection.csv", "robustness.csv"}
FILES = {"fit.nc", "fit.json", "report.html", *TABLES}
NAMED = ["--curves", "random_knot"]
posix = pytest.mark.skipif(os.name == "nt", reason="needs SIGHUP, and a SIGTERM that can be caught")


@pytest.fixture(scope="module")
def loaded():
    return pb.load(FIXTURES / "format2_nuts.nc")


@pytest.fixture
def fit(loaded):
    few_groups = loaded.idata.drop_nodes(["posterior", "log_likelihood", "log_prior"])  # They are slow to write.
    return internals.fit_of(replace(loaded._record, refits=None), few_groups)


@pytest.fixture
def command(fit, tmp_path, monkeypatch):
    """Runs with a saved fit in place of sampling, no refits and an empty report. Gives the status and the files."""
    monkeypatch.setattr(pb.GrowthModel, "_fit", lambda *_: fit)
    monkeypatch.setattr(refitting.Chain, "run", lambda chain: ())
    monkeypatch.setattr(pb.Fit, "report", lambda fit, path: path.touch())

    def run():
        try:
            status = main(
                ["fit", str(pb.example_path()), "--outcomes", "R", "--time", "T", *NAMED, "--out", str(tmp_path)]
            )
        except KeyboardInterrupt:
            status = None
        return status, {path.name for path in tmp_path.iterdir()}

    return run


@pytest.fixture
def send():
    """Makes a step that signals this process. A signal left at its default fails the test, and does not end pytest."""
    defaults = {
        signal.SIGINT: signal.default_int_handler,
        signal.SIGTERM: signal.SIG_DFL,
        signal.SIGHUP: signal.SIG_DFL,
    }
    before = {number: signal.signal(number, handler) for number, handler in defaults.items()}

    def sender(name, then=lambda *_: ()):
        def step(*arguments):
            if signal.getsignal(signal.Signals[name]) is signal.SIG_DFL:
                pytest.fail(f"{name} would end the process.")
            signal.raise_signal(signal.Signals[name])
            return then(*arguments)

        return step

    yield sender
    for number, handler in before.items():
        signal.signal(number, handler)


def fail(*_):
    raise KeyError("a fault")


def said(folder):
    return " ".join(json.loads((folder / "fit.json").read_text())["warnings"])


@pytest.mark.parametrize(
    ("owner", "step", "missing"),
    [
        (refitting, "refit", {"robustness.csv"}),
        (verdicts, "labelled_robustness", {"robustness.csv"}),
        (finishing, "write_csv", TABLES),
        (finishing, "_describe", set()),
        (pb.Fit, "report", {"report.html"}),
    ],
)
def test_a_failed_step_costs_only_its_own_files(command, tmp_path, monkeypatch, capsys, owner, step, missing):
    monkeypatch.setattr(owner, step, fail)
    assert command() == (0, FILES - missing)
    assert "a fault" in said(tmp_path) and "a fault" in capsys.readouterr().err


def test_findings_that_cannot_be_printed_cost_nothing(command, monkeypatch, capsys):
    monkeypatch.setattr(pb.Fit, "__str__", fail)
    assert command() == (0, FILES)
    printed = capsys.readouterr()
    assert "factor_mean[A.knot]" in printed.out and "Wrote" in printed.out and "a fault" in printed.err


def test_a_fit_that_cannot_be_saved_keeps_its_tables_and_replaces_nothing(command, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(pb.Fit, "save", fail)
    status, (kept,) = command()
    assert status == 2 and {path.name for path in (tmp_path / kept).iterdir()} == {"report.html", *TABLES}
    assert kept in capsys.readouterr().err


def test_a_closed_terminal_costs_no_file(command, monkeypatch):
    class Closed(io.StringIO):
        def write(self, text):
            raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(pb.Fit, "report", fail)  # Which prints a warning while the files are being written.
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", Closed())
        patch.setattr(sys, "stderr", Closed())
        assert command() == (2, FILES - {"report.html"})


@posix
@pytest.mark.parametrize(("name", "status"), [("SIGTERM", 143), ("SIGHUP", 129), ("SIGINT", 0)])
def test_a_signal_during_the_refits_keeps_the_fit(command, fit, send, tmp_path, monkeypatch, name, status):
    monkeypatch.setattr(refitting.Chain, "run", send(name))
    assert command() == (status, FILES - {"report.html"} if status else FILES)
    assert pb.load(tmp_path / "fit.nc").summary().equals(fit.summary())


@posix
@pytest.mark.parametrize(("name", "status"), [("SIGTERM", 143), ("SIGINT", 130)])
@pytest.mark.parametrize("step", ["save", "report"])
def test_a_signal_while_writing_costs_only_the_report(command, send, tmp_path, monkeypatch, step, name, status):
    monkeypatch.setattr(pb.Fit, step, send(name, getattr(pb.Fit, step)))
    assert command() == (status, FILES - {"report.html"})
    assert "report.html could not be made: interrupted" in said(tmp_path)


@posix
@pytest.mark.parametrize(("name", "status"), [("SIGTERM", 143), ("SIGINT", 130)])
def test_a_signal_waits_until_every_file_is_in_place(command, send, tmp_path, monkeypatch, name, status):
    replace, signalled = os.replace, send(name, os.replace)

    def move(source, target):
        (signalled if Path(target) == tmp_path / "fit.nc" else replace)(source, target)

    monkeypatch.setattr(os, "replace", move)
    assert command() == (status, FILES)


@posix
def test_sigterm_stops_the_refits_of_every_group(command, send, monkeypatch):
    groups, started = pb.load(FIXTURES / "format2_groups.nc"), []
    monkeypatch.setattr(pb.GrowthModel, "_fit", lambda *_: groups)
    step = send("SIGTERM")
    monkeypatch.setattr(refitting.Chain, "run", lambda x: started.append(x) or step())
    status, files = command()
    assert status == 143 and "fit.nc" in files and len(started) == 1


@posix
def test_sigterm_during_sampling_leaves_nothing_and_nohup_is_respected(command, fit, send, monkeypatch):
    monkeypatch.setattr(pb.GrowthModel, "_fit", send("SIGTERM"))
    assert command() == (143, set()) and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    monkeypatch.setattr(pb.GrowthModel, "_fit", send("SIGHUP", lambda *_: fit))
    assert command() == (0, FILES)
