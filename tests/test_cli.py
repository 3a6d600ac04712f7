import csv
import json
import os
import subprocess
import sys

import pandas as pd
import pytest

import bayes_pblsgm as pb
from bayes_pblsgm.cli import main
from bayes_pblsgm.cli.fitting import parse_prior
from tests import worlds

COMMAND = [sys.executable, "-m", "bayes_pblsgm"]
QUICK = ["--method", "ml", "--curves", "linear", "--no-report"]


@pytest.fixture
def arguments(full_frame, tmp_path):
    full_frame.query("id <= 100").to_csv(tmp_path / "data.csv", index=False)
    return [
        str(tmp_path / "data.csv"),
        "--outcomes",
        "A",
        "B",
        "--time",
        "time",
        "--id",
        "id",
        "--out",
        str(tmp_path / "out"),
    ]


@pytest.mark.slow
def test_the_demo_writes_everything(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "pblsgm-demo").mkdir()
    assert main(["demo"]) == 0
    folder = tmp_path / "pblsgm-demo-2"
    files = ["estimates.csv", "fit.json", "fit.nc", "report.html", "robustness.csv", "selection.csv"]
    assert sorted(path.name for path in folder.iterdir()) == files
    facts = json.loads((folder / "fit.json").read_text())
    expected = {"method": "nuts", "n_people": 1000, "n_observations": 18000, "converged": True}
    assert facts.items() >= (expected | {"divergences": 0, "seed": 1}).items() and "pymc" in facts["versions"]
    table = pd.read_csv(folder / "estimates.csv", index_col="parameter")
    pd.testing.assert_frame_equal(table, pb.load(folder / "fit.nc").summary(), check_exact=True)
    assert table.at["factor_mean[R.knot]", "estimate"] == pytest.approx(34.6, abs=1)
    assert facts["curves"] == {"R": "exact_knot", "M": "exact_knot"} and not facts["warnings"]
    out, err = capsys.readouterr()
    assert out.count("Growth model by") == 1 and "Synthetic" in out and "Warning" not in out
    rows = [line.split() for line in out.partition("Beside the truth")[2].splitlines() if ": SD of knots" in line]
    for _, _, _, _, truth, published, ours, *_ in rows:
        assert truth == "8.00" and float(published) < 6 and float(ours) == pytest.approx(8, abs=1)
    assert len(rows) == 2 and "Sampling: " in err and " left" in err


@pytest.mark.parametrize("method", ["map", "ml"])
def test_quick_fits_and_their_options(arguments, tmp_path, method):
    options = ["--curves", "fixed_knot", "linear", "--prior", "A.knot=Normal(4, 1, upper=6)", "--time-origin", "-1"]
    assert main(["fit", *arguments, "--method", method, "--no-report", *options]) == 0
    facts, fit = json.loads((tmp_path / "out/fit.json").read_text()), pb.load(tmp_path / "out/fit.nc")
    assert (facts["minus2ll"], facts["aic"], facts["bic"]) == (fit.minus2ll, fit.aic, fit.bic)
    assert fit.curves == {"A": "fixed_knot", "B": "linear"} and fit.priors["factor_mean[A.knot]"].upper == 6
    assert not (tmp_path / "out/report.html").exists()


def test_the_output_leads_with_the_answers_and_the_warnings(arguments, capsys):
    assert main(["fit", *arguments, "--method", "ml", "--no-report", "--prior", "A.knot=Uniform(5, 6)"]) == 0
    first, rest = capsys.readouterr().out.split("All parameters")
    assert first.startswith("Growth model by") and "factor_corr[A.knot, B.knot]" in rest
    assert "A: mean knot" in first and "presses against its bound" in " ".join(first.split())


def test_a_failure_after_the_fit_keeps_it(arguments, tmp_path, monkeypatch, capsys):
    def fail(table, path):
        raise OSError("disk full")

    monkeypatch.setattr("bayes_pblsgm.cli.finishing.write_csv", fail)
    assert main(["fit", *arguments, *QUICK]) == 2
    (kept,) = (tmp_path / "out").glob("new-*/fit.nc")
    printed = capsys.readouterr()
    assert str(pb.load(kept)) in printed.out and str(kept.parent) in printed.err


def test_a_disk_that_cannot_take_the_fit_itself_does_not_lose_it(arguments, tmp_path, monkeypatch, capsys):
    def save(fit, path, whole=pb.Fit.save):
        if tmp_path / "out" in path.parents:
            raise OSError("disk full")
        whole(fit, path)

    monkeypatch.setattr(pb.Fit, "save", save)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert main(["fit", *arguments, *QUICK]) == 2
    (kept,) = tmp_path.glob("pblsgm-*/fit.nc")
    assert pb.load(kept).converged and str(kept) in capsys.readouterr().err


def test_help_lists_every_curve(capsys):
    with pytest.raises(SystemExit):
        main(["fit", "--help"])
    assert "negative_exponential" in capsys.readouterr().out


def test_a_prior_whose_name_has_an_equals_sign():
    assert parse_prior("effect[A.knot, sex=f] = Normal(-1, 2e-1)") == ("effect[A.knot, sex=f]", pb.Normal(-1, 0.2))


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["--outcomes", "C"], "'C'"),
        (["--curves", "cubic"], "Unknown curve"),
        (["--draws", "0"], "draws"),
        (["--prior", "A.knot=Cauchy(1)"], "Cannot read the prior"),
        (["--prior", "A.nod=Uniform(1, 2)"], "no prior named"),
        (["--effects", "x"], "Cannot read --effects"),
    ],
)
def test_bad_input_exits_with_2(arguments, capsys, extra, message):
    assert main(["fit", *arguments, *extra]) == 2
    assert message in capsys.readouterr().err


def test_the_folder_is_checked_before_fitting(arguments, tmp_path, capsys, monkeypatch):
    assert main(["fit", *arguments, *QUICK]) == 0
    first = (tmp_path / "out/fit.json").read_text()
    (tmp_path / "out/report.html").write_text("of an earlier fit")
    with monkeypatch.context() as patch:
        patch.delattr(pb.GrowthModel, "sample")
        assert main(["fit", *arguments]) == 2 and "--overwrite" in capsys.readouterr().err
        assert main(["fit", *arguments, "--out", str(tmp_path / "data.csv/out")]) == 2
        assert "Cannot write into" in capsys.readouterr().err
    assert (tmp_path / "out/fit.json").read_text() == first
    assert main(["fit", *arguments, *QUICK, "--curves", "quadratic", "--overwrite"]) == 0
    assert "quadratic" in (tmp_path / "out/fit.json").read_text() and not (tmp_path / "out/report.html").exists()


def test_compare_fits_the_pool_and_keeps_names_as_text(full_frame, tmp_path, capsys):
    full_frame.rename(columns={"A": "=1+1"}).to_csv(tmp_path / "data.csv", index=False)
    options = ["--outcomes", "=1+1", "B", "--time", "time", "--id", "id", "--out", str(tmp_path)]
    assert main(["compare", str(tmp_path / "data.csv"), *options]) == 0
    with (tmp_path / "comparison.csv").open() as file:
        assert not [cell for row in csv.reader(file) for cell in row if cell.startswith("=")]
    table = pd.read_csv(tmp_path / "comparison.csv", index_col=[0, 1])
    assert table["n_parameters"].tolist() == [6, 10, 11, 11, 15] * 2 + [17, 30, 32, 32, 39, 39, 47]
    assert table.loc["'=1+1 + B", "aic"].idxmin() == "full"
    assert "mixed (B fixed)" in capsys.readouterr().out


def test_compare_by_loo(arguments, tmp_path):
    one_outcome = [word for word in arguments if word != "B"]
    assert main(["compare", *one_outcome, "--method", "nuts", "--draws", "150", "--chains", "2", "--seed", "1"]) == 0
    ranking = pd.read_csv(tmp_path / "out/comparison.csv")["model"]
    assert ranking.iloc[0].endswith("knot") and ranking.iloc[-1] == "linear"


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="Windows cannot send Ctrl-C to one process")
def test_ctrl_c_leaves_no_result(arguments, tmp_path, full_fits):
    script = """
import os, signal, sys
from bayes_pblsgm.cli import main
from bayes_pblsgm.inference.mcmc.nuts import Chain
signal.signal(signal.SIGINT, signal.default_int_handler)
keep, calls = Chain._keep, iter(range(10**9))
def keep_then_interrupt(self, u):
    if next(calls) == 1000:
        os.kill(os.getpid(), signal.SIGINT)
    return keep(self, u)
Chain._keep = keep_then_interrupt
sys.exit(main(sys.argv[1:]))
"""
    command = [sys.executable, "-c", script, "fit", *arguments, "--draws", "1000000"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert result.returncode == 130 and "Interrupted" in result.stderr and "Traceback" not in result.stderr
    assert not list((tmp_path / "out").iterdir())


@pytest.mark.slow
def test_two_first_runs_share_one_cache(arguments, tmp_path):
    environment = os.environ | {"PBLSGM_CACHE_DIR": str(tmp_path / "cache")}

    def start(name):
        command = [*COMMAND, "fit", *arguments, *QUICK, "--out", str(tmp_path / name)]
        return subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)

    assert all("Compiling" in process.communicate()[1] for process in [start("a"), start("b")])
    assert start("c").communicate()[1] == ""
    assert len({(tmp_path / name / "estimates.csv").read_text() for name in "abc"}) == 1


def test_help_and_import_load_nothing_heavy():
    script = "import sys, bayes_pblsgm.cli; print({'numpy', 'pandas', 'numba', 'pymc'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
    assert "compare" in subprocess.check_output([*COMMAND, "--help"], text=True)


@pytest.mark.slow
@worlds.needs_shared
@pytest.mark.parametrize(
    "options",
    [
        "paquid.csv --outcomes IST BVRT --time age --id ID --time-origin 65",
        "berkeley.csv --outcomes height weight --time age --id id --time-range 8 21",
        "smocc.csv --outcomes hgt --time age --id id",
    ],
)
def test_public_data_sets_fit_or_say_why_not(options, tmp_path):
    file, *rest = options.split()
    assert (
        main(
            ["fit", str(worlds.SHARED / "data" / file), *rest, "--method", "map", "--no-report", "--out", str(tmp_path)]
        )
        == 0
    )
    facts = json.loads((tmp_path / "fit.json").read_text())
    assert facts["converged"] or facts["warnings"]
