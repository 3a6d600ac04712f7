"""Which compiled code a fit will need, so that a first run compiles all of it at once, on all cores."""

from collections.abc import Collection

from bayes_pblsgm.kernel.compiling import compile_together
from bayes_pblsgm.kernel.grid.bends import find_bends
from bayes_pblsgm.kernel.integrator import INTEGRATE
from bayes_pblsgm.model.model import Model
from bayes_pblsgm.model.spec import MOST_KNOTS


def needed_parts(model: Model, may_be_exact: Collection[str], *, surrogate: bool, precise: bool) -> list[str]:
    """Of the kernel, for a `model` in which the default's choice or the checks may make some outcomes' knots exact.

    Only if it is `precise` does it need the integrals in double precision too.
    """
    counts = set[int]()
    for spec in model.mixture.classes:
        tried = sum(knot in spec.exact or knot.outcome in may_be_exact for knot in spec.knots)
        counts |= {len(spec.exact)} if find_bends(spec.curves) else set()
        counts |= {tried if tried <= MOST_KNOTS else 1} if may_be_exact else set()  # Many are tried a few at a time.
    needs = {"gaussian": True, "grid": counts & {1, 2}, "scattered": counts - {0, 1, 2}, "surrogate": surrogate}
    needs |= {f"precise {name}": precise and needs[name] for name in ("grid", "scattered")}
    return [name for name, needed in needs.items() if needed]


def compile_for(model: Model, may_be_exact: Collection[str], *, surrogate: bool, precise: bool, priors: bool) -> None:
    """Compile `needed_parts`, and the PyMC model with or without its `priors`. All else compiles when it is met."""

    def compile_model() -> None:
        from bayes_pblsgm.model.graph.compiled import graph_for, template

        own = template(model.mixture.classes[0])
        _ = own.posterior(graph_for(model.sizes)) if priors else own.likelihood
        INTEGRATE.link()

    compile_together(needed_parts(model, may_be_exact, surrogate=surrogate, precise=precise), compile_model)
