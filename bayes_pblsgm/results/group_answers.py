"""A fit with known groups, each of which is a whole fit of its own."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_pblsgm.data.covariates import find_level
from bayes_pblsgm.data.messages import count, listed
from bayes_pblsgm.data.names import find_column
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.model.known_groups import grouping, members_of
from bayes_pblsgm.model.part_priors import PartPriors, with_label
from bayes_pblsgm.model.rows import knot_rows
from bayes_pblsgm.results import answers
from bayes_pblsgm.results.answers import Answers, leaves_of, record_of
from bayes_pblsgm.results.asked import People, select_people
from bayes_pblsgm.results.differences import pair_labels
from bayes_pblsgm.results.divided import Divided
from bayes_pblsgm.results.findings import Diagnosis, gravest_first
from bayes_pblsgm.results.influence import pulls

if TYPE_CHECKING:
    import xarray as xr


class GroupAnswers(Divided):
    """`data` are everybody's, with the covariate `by`."""

    noun = "group"
    by: str

    def __init__(
        self, data: GrowthData, by: str, parts: Mapping[str, Answers], idata: "xr.DataTree | None" = None
    ) -> None:
        self.by, self._grouping = by, grouping(data, by)
        priors = PartPriors({label: part.priors for label, part in parts.items()})
        super().__init__(parts, data, priors, sum(part.n_parameters for part in parts.values()), idata)

    def _title(self, label: str) -> str:
        return f"{self.by} = {label}"

    @cached_property
    def _information(self) -> dict[str, float]:
        own = [answers.information_of(part) for part in self._parts.values()]
        if not own[0]:
            return {}
        # Each group's weights were scaled to a mean of 1.
        scales = np.bincount(self._grouping.values, self.data.weights) / np.bincount(self._grouping.values)
        deviance, aic = (float(scales @ [x[name] for x in own]) for name in ("minus2ll", "aic"))
        bic = {} if self.data.sampling else {"bic": deviance + self.n_parameters * float(np.log(self.data.n_people))}
        return {"minus2ll": deviance, "aic": aic, **bic}

    def _describe(self) -> list[str]:
        first = next(iter(self._parts.values()))
        model = answers.description_of(first)[0]
        sizes = listed([f"{label} ({count(part.data.n_people, 'person')})" for label, part in self._parts.items()])
        lines = [f"{model}; by {self.by}", f"The groups of {self.by} are {sizes}."]
        if first.data.covariates:
            lines.append("The covariates' averages are those of all the groups together.")
        if first.entropy is not None:
            lines += [f"{self._title(label)}: {answers.description_of(x)[-1]}" for label, x in self._parts.items()]
            lines.append("Each group has its own classes, so compare those with one number only if they are alike.")
        return lines

    @cached_property
    def _findings(self) -> Diagnosis:
        return gravest_first([*self._titled([answers.findings_of(x) for x in self._parts.values()]), *self._unfinished])

    def diagnose(self) -> Diagnosis:
        return gravest_first(list(self._titled([part.diagnose() for part in self._parts.values()])))

    def _refit(self, progressbar: bool | None) -> None:
        self._forget_findings()
        for part in self._parts.values():
            answers.run_checks(part, progressbar)

    def _split(self, data: GrowthData) -> dict[str, np.ndarray]:
        """Where each group's people are in `data`, for the groups that have any."""
        item, levels = next(x for x in data.covariates if x.name == self.by), self._grouping.levels
        distinct, kinds = np.unique(item.values, return_inverse=True)
        found = distinct if item.levels else np.array([find_level(self.by, levels, x) for x in distinct])
        return {levels[i]: np.flatnonzero(found[kinds] == i) for i in np.unique(found)}

    def _of_people(self, people: People | None, ask: Callable[[Answers, GrowthData], pd.DataFrame]) -> pd.DataFrame:
        """Each group's answer about its own, in the order in which the people were asked for."""
        data, tables = select_people(self.data, people), []
        for label, own in self._split(data).items():
            tables.append(ask(self._parts[label], members_of(data, self.by, own)))
            tables[-1].insert(1, self.noun, label)
        table = pd.concat(tables, ignore_index=True)
        order = pd.Index(data.ids).unique().get_indexer(table["id"])
        return table.iloc[np.argsort(order, kind="stable")].reset_index(drop=True)

    def people(self, people: People | None = None, *, prob: float = 0.95, random_seed: int = 0) -> pd.DataFrame:
        return self._of_people(people, lambda part, own: part.people(own, prob=prob, random_seed=random_seed))

    def _residual_table(self, data: GrowthData) -> pd.DataFrame:
        return self._of_people(data, answers.residuals_of)

    def membership(self, people: People | None = None) -> pd.DataFrame:
        table = self._of_people(people, lambda part, own: part.membership(own).reset_index())
        return table.set_index(["id", self.noun]).rename_axis(columns="class")

    def classification(self) -> pd.DataFrame:
        return self._for_each(lambda part: part.classification())

    def predict(
        self,
        times: ArrayLike,
        *,
        people: People | None = None,
        covariates: Mapping[str, object] | None = None,
        time_varying: Mapping[str, object] | None = None,
        noise: bool = False,
        prob: float = 0.95,
        random_seed: int = 0,
    ) -> pd.DataFrame:
        def ask(part: Answers, own: GrowthData | None, at: Mapping[str, object] | None) -> pd.DataFrame:
            return part.predict(
                times,
                people=own,
                covariates=at,
                time_varying=time_varying,
                noise=noise,
                prob=prob,
                random_seed=random_seed,
            )

        if people is not None:
            return self._of_people(people, lambda part, own: ask(part, own, covariates))
        others, levels = dict(covariates or {}), self._grouping.levels
        if named := [name for name in others if find_column([self.by], name)]:
            levels = (levels[find_level(self.by, levels, others.pop(named[0]))],)
        tables = {label: ask(self._parts[label], None, others) for label in levels}
        return pd.concat(tables, names=[self.noun]).reset_index(self.noun).reset_index(drop=True)

    def _new_people(self, data: GrowthData, n_draws: int, prior: bool, rng: np.random.Generator) -> np.ndarray:
        places = self._split(data)
        parts = [
            answers.new_people(self._parts[x], members_of(data, self.by, own), n_draws, prior, rng)
            for x, own in places.items()
        ]
        least = min(map(len, parts))
        return np.concatenate([x[:least] for x in parts], axis=1)[:, np.argsort(np.concatenate(list(places.values())))]

    def groups(
        self,
        covariate: str,
        at: Sequence[object] | None = None,
        *,
        others: Mapping[str, object] | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        if covariate == self.by:
            raise InputError(f"Each group of {self.by} has its own parameters: see summary() and differences().")
        return super().groups(covariate, at, others=others, prob=prob)

    def profile(self, outcome: str, knots: ArrayLike | None = None) -> pd.DataFrame:
        return self._for_each(lambda part: part.profile(outcome, knots)).reset_index(self.noun).reset_index(drop=True)

    def _correlations(self, a: str, b: str, rows: list[str]) -> np.ndarray | None:
        """Groups that have people in the same clusters share those clusters' luck."""
        sampling = self.data.sampling
        if not sampling or not self._share_clusters:
            return None
        if self._parts[a].entropy is not None:
            raise InputError(
                "These groups have people in the same clusters, which links their estimates, and with classes that "
                "link is not estimated. Compare the groups without cluster=, or without classes."
            )
        totals, places = [], self._split(self.data)
        for label in (a, b):
            own, clusters = pulls(record_of(self._parts[label]), rows), sampling.members[places[label]]
            own -= own.sum(axis=1, keepdims=True) * self._parts[label].data.weights / len(clusters)
            totals.append(np.array([np.bincount(clusters, row, sampling.n_clusters) for row in own]))
        with np.errstate(invalid="ignore"):
            return np.nan_to_num((totals[0] * totals[1]).sum(axis=1) / np.linalg.norm(totals, axis=2).prod(axis=0))

    @property
    def _share_clusters(self) -> bool:
        assert self.data.sampling
        pairs = np.unique([self.data.sampling.members, self._grouping.values], axis=1).shape[1]
        return pairs > self.data.sampling.n_clusters

    def _main_differences(self) -> pd.DataFrame | None:
        first, *_ = parts = list(self._parts.values())
        if len(leaves_of(first)) > 1:
            return None
        spec = record_of(parts[0]).spec
        means, spreads = knot_rows(spec)
        rows = [*means, *spreads] or [factor.mean_row for factor in spec.means]
        return self.differences().loc[[with_label(x, name) for name in pair_labels(self._parts).values() for x in rows]]

    def _to_datatree(self) -> "xr.DataTree":
        from bayes_pblsgm.results.joined_idata import group_datatree

        return group_datatree(self.data, {label: part.idata for label, part in self._parts.items()})

    def _requested_group(self, group: str, draws: int | None, seed: int) -> "xr.Dataset":
        from bayes_pblsgm.results.joined_idata import join_groups

        own = {x: answers.requested_of(part, group, draws, seed + i) for i, (x, part) in enumerate(self._parts.items())}
        return join_groups(self.data, own)


def groups_of(fit: Answers) -> dict[str, Answers]:
    """Each known group by its title, or else the fit itself without one."""
    return (
        {fit._title(label): part for label, part in fit._parts.items()} if isinstance(fit, GroupAnswers) else {"": fit}
    )
