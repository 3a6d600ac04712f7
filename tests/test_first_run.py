"""A first run compiles what it needs, in the form that it needs, and nothing else."""

import numba
import pytest

from bayes_pblsgm.first_run import needed_parts
from bayes_pblsgm.kernel import compiling
from bayes_pblsgm.kernel.integrals.exact import COARSE, STANDARD
from bayes_pblsgm.model.likelihoods import likelihood_of
from tests import internals, worlds
from tests.kernel.test_kernel import prepare


@pytest.mark.parametrize(
    ("curves", "may_be_exact", "expected"),
    [
        (["random_knot"] * 2, "", []),
        (["linear"], "A", []),
        (["random_knot"] * 2, "AB", ["grid"]),
        (["exact_knot", "linear"], "", ["grid"]),
        (["random_knot"] * 3, "ABC", ["scattered"]),
        (["random_knot"] * 4, "ABCD", ["grid"]),
        (["exact_knot"] * 4, "", ["scattered"]),
    ],
)
def test_only_what_a_model_may_need_is_compiled(curves, may_be_exact, expected):
    model = internals.stated(worlds.named(worlds.read(worlds.frame(curves, 30)), curves))
    assert needed_parts(model, list(may_be_exact), surrogate=False, precise=False) == ["gaussian", *expected]
    in_both = ["gaussian", *expected, *(f"precise {name}" for name in expected)]
    assert needed_parts(model, list(may_be_exact), surrogate=False, precise=True) == in_both


@pytest.mark.parametrize(("name", "n_knots"), [("grid", 2), ("scattered", 3)])
def test_what_is_compiled_ahead_is_what_a_fit_calls(name, n_knots):
    curves = ["exact_knot"] * n_knots
    spec, point = prepare(worlds.read(worlds.frame(curves, 20)), curves, (*worlds.population(curves), None))
    for nodes, part in (COARSE, compiling.PARTS[name]), (STANDARD, compiling.PARTS[f"precise {name}"]):
        likelihood_of(spec, nodes=nodes).adapt(point.location[None], point.chol[None])
        assert part.function.signatures == [tuple(map(numba.typeof, part.arguments))]


def test_on_one_core_each_part_is_compiled_here_and_reported(monkeypatch, capsys):
    part, order = compiling.Part("a square", numba.njit(lambda x: x * x), (1.0,)), []
    monkeypatch.setattr(compiling, "PARTS", {"square": part})
    monkeypatch.setattr(compiling, "available_cores", lambda: 1)
    for _ in range(2):
        compiling.compile_together(["square"], lambda: order.append("model"))
    lines = capsys.readouterr().err.splitlines()
    assert order == ["model"] and part.function.signatures and len(lines) == 3
    assert lines[2].startswith("Compiled 2 of 2 after") and lines[2].endswith("a square")
