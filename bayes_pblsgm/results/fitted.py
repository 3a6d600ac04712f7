"""The fit of one known group, or of everybody: a record for each latent class, and the class memberships."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import entr

from bayes_pblsgm.curves import joined_name
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.inference.result import Membership, Modes, Result
from bayes_pblsgm.model.mixture import Mixture, MixtureParameters
from bayes_pblsgm.model.model import Model
from bayes_pblsgm.model.priors.part_priors import without_label
from bayes_pblsgm.results.checks.findings import Diagnosis, Finding
from bayes_pblsgm.results.record import InClass, Record


@dataclass(eq=False)
class Fitted:
    """One group's fit. With latent classes, each record's data are the people likeliest to be in that class.

    Attributes
    ----------
    unfinished
        Why the checks of robustness failed as a whole, if they did.
    findings
        The findings of its checks, once they are computed.
    copies
        With imputations, the fits that it pools. Its own model has the data of the first.
    modes
        Where the fits of further imputations start. They are not saved.
    """

    model: Model
    records: list[Record]
    membership: Membership
    unfinished: Sequence[Finding] = ()
    findings: Diagnosis | None = None
    copies: Sequence["Fitted"] = ()
    modes: Modes | None = None

    @classmethod
    def of(cls, model: Model, result: Result, **facts: Any) -> "Fitted":
        """Build from an inference `result`. `facts` are further fields of each `Record`."""
        classes = zip(model.mixture.classes, model.classes, result.classes, strict=True)
        records = [
            Record(spec=spec, priors=priors, **own._asdict(), **result.run, **facts) for spec, priors, own in classes
        ]
        return replace(cls.of_records(model, records, result.membership), modes=result.modes)

    @classmethod
    def of_records(cls, model: Model, records: Sequence[Record], membership: Membership) -> "Fitted":
        """Each latent class's record gets its priors, its people, and its own rows of the `membership`."""
        mixture, found = model.mixture, []
        if not mixture.has_classes:
            return cls(model, list(records), membership)
        with np.errstate(over="ignore"):  # A covariate that separates the classes gives ML infinite odds.
            draws, uncorrected, point = (
                {} if odds is None else mixture.share_rows(odds)
                for odds in (membership.odds, membership.uncorrected, membership.point)
            )
        tables: list[Mapping[str, Any]] = [
            draws,
            uncorrected or draws,
            point,
            membership.errors,
            membership.design_effects,
        ]
        curves = tuple(joined_name(spec.curves) for spec in mixture.classes)
        for c, (label, spec) in enumerate(
            zip(mixture.labels, mixture.of_members(membership.probabilities), strict=True)
        ):
            own = ({name: x for row, x in table.items() if (name := without_label(row, label))} for table in tables)
            found.append(replace(records[c], spec=spec, priors=model.classes[c], in_class=InClass(c, curves, *own)))
        return cls(model, found, membership)

    @classmethod
    def alone(cls, record: Record) -> "Fitted":
        """Wrap one record: a model without latent classes, or one class as if everybody were in it."""
        odds, certain = np.zeros((*record.draws.chol.shape[:2], 1, 1)), np.ones((1, record.spec.data.n_people))
        membership = Membership(odds, odds[0, 0] if record.estimate else None, certain, None)
        copies = list(map(cls.alone, record.copies))
        return cls(Model(Mixture((record.spec,)), [record.priors]), [record], membership, copies=copies)

    def paired_with(self, data: GrowthData) -> list[tuple["Fitted", GrowthData]]:
        """Each imputation's fit with its copy of some people's `data`, or else this fit. New people have no copies."""
        copies = list(data.copies.values()) or [data] * len(self.copies)
        return list(zip(self.copies, copies, strict=True)) if self.copies else [(self, data)]

    def share_of(self, count: int) -> int:
        """How many draws each imputation gives, for `count` in all."""
        return -(-count // max(len(self.copies), 1))

    @property
    def mixture(self) -> Mixture:
        return self.model.mixture

    @property
    def lead(self) -> Record:
        """The first record, for what all share: the method, the run, the outcomes and the kind of residuals."""
        return self.records[0]

    @property
    def by_label(self) -> dict[str, Record]:
        return dict(zip(self.mixture.labels, self.records, strict=True))

    @property
    def draws(self) -> MixtureParameters:
        return MixtureParameters([record.draws for record in self.records], self.membership.odds)

    @property
    def uncorrected(self) -> MixtureParameters:
        """`draws` as the sampler or the normal approximation gave them."""
        classes, odds = [record.uncorrected for record in self.records], self.membership.uncorrected
        return MixtureParameters(classes, self.membership.odds[:, : classes[0].chol.shape[1]] if odds is None else odds)

    @property
    def point(self) -> MixtureParameters | None:
        """The MAP or ML estimate. None for a sampled fit."""
        points = [record.estimate.point for record in self.records if record.estimate]
        return None if self.membership.point is None else MixtureParameters(points, self.membership.point)

    @property
    def information(self) -> dict[str, float]:
        """−2 log L, AIC and BIC (n counts people) of MAP or ML. Weights or clusters give a corrected AIC, no BIC."""
        lead, count = self.lead, self.mixture.n_parameters
        if not lead.estimate or (lead.in_class and not self.mixture.has_classes):
            return {}
        deviance = lead.estimate.minus2ll
        if lead.correction:
            return {"minus2ll": deviance, "aic": deviance + 2 * count * lead.correction.mean_design_effect}
        bic = deviance + count * float(np.log(self.mixture.data.n_people))
        return {"minus2ll": deviance, "aic": deviance + 2 * count, "bic": bic}

    @cached_property
    def entropy(self) -> float | None:
        """Relative entropy: 0 if people's classes are unknown, 1 if all are certain. None without classes."""
        if not self.mixture.has_classes:
            return None
        uncertainty = np.average(entr(self.membership.probabilities).sum(axis=0), weights=self.mixture.data.weights)
        return float(1 - uncertainty / np.log(len(self.records)))
