"""ML must find the top of a likelihood that jumps wherever a mean knot crosses a visit."""

import numpy as np
import pytest

import bayes_pblsgm as pb
from tests import worlds


def ecls(name, outcomes):
    return worlds.named(pb.read_data(worlds.SHARED / "data" / name, list(outcomes), "T", "ID", time_origin=60))


@pytest.mark.slow
@worlds.needs_shared
def test_three_knots_with_gaps():
    fit = worlds.quick(ecls("ecls_k_gaps.csv", "RMS"))
    knots = fit.summary().loc[[f"factor_mean[{name}.knot]" for name in "RMS"], "estimate"]
    assert fit.minus2ll < 67067.8
    np.testing.assert_allclose(knots, [32.58, 41.13, 39.22], atol=0.02)
    # The search from the rival mode ends here too, which must not make that mode the fit's own.
    assert fit._record.rivals[0].knots[2] == pytest.approx(44.2, abs=0.5)


@worlds.needs_shared
@pytest.mark.parametrize(("outcomes", "best"), [("S", 25621.80), ("M", 31346.92), ("RM", 62806.84)])
def test_the_best_known_points_of_ecls_k(outcomes, best):
    assert worlds.quick(ecls("ecls_k.csv", outcomes)).minus2ll < best + 0.05


@pytest.mark.parametrize("seed", range(4))
def test_no_place_beside_a_visit_beats_the_estimate(seed):
    """Whole months, so that every place near the knot can be tried with a fit of its own."""
    (condition,) = pb.study.conditions("ecls-n500-sd8")
    table = condition.simulate(seed).round({"time": 0})
    data = pb.read_data(table, ["R"], "time", "id", time_origin=60)
    fit = worlds.quick(worlds.named(data))
    near = round(fit.summary().at["factor_mean[R.knot]", "estimate"])
    for month in range(near - 3, near + 3):
        between = worlds.named(data, priors={"R.knot": pb.Uniform(month + 1e-3, month + 1 - 1e-3)})
        assert fit.minus2ll < worlds.quick(between).minus2ll + 0.05
