"""Against OpenMx 2.21.1, on the public data and on synthetic data of our own."""

import json
from pathlib import Path

import numpy as np
import pytest

import bayes_pblsgm as pb
from tests import worlds

FIXTURES = Path(__file__).parents[1] / "fixtures"
OWN = json.loads((FIXTURES / "openmx_example.json").read_text())
PUBLIC = [
    *("ecls_gaps_rm_fixed", "ecls_ms_mixed", "ecls_r_random", "ecls_rm_fixed", "ecls_rm_jenss_bayley"),
    *("ecls_rm_linear", "ecls_rm_quadratic", "ecls_rm_random", "liu_fixed", "liu_random"),
]
CASES = [*OWN, *(pytest.param(name, marks=worlds.needs_shared) for name in PUBLIC)]


def open_case(name):
    if name in OWN:
        case, answer, path = OWN[name], OWN[name], FIXTURES / "openmx_example.csv"
    else:
        folder = worlds.SHARED / "reference"
        case, answer = (json.loads((folder / f"{name}.{part}.json").read_text()) for part in ("case", "openmx"))
        path = folder / case["data"]
    data = pb.read_data(path, list(case["outcomes"]), case["time"], time_origin=case["time_origin"])
    return worlds.named(data, case["outcomes"]), answer


def listed(values):
    """OpenMx's means and covariances in the order of a summary's rows."""
    triangles = (np.atleast_2d(values[name]) for name in ("factor_cov", "residual_cov"))
    return np.concatenate([*values["mean"].values(), *(x[np.triu_indices(len(x))] for x in triangles)])


@pytest.mark.parametrize("name", CASES)
def test_log_likelihood(name):
    model, answer = open_case(name)
    assert -2 * model.log_likelihood(**answer["estimate"]).sum() == pytest.approx(answer["minus2ll"], abs=1e-4)
    assert model.n_parameters == answer["n_parameters"]


@pytest.mark.parametrize("name", CASES)
def test_maximum_likelihood(name):
    model, answer = open_case(name)
    fit = worlds.quick(model)
    assert fit.converged
    if answer["confirmed_optimum"]:
        assert fit.minus2ll == pytest.approx(answer["minus2ll"], abs=0.01)
    assert fit.minus2ll < answer["minus2ll"] + 1
    table = fit.summary()
    if name in ("liu_random", "liu_fixed", "ecls_rm_linear", "example_linear"):
        ours = table[table.index.str.startswith(("factor_mean", "factor_cov", "residual_cov"))]
        np.testing.assert_allclose(ours["sd"], listed(answer["se"]), rtol=0.03)
    if name == "ecls_rm_random":
        assert table.loc[["factor_mean[R.knot]", "factor_mean[M.knot]"], "sd"].between(0.3, 0.4).all()


@pytest.mark.slow
@worlds.needs_shared
def test_posterior_on_the_articles_simulated_data():
    model, answer = open_case("liu_random")
    fit = worlds.sample(model)
    means = fit.summary()["estimate"].to_numpy()[:8]
    assert (np.abs(means - listed(answer["estimate"])[:8]) < listed(answer["se"])[:8] / 4).all()

    knots = fit.people().query("factor == 'knot'")
    truth = np.genfromtxt(worlds.SHARED / "data" / "liu_simulated.csv", delimiter=",", skip_header=1)[:, -2:]
    for (_, own), true in zip(knots.groupby("outcome"), truth.T, strict=True):
        assert 0.92 <= ((own["lower"] < true) & (true < own["upper"])).mean() <= 0.98
