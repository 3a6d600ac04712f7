"""Everything that a finished fit with latent classes consists of."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import entr

from bayes_pblsgm.curves import joined_name
from bayes_pblsgm.inference.membership import Membership
from bayes_pblsgm.model.class_priors import ClassPriors
from bayes_pblsgm.model.mixture import Mixture
from bayes_pblsgm.model.part_priors import without_label
from bayes_pblsgm.model.spec import Parameters
from bayes_pblsgm.results.record import InClass, Record, information
from bayes_pblsgm.results.relaxations import MOST_KNOTS


@dataclass(frozen=True, eq=False)
class ClassRecord:
    """Each of its `parts` is one class's record, whose data are the people who are likeliest to be in it."""

    priors: ClassPriors
    parts: tuple[Record, ...]
    membership: Membership

    @property
    def mixture(self) -> Mixture:
        return self.priors.mixture

    @property
    def information(self) -> dict[str, float]:
        return information(self.parts[0], self.mixture.n_parameters, self.mixture.data.n_people)

    @cached_property
    def entropy(self) -> float:
        """From 0, if nothing tells people's classes, to 1, if all are certain."""
        probabilities = self.membership.probabilities
        return float(
            1 - np.average(entr(probabilities).sum(axis=0), weights=self.mixture.data.weights) / np.log(len(self.parts))
        )

    @property
    def can_refit(self) -> bool:
        """Whether MAP can take it."""
        return not any(spec.censored or len(spec.exact) > MOST_KNOTS for spec in self.mixture.classes)

    def thin(self, count: int) -> tuple[list[Parameters], np.ndarray]:
        """As `Parameters.thin`: each class's draws, and the odds that go with them."""
        odds = np.concatenate(self.membership.odds)
        chosen = np.linspace(0, len(odds) - 1, min(count, len(odds))).astype(int)
        return [part.draws.flatten().take(chosen) for part in self.parts], odds[chosen]


def class_record(
    priors: ClassPriors, membership: Membership, by_class: Sequence[Mapping[str, Any]], **alike: Any
) -> ClassRecord:
    """`by_class` and `alike` are fields of each class's `Record`."""
    specs = priors.mixture.of_members(membership.probabilities)
    parts = (
        Record(spec=spec, priors=own, **fields, **alike)
        for spec, own, fields in zip(specs, priors.classes, by_class, strict=True)
    )
    return with_shares(priors, membership, list(parts))


def with_shares(priors: ClassPriors, membership: Membership, parts: Sequence[Record]) -> ClassRecord:
    """Each of the `parts` gets its own rows of the `membership`."""
    mixture = priors.mixture
    with np.errstate(over="ignore"):  # A covariate that separates the classes gives ML endless odds.
        draws, uncorrected, point = (
            {} if odds is None else mixture.share_rows(odds)
            for odds in (membership.odds, membership.uncorrected, membership.point)
        )
    curves = tuple(joined_name(spec.curves) for spec in mixture.classes)
    named = []
    for c, (label, part) in enumerate(zip(mixture.labels, parts, strict=True)):
        tables: list[Mapping[str, Any]] = [
            draws,
            uncorrected or draws,
            point,
            membership.errors,
            membership.design_effects,
        ]
        own = ({name: x for row, x in table.items() if (name := without_label(row, label))} for table in tables)
        named.append(replace(part, in_class=InClass(c, curves, *own)))
    return ClassRecord(priors, tuple(named), membership)
