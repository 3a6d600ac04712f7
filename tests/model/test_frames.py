import numpy as np
import pytest
from hypothesis import given

from bayes_pblsgm.model.frames import to_original, to_reparameterised
from tests import dense, internals, worlds
from tests.kernel.test_kernel import GAUSSIAN, curve_lists, prepare, ranks, seeds


@given(curve_lists([*GAUSSIAN, "exact_knot"]), seeds, ranks)
def test_the_transformations_invert_each_other(curves, seed, rank):
    data, (mean, psi, theta, effect) = worlds.ragged(curves, seed, rank=rank, covariates=True)
    back = to_original(*prepare(data, curves, (mean, psi, theta, effect)))
    expected = {"factor_mean": np.concatenate(list(mean.values())), "factor_cov": psi, "residual_cov": theta}
    for name, value in (expected | {"effect": effect}).items():
        np.testing.assert_allclose(back[name], value, rtol=1e-8, atol=1e-9)


@pytest.fixture(scope="module")
def draws():
    model = worlds.named(worlds.read(worlds.frame(["random_knot"] * 2, 20), time_origin=-3))
    parameters = internals.draw_prior(model, 5)
    return model, to_reparameterised(model.priors.spec, parameters), to_original(model.priors.spec, parameters)


def test_the_articles_cell_by_cell_formulas(draws):
    _, primed, original = draws
    for i in range(5):
        m, mean = primed["reparam_mean"][i].reshape(2, 4), original["factor_mean"][i].reshape(2, 4)
        for (level, slope, half, knot), found in zip(m, mean, strict=True):
            np.testing.assert_allclose(found, [level - knot * slope + knot * half, slope - half, slope + half, knot])
        for u, v in [(0, 0), (0, 1), (1, 1)]:  # The formulas within an outcome are those between, with y = z.
            block = np.s_[4 * u : 4 * u + 4, 4 * v : 4 * v + 4]
            p, y, z = primed["reparam_cov"][i][block], m[u, 3], m[v, 3]
            first = p[1, 1] + p[2, 2] - p[1, 2] - p[2, 1]
            expected = [
                [
                    first * y * z + (p[2, 0] - p[1, 0]) * y + (p[0, 2] - p[0, 1]) * z + p[0, 0],
                    -first * y + p[0, 1] - p[0, 2],
                    (p[2, 1] - p[1, 2] - p[1, 1] + p[2, 2]) * y + p[0, 1] + p[0, 2],
                    p[0, 3] + (p[2, 3] - p[1, 3]) * y,
                ],
                [-first * z + p[1, 0] - p[2, 0], first, p[1, 1] - p[2, 1] + p[1, 2] - p[2, 2], p[1, 3] - p[2, 3]],
                [
                    (p[1, 2] - p[2, 1] - p[1, 1] + p[2, 2]) * z + p[1, 0] + p[2, 0],
                    p[1, 1] - p[2, 2] - p[1, 2] + p[2, 1],
                    p[1, 1] + p[2, 2] + p[1, 2] + p[2, 1],
                    p[1, 3] + p[2, 3],
                ],
                [p[3, 0] + (p[3, 2] - p[3, 1]) * z, p[3, 1] - p[3, 2], p[3, 1] + p[3, 2], p[3, 3]],
            ]
            np.testing.assert_allclose(original["factor_cov"][i][block], expected, rtol=1e-9)


def test_both_frames_give_one_distribution(draws):
    model, primed, original = draws
    t = model.data.times[0, :, 0]
    for i in range(5):
        level, slope, half, knot = primed["reparam_mean"][i, :4]
        theirs = np.column_stack([t**0, t - knot, np.abs(t - knot), -half * (1 + np.sign(t - knot))])
        mean = original["factor_mean"][i, :4]
        ours = dense.loadings("random_knot", t, mean)
        np.testing.assert_allclose(theirs[:, :3] @ [level, slope, half], ours[:, :3] @ mean[:3])
        np.testing.assert_allclose(
            theirs @ primed["reparam_cov"][i, :4, :4] @ theirs.T, ours @ original["factor_cov"][i, :4, :4] @ ours.T
        )


@pytest.mark.parametrize(
    ("curves", "count"),
    [
        *zip(
            [["linear"], ["quadratic"], ["jenss_bayley"], ["fixed_knot"], ["random_knot"]],
            [6, 10, 11, 11, 15],
            strict=True,
        ),
        *zip(
            [["linear"] * 2, ["quadratic"] * 2, ["jenss_bayley"] * 2, ["fixed_knot"] * 2], [17, 30, 32, 32], strict=True
        ),
        (["random_knot", "fixed_knot"], 39),
        (["random_knot"] * 2, 47),
    ],
)
def test_parameter_counts_are_the_articles(curves, count):
    assert worlds.named(worlds.read(worlds.frame(curves, 20)), curves).n_parameters == count
