import numpy as np
import pandas as pd
import pytest

import bayes_pblsgm as pb
from bayes_pblsgm.example.make import make_example
from tests import worlds


def test_people_come_from_the_population_and_follow_their_own_knots():
    mean, psi, theta = worlds.population(["random_knot"] * 2, knot_sd=1.5)
    table = pb.simulate(mean, psi, theta, [60, 63, 66, 69], n_people=20000, jitter=1, time_origin=60, random_seed=0)
    factors = table.groupby("id").first().filter(like="true.")
    sd = np.sqrt(np.diag(psi))
    np.testing.assert_allclose((factors.mean() - [*mean["A"], *mean["B"]]) / sd, 0, atol=0.03)
    np.testing.assert_allclose((factors.cov() - psi) / np.outer(sd, sd), 0, atol=0.04)
    residuals = []
    for name in "AB":
        intercept, before, after, knot = table.filter(like=f"true.{name}").to_numpy().T
        t = table["time"] - 60
        residuals.append(
            table[name] - np.where(t < knot, intercept + before * t, intercept + before * knot + after * (t - knot))
        )
    np.testing.assert_allclose(np.cov(residuals), theta, atol=0.02)


def test_the_bundled_example_is_what_its_recipe_makes():
    pd.testing.assert_frame_equal(pd.read_csv(pb.example_path()), make_example(), atol=0.011)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_people": None}, "n_people"),
        ({"jitter": -1}, "jitter"),
        ({"covariates": pd.DataFrame({"x": [1]})}, "each of the 5"),
    ],
)
def test_bad_designs_are_errors(options, message):
    with pytest.raises(pb.InputError, match=message):
        pb.simulate(*worlds.population(["random_knot"]), [0, 1], **{"n_people": 5} | options)
