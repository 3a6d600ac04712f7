"""Parameter names labelled by latent class or known group, and the priors of a model that has such parts."""

import re
from collections.abc import Iterator, Mapping

from bayes_pblsgm.model.priors.defaults import Priors, print_priors
from bayes_pblsgm.model.priors.distributions import Prior


def with_label(name: str, label: str) -> str:
    """``factor_sd[girl, R.knot]`` from ``factor_sd[R.knot]``, and ``class_share[1]`` from ``class_share``."""
    variable, opened, inside = name.partition("[")
    return name if not label else f"{variable}[{label}, {inside}" if opened else f"{name}[{label}]"


def without_label(name: str, label: str) -> str | None:
    """The inverse of `with_label`, or None if the name lacks this label."""
    if not label:
        return name
    found = re.fullmatch(rf"(\w+)\[{re.escape(label)}(?:]|,\s*(.+))", name)
    return None if not found else f"{found[1]}[{found[2]}" if found[2] else found[1]


def own_priors(given: Mapping[str, Prior], label: str, labels: list[str]) -> dict[str, Prior]:
    """The priors of the part `label`: those given for all parts, overridden by those that name it."""
    for_all = {name: x for name, x in given.items() if not any(without_label(name, other) for other in labels)}
    return for_all | {own: prior for name, prior in given.items() if (own := without_label(name, label))}


class PartPriors(Mapping[str, Prior]):
    """Every prior by name, in the user's units: those of the `parts` with their labels, and those that are `joint`."""

    def __init__(
        self,
        parts: Mapping[str, "Priors | PartPriors"],
        joint: Mapping[str, Prior] | None = None,
        chosen: frozenset[str] = frozenset(),
    ) -> None:
        self._priors = dict(joint or {})
        for label, own in parts.items():
            self._priors |= {with_label(name, label): prior for name, prior in own.items()}
            chosen |= {with_label(name, label) for name in own.chosen}
        self.chosen: frozenset[str] = chosen

    def __getitem__(self, name: str) -> Prior:
        return self._priors[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._priors)

    def __len__(self) -> int:
        return len(self._priors)

    def __repr__(self) -> str:
        return print_priors(self, self.chosen)
