"""The built-in conditions, and how conditions are chosen."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import cache, partial
from itertools import product

import numpy as np

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.example import make as example
from bayes_pblsgm.study.condition import Condition, read_conditions
from bayes_pblsgm.writing import user_path

type Choice = str | os.PathLike[str] | Condition

_SETS = {
    "article": ["n?00-*"],
    "corners": ["n*-w6-same-s1-r+0.3-e?", "n*-w10-diff-s1-r+0.3-e?"],
    "ecls": ["ecls-*"],
    "dropout": ["dropout-*"],
}
# Liu and Perera's design: the waves with the mean knots of Y and Z, and each outcome's intercept and slopes.
_KNOTS = {(6, "same"): (2.5, 2.5), (10, "same"): (4.5, 4.5), (10, "diff"): (3.5, 5.5)}
_SCENARIOS = {
    1: ((98, 5, 2.6), (102, 5, 2.6)),
    2: ((100, 4.4, 2), (100, 3.6, 2)),
    3: ((100, 5, 2.6), (100, 5, 3.4)),
}
_CORRELATIONS = {"-0.3": -0.3, "0": 0.0, "+0.3": 0.3}


def _article() -> Iterator[Condition]:
    """Liu and Perera's 108 conditions. One correlation holds between every factor of Y and every factor of Z."""
    sd, within = np.tile([5, 1, 1, 0.3], 2), np.where(np.eye(4), 1, 0.3)
    for n, (waves, placing), scenario, rho, noise in product((200, 500), _KNOTS, _SCENARIOS, _CORRELATIONS, (1, 2)):
        between = np.full((4, 4), _CORRELATIONS[rho])
        parts = zip("YZ", _SCENARIOS[scenario], _KNOTS[waves, placing], strict=True)
        yield Condition(
            f"n{n}-w{waves}-{placing}-s{scenario}-r{rho}-e{noise}",
            mean={outcome: [*line, knot] for outcome, line, knot in parts},
            factor_cov=np.block([[within, between], [between, within]]) * np.outer(sd, sd),
            residual_cov=noise * np.array([[1, 0.3], [0.3, 1]]),
            times=np.arange(waves),
            n_people=n,
            jitter=0.25,
        )


def _ecls(n_people: int, knot_sd: int) -> Condition:
    """The bundled example's reading and mathematics, with other knot SDs (in months) and a knot correlation of 0.4."""
    covariance = example.factor_cov()[:8, :8]
    sd = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(sd, sd)
    correlation[3, 7] = correlation[7, 3] = 0.4
    sd[[3, 7]] = knot_sd
    return Condition(
        f"ecls-n{n_people}-sd{knot_sd}",
        mean={outcome: example.MEAN[outcome] for outcome in "RM"},
        # Rounded, so that a study resumes on a machine whose matrix products differ in the last bit.
        factor_cov=(correlation * np.outer(sd, sd)).round(10),
        residual_cov=np.array(example.RESIDUAL_COV)[:2, :2],
        times=example.WAVES,
        n_people=n_people,
        jitter=1,
        stagger=7,
        time_origin=60,
    )


def _realistic() -> Iterator[Condition]:
    """Conditions modelled on ECLS-K. Under dropout, weaker readers leave sooner, and about a third leave in all."""
    for whole in (_ecls(500, 8), _ecls(200, 4)):
        yield whole
        yield replace(whole, name=whole.name.replace("ecls", "dropout"), dropout=0.045, dropout_by={"R": -0.5})
    plain = _ecls(300, 6)
    yield replace(plain, name="autocorrelated", residual_autocorr={name: {6: 0.5} for name in "RM"})
    # The SD's nodes span the visits, since it is constant beyond them, which a fitted spline cannot follow.
    yield replace(plain, name="changing-sd", residual_sd_at={name: {0: 4, 40: 8, 80: 5} for name in "RM"})


def evenly_correlated(*sds: float) -> np.ndarray:
    """The covariance of growth factors with these SDs that are all correlated 0.2."""
    return np.outer(sds, sds) * np.where(np.eye(len(sds)), 1, 0.2)


def _one_outcome() -> Iterator[Condition]:
    condition = partial(Condition, residual_cov=1.0, jitter=0.25, n_people=300, times=range(10))
    yield condition(
        "two-knots",
        mean={"Y": [100, 5, 1, 4, 4, 9]},
        factor_cov=evenly_correlated(5, 1, 0.7, 1, 0.7, 0.7),
        curves="linear-linear-linear:exact",
        times=range(14),
    )
    yield condition(
        "two-classes",
        mean=[{"Y": [100, 5, 2, 3]}, {"Y": [108, 4, 0.5, 6.5]}],
        factor_cov=evenly_correlated(5, 1, 1, 0.5),
        class_share=[0.6, 0.4],
    )
    yield condition(
        "some-never-turn",
        mean=[{"Y": [100, 5, 2, 4.5]}, {"Y": [100, 5]}],
        factor_cov=[evenly_correlated(5, 1, 1, 0.8), evenly_correlated(5, 1)],
        classes=["exact_knot", "linear"],
        class_share=[2 / 3, 1 / 3],
        n_people=450,
    )


@cache
def _built_in() -> list[Condition]:
    return [*_article(), *_realistic(), *_one_outcome()]


def conditions(choice: Choice | Sequence[Choice] = "article") -> list[Condition]:
    """The chosen conditions, each once.

    A choice is a set ("article", "corners", "ecls" or "dropout"), a built-in name such as "two-knots",
    a pattern such as "n200-w10-*", the path of a .json file, or a `Condition`.
    """
    choices = list(choice) if isinstance(choice, Sequence) and not isinstance(choice, str) else [choice]
    chosen: dict[str, Condition] = {}
    for condition in (condition for item in choices for condition in _expand(item)):
        if chosen.setdefault(condition.name, condition) != condition:
            raise InputError(f"Two different conditions are called {condition.name!r}. Rename one.")
    if not chosen:
        raise InputError("Choose at least one condition.")
    return list(chosen.values())


def _expand(choice: object) -> list[Condition]:
    if isinstance(choice, Condition):
        return [choice]
    if isinstance(choice, os.PathLike) or (isinstance(choice, str) and choice.lower().endswith(".json")):
        return read_conditions(user_path(choice))
    patterns = _SETS.get(str(choice), [str(choice)])
    found = [item for item in _built_in() if any(fnmatchcase(item.name, pattern) for pattern in patterns)]
    if not found:
        raise InputError(
            f"No condition matches {choice!r}. Give a set ({', '.join(_SETS)}), a name such as "
            "'n200-w10-same-s1-r+0.3-e1', a pattern such as 'n200-w10-*', or a .json file."
        )
    return found
