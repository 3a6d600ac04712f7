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
    """The folder's settings for one curve and scheme. They have the defaults, so that a change in those shows."""
    kind = " with sampled knots" if scheme.knots == "sampled" else " with censored values" if scheme.censored else ""
    ways = {"sampler": scheme.settings} | ({} if scheme.censored else {"surrogate's sampler": scheme.for_surrogate})
    # Without `draws` the chains go on until they converge, so naming the default number is another setting.
    rounds, entries = {"rounds": 1} if "draws" in sampling else {}, {}
    for way, settings in ways.items():
        entries[f"{way} for {curve}{kind}"] = own = asdict(settings(seed=0, **{"chains": 4, **sampling})) | rounds
        del own["seed"]
    return entries
