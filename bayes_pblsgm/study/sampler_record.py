"""The sampler's settings as a study's folder records them, so that no later run mixes in fits with others."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from bayes_pblsgm.api import GrowthModel
from bayes_pblsgm.curves import AUTO, EXACT, PUBLISHED
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.inference.settings import Scheme, scheme_of
from bayes_pblsgm.study.condition import Condition
from bayes_pblsgm.study.replication import read_condition, seeds


def scheme_of_model(model: GrowthModel) -> Scheme:
    """The sampling scheme of `model`, which must have no known groups."""
    return scheme_of([model._models[""].mixture])


def planned_schemes(
    conditions: Sequence[Condition],
    curves: Sequence[str],
    seed: int,
    options: Mapping[str, Any],
    censoring: bool,
    design: bool,
) -> set[tuple[str, Scheme]]:
    """The (curve, sampling scheme) pairs that arise in the conditions' first replications."""
    found = set()
    plain: dict[str, Any] = {**options, "residuals": (), "sd_flexibility": None}  # They do not bear on the scheme.
    for condition in conditions:
        frame = condition.simulate(seeds(seed, condition.name, 0)[0])
        for curve in {name.replace(AUTO, chosen) for name in curves for chosen in (PUBLISHED, EXACT)}:
            with suppress(InputError):  # That fit will fail, which is a result of the study.
                data = read_condition(frame, condition, censoring, design)
                found.add((curve, scheme_of_model(GrowthModel(data, classes=curve.split("/"), **plain))))
    return found


def sampler_entry(curve: str, scheme: Scheme, sampling: Mapping[str, int]) -> dict[str, Any]:
    """The folder's setting for one curve and scheme. It includes the defaults, so that a change in them is noticed."""
    sampler = asdict(scheme.settings(seed=0, **{"chains": 4, **sampling}))
    del sampler["seed"]
    # Without `draws` the chains go on until they converge, so naming the default number is another setting.
    if "draws" in sampling:
        sampler["rounds"] = 1
    if scheme.knots == "sampled":
        return {f"sampler for {curve} with sampled knots": sampler}
    return {f"sampler for {curve} with censored values" if scheme.censored else f"sampler for {curve}": sampler}
