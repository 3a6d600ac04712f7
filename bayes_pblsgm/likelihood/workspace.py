"""The kernel's scratch memory, carved from one buffer so that it stays in the cache."""

from typing import Any, NamedTuple

from bayes_pblsgm.likelihood.jit import helper
from bayes_pblsgm.likelihood.lanes import LANE_BYTES, lanes_at


class Workspace(NamedTuple):
    """Arrays of lanes for one block. The letters are those of `woodbury` and `occasions`."""

    # (slot, outcome)
    times: Any
    y: Any
    r: Any
    f: Any
    d: Any
    bend_slope: Any
    step: Any
    step_slope: Any
    # (slot, outcome, outcome)
    precision: Any
    spread: Any
    # (factor, factor)
    a: Any
    al: Any
    unit: Any
    m: Any
    c: Any
    chol_gradient: Any
    # (factor,)
    factors: Any
    latent: Any
    b: Any
    u: Any
    v: Any
    score: Any
    solved: Any
    inverse_pivot: Any
    l_inverse: Any
    # (outcome, 4)
    mean: Any
    mean_gradient: Any
    # (outcome, outcome)
    residual_gradient: Any
    # (outcome, 4, 1 + term)
    coefficient_gradient: Any


@helper
def carve(address: int, n_slots: int, n_outcomes: int, n_factors: int, n_terms: int) -> tuple[Any, int]:
    """Return the workspace that starts at `address`, and the address of its end."""
    by_slot, by_pair = (n_slots, n_outcomes), (n_slots, n_outcomes, n_outcomes)
    square, vector, by_outcome = (n_factors, n_factors), (n_factors,), (n_outcomes, 4)
    slot_size, vector_size = LANE_BYTES * n_slots * n_outcomes, LANE_BYTES * n_factors
    pair_size, square_size = slot_size * n_outcomes, vector_size * n_factors
    outcome_size = LANE_BYTES * n_outcomes * 4
    pairs = address + 8 * slot_size
    squares = pairs + 2 * pair_size
    vectors = squares + 6 * square_size
    means = vectors + 9 * vector_size
    residual = means + 2 * outcome_size
    coefficients = residual + LANE_BYTES * n_outcomes * n_outcomes
    work = Workspace(
        times=lanes_at(address, by_slot),
        y=lanes_at(address + slot_size, by_slot),
        r=lanes_at(address + 2 * slot_size, by_slot),
        f=lanes_at(address + 3 * slot_size, by_slot),
        d=lanes_at(address + 4 * slot_size, by_slot),
        bend_slope=lanes_at(address + 5 * slot_size, by_slot),
        step=lanes_at(address + 6 * slot_size, by_slot),
        step_slope=lanes_at(address + 7 * slot_size, by_slot),
        precision=lanes_at(pairs, by_pair),
        spread=lanes_at(pairs + pair_size, by_pair),
        a=lanes_at(squares, square),
        al=lanes_at(squares + square_size, square),
        unit=lanes_at(squares + 2 * square_size, square),
        m=lanes_at(squares + 3 * square_size, square),
        c=lanes_at(squares + 4 * square_size, square),
        chol_gradient=lanes_at(squares + 5 * square_size, square),
        factors=lanes_at(vectors, vector),
        latent=lanes_at(vectors + vector_size, vector),
        b=lanes_at(vectors + 2 * vector_size, vector),
        u=lanes_at(vectors + 3 * vector_size, vector),
        v=lanes_at(vectors + 4 * vector_size, vector),
        score=lanes_at(vectors + 5 * vector_size, vector),
        solved=lanes_at(vectors + 6 * vector_size, vector),
        inverse_pivot=lanes_at(vectors + 7 * vector_size, vector),
        l_inverse=lanes_at(vectors + 8 * vector_size, vector),
        mean=lanes_at(means, by_outcome),
        mean_gradient=lanes_at(means + outcome_size, by_outcome),
        residual_gradient=lanes_at(residual, (n_outcomes, n_outcomes)),
        coefficient_gradient=lanes_at(coefficients, (n_outcomes, 4, n_terms)),
    )
    return work, coefficients + outcome_size * n_terms
