"""Public data sets are read whole, and raise no false doubt."""

import numpy as np
import pandas as pd
import pytest

from bayes_pblsgm.data.read import read_data
from bayes_pblsgm.errors import FitWarning
from tests.data.advice import follow, run
from tests.worlds import SHARED, needs_shared

pytestmark = needs_shared
FOLDER = SHARED / "data"


@pytest.mark.parametrize(
    ("name", "outcomes", "time", "people", "values"),
    [
        ("ecls_k", ["R", "M", "S"], "T", 500, 13_000),
        ("ecls_k_gaps", ["R", "M"], "T", 500, 6_859),
        ("liu_simulated", ["Y", "Z"], "T", 500, 10_000),
        ("paquid", ["IST", "BVRT"], "age", 500, 4_002),
    ],
)
def test_public_data(name, outcomes, time, people, values):
    data = read_data(FOLDER / f"{name}.csv", outcomes, time, "id")
    cells = pd.read_csv(FOLDER / f"{name}.csv").filter(regex=rf"^({'|'.join(outcomes)})\d*$")
    assert (data.n_people, data.n_observations) == (people, values)
    assert np.nansum(data.values) == pytest.approx(cells.sum().sum(), rel=1e-12)


def test_berkeley_from_8_to_21():
    data = read_data(FOLDER / "berkeley.csv", ["height", "weight"], "age", "id", time_range=(8, 21))
    cells = pd.read_csv(FOLDER / "berkeley.csv").query("8 <= age <= 21")[["height", "weight"]]
    assert data.observed.sum(axis=(0, 1)).tolist() == cells.count().tolist()


def test_the_ceiling_of_the_mmse():
    path, flags = FOLDER / "paquid.csv", "--outcomes MMSE BVRT IST --time age --id ID"
    (doubt,) = run(path, flags).warnings
    assert "'MMSE' has 231 values (10.4%) at its highest, 30, which may be a ceiling" in doubt
    assert follow(doubt, path, flags).censored.sum(axis=(0, 1)).tolist() == [231, 0, 0]


def test_smocc_has_two_copied_rows():
    with pytest.warns(FitWarning, match="2 duplicate rows"):
        assert read_data(FOLDER / "smocc.csv", "hgt", "age", "id").n_observations == 1904


@pytest.mark.parametrize(
    ("name", "outcomes", "flags"),
    [
        ("ecls_k", "R M S", "--time T --id ID --covariates SEX INCOME EDU Attention_focus"),
        ("ecls_k_gaps", "R M S", "--time T --id ID --covariates SEX INCOME EDU Attention_focus"),
        ("liu_simulated", "Y Z", "--time T --id id --covariates gammaY gammaZ"),
        ("paquid", "BVRT IST", "--time age --id ID --covariates CEP male"),
        ("berkeley", "height weight", "--time age --id id --covariates sex"),
        ("smocc", "hgt", "--time age --id id --covariates sex"),
        ("paquid_full", "BVRT IST", "--time age --id ID --covariates CEP male"),
        ("pbc", "log_bilirubin prothrombin", "--time year --id id"),
        ("bodyfat", "pbf", "--time time --id id --covariates agem"),
        ("wages", "lnw uerate", "--time exper --id id --covariates black hispanic hgc_9"),
        ("schools", "math", "--time year --id childid --covariates female black size lowinc mobility"),
        ("terminal_decline", "cognition", "--time time --id ID --covariates ageDeath90"),
    ],
)
def test_no_false_doubt(name, outcomes, flags):
    for chosen in {outcomes, *outcomes.split()}:
        doubts = run(FOLDER / f"{name}.csv", f"--outcomes {chosen} {flags}").warnings
        assert [doubt[:22] for doubt in doubts] == (["Found 2 duplicate rows"] if name == "smocc" else [])
