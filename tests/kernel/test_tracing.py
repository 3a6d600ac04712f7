"""Any formula that a curve may write must come out of the kernel's interpreter as NumPy has it."""

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

from bayes_pblsgm.curves.base import Curve
from bayes_pblsgm.curves.exponential import RATE, exp_remainder
from bayes_pblsgm.curves.parameters import INTERCEPT, SLOPE
from bayes_pblsgm.kernel.gaussian.likelihood import GaussianLikelihood
from bayes_pblsgm.kernel.generate import trajectories
from bayes_pblsgm.kernel.serial.structure import Serial
from bayes_pblsgm.kernel.simd.blocks import People
from bayes_pblsgm.kernel.simd.elementary import exp, log
from bayes_pblsgm.kernel.simd.lanes import fill, lane
from bayes_pblsgm.kernel.trace.program import make_program

OPERATIONS = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: a * b,
    lambda a, b: -a * b - b,
    lambda a, b: a / (2 + b**2),
    lambda a, b: np.abs(a - 0.1) - 1 * b,
    lambda a, b: np.minimum(a, b + 0.2) + 0 * b,
    lambda a, b: np.maximum(a, 0.3) * b,
    lambda a, b: np.exp(-(a**2)) + b,
    lambda a, b: np.log(1 + a**2) * -1 + b,
    lambda a, b: np.where(a > b + 0.15, a, 2 * b),
]
leaves = st.sampled_from([lambda t, r, s: t, lambda t, r, s: r, lambda t, r, s: s, lambda t, r, s: t * r - s])


def combined(parts):
    operation, a, b = parts
    return lambda *inputs: operation(a(*inputs), b(*inputs))


formulas = st.recursive(leaves, lambda x: st.tuples(st.sampled_from(OPERATIONS), x, x).map(combined), max_leaves=6)


def program_of(formula, has_effects=True):
    class Drawn(Curve):
        def loadings(self, t, shapes):
            return [1.0, formula(t, *shapes)]

        def to_original(self, shapes, origin):
            return np.eye(2).tolist()

    return make_program((Drawn("drawn", (INTERCEPT, SLOPE, RATE, RATE), "", ""),), (0.0,), has_effects)


@settings(max_examples=150)
@given(formulas, st.booleans())
def test_values_and_gradients(formula, has_effects):
    rng, program = np.random.default_rng(0), program_of(formula, has_effects)
    times, values = rng.normal(size=(2, 5, 4, 1))
    design = rng.normal(size=(5, int(has_effects)))
    coefficients = rng.normal(0, 0.5, (4, 1 + has_effects))

    def expected(coefficients):
        level, slope, *shapes = (coefficients[:, :1] + coefficients[:, 1:] @ design.T)[..., None, None]
        return level + slope * formula(times, *shapes) + 0 * times

    curves = trajectories(program, coefficients[None], design, np.zeros((1, 5, 2)), times, times[..., :0])
    np.testing.assert_allclose(curves[0], expected(coefficients), rtol=1e-12, atol=1e-12)

    # With Ψ = 0 and Θ = 1 the density is a plain sum of squares.
    likelihood = GaussianLikelihood(
        program,
        np.eye(coefficients.size),
        People(times, values, design, *Serial().lay_out(times), times[..., :0], np.zeros((len(times), 0, 4))),
    )
    densities, gradient, _ = likelihood.with_gradient(coefficients.ravel(), np.diag([0.0, 0.0, 1.0]), np.ones(5))
    assert densities.sum() == pytest.approx(norm.logpdf(values, expected(coefficients)).sum(), rel=1e-12)
    moves = 1e-6 * np.eye(coefficients.size).reshape(-1, *coefficients.shape)
    above, below = ([norm.logpdf(values, expected(coefficients + s * h)).sum() for h in moves] for s in (1, -1))
    np.testing.assert_allclose(gradient, np.subtract(above, below) / 2e-6, rtol=1e-5, atol=1e-5)


@numba.njit
def exp_and_log(x):
    results = np.empty((2, len(x)))
    for i in range(len(x)):
        results[0, i], results[1, i] = lane(exp(fill(x[i])), 3), lane(log(fill(x[i])), 3)
    return results


def test_exp_and_log_on_lanes_are_right_to_the_last_digits():
    x = np.append(np.linspace(-700, 700, 20_001), [1e-300, np.log(2) / 2])
    np.testing.assert_allclose(exp_and_log(x)[0], np.exp(x), rtol=5e-16)
    x = np.concatenate([np.geomspace(1e-299, 1e299, 20_001), np.linspace(0.5, 2, 20_001), [1, 1 + 1e-15]])
    np.testing.assert_allclose(exp_and_log(x)[1], np.log(x), rtol=7e-16)
    assert np.isnan(exp_and_log(np.array([-1, 0, np.inf, np.nan]))[1]).all()
    assert np.isnan(exp_and_log(np.array([np.nan]))[0]).all()


def test_the_exponential_remainder_is_smooth_through_zero():
    x = np.array([-0.0101, -0.0099, -1e-9, 0, 1e-5, 0.0099, 0.0101, 0.5])
    series = sum(x**power / np.prod(np.arange(1.0, power + 3)) for power in range(20))
    np.testing.assert_allclose(exp_remainder(x), series, rtol=1e-10)


@pytest.mark.parametrize(
    ("formula", "message"),
    [(lambda t, r, s: np.sin(t), "cannot use sin"), (lambda t, r, s: t if r < 0 else s, "where")],
)
def test_what_cannot_be_traced_says_so(formula, message):
    with pytest.raises(TypeError, match=message):
        program_of(formula)
