"""What fits with known groups and fits with latent classes have in common: parts, each with a label."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_pblsgm.data.messages import listed, listing
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.data.table import label as as_label
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.model.part_priors import PartPriors, with_label
from bayes_pblsgm.results.answers import Answers, Leaf, headline_of, leaves_of, robustness_of, rows_of
from bayes_pblsgm.results.differences import contrast_table
from bayes_pblsgm.results.findings import Finding
from bayes_pblsgm.results.record import Record

if TYPE_CHECKING:
    import xarray as xr


class Divided(Answers):
    """It has no record of its own. `noun` heads a column of its parts' labels."""

    noun: str

    def __init__(
        self,
        parts: Mapping[str, Answers],
        data: GrowthData,
        priors: PartPriors,
        n_parameters: int,
        idata: "xr.DataTree | None",
    ) -> None:
        self._parts, self._idata, self._summaries = dict(parts), idata, {}
        self.data, self.priors, self.n_parameters = data, priors, n_parameters
        first, *others = parts.values()
        self.method, self.varying, self.first_visit = first.method, first.varying, first.first_visit
        self.common = list(dict.fromkeys(name for part in parts.values() for name in part.common))
        self.curves = {
            name: " / ".join(x.curves[name] for x in parts.values())
            if any(x.curves[name] != own for x in others)
            else own
            for name, own in first.curves.items()
        }
        self.minus2ll, self.aic, self.bic = (self._information.get(name) for name in ("minus2ll", "aic", "bic"))

    @property
    def _record(self) -> Record:  # type: ignore[override]
        first = next(iter(self._parts))
        raise InputError(f"That takes one {self.noun} at a time, such as fit.part({first!r}).")

    def _title(self, label: str) -> str:
        raise NotImplementedError

    def _key(self, label: str) -> str | int:
        """A label as tables have it."""
        return label

    def part(self, label: str | int) -> Answers:
        if as_label(label) not in self._parts:
            raise InputError(f"This fit has no {self.noun} {label!r}. Choose from {listing(self._parts)}.")
        return self._parts[as_label(label)]

    def _leaves(self) -> list[Leaf]:
        return [
            Leaf(
                ", ".join(filter(None, (label, x.label))), ", ".join(filter(None, (self._title(label), x.title))), x.fit
            )
            for label, part in self._parts.items()
            for x in leaves_of(part)
        ]

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        tables = (x.summary(prob).rename(lambda row, y=y: with_label(row, y)) for y, x in self._parts.items())
        return pd.concat(tables)

    def _rows(self) -> dict[str, np.ndarray]:
        return {with_label(row, label): x for label, part in self._parts.items() for row, x in rows_of(part).items()}

    def _titled(self, by_part: Sequence[Sequence[Finding]]) -> Iterator[Finding]:
        """Each finding once, under the titles of the parts that have it, or without any if all do."""
        everywhere = [finding for finding in by_part[0] if all(finding in own for own in by_part)]
        yield from everywhere
        for finding in dict.fromkeys(x for own in by_part for x in own if x not in everywhere):
            titles = [self._title(label) for label, own in zip(self._parts, by_part, strict=True) if finding in own]
            yield finding._replace(text=f"{listed(titles)}: {finding.text}")

    def _forget_findings(self) -> None:
        vars(self).pop("_findings", None)

    def _robustness_table(self) -> pd.DataFrame | None:
        tables = {label: robustness_of(part) for label, part in self._parts.items()}
        found = [
            x.rename(lambda row, y=y: with_label(row, y), level="parameter") for y, x in tables.items() if x is not None
        ]
        if not found:
            return None
        table = pd.concat(found)
        models = table.index.get_level_values("model")
        return table.iloc[np.argsort(models.unique().get_indexer(models), kind="stable")]

    def _for_each(self, ask: Callable[[Answers], pd.DataFrame]) -> pd.DataFrame:
        """The tables of the parts that can answer. If none can, the first one's reason."""
        tables, errors = {}, []
        for label, part in self._parts.items():
            try:
                tables[self._key(label)] = ask(part)
            except InputError as error:
                errors.append(error)
        if not tables:
            raise errors[0]
        return pd.concat(tables, names=[self.noun])

    def knot_order(self, prob: float = 0.95) -> pd.DataFrame:
        return self._for_each(lambda part: part.knot_order(prob))

    def regress(self, outcome: str, on: str, prob: float = 0.95) -> pd.DataFrame:
        return self._for_each(lambda part: part.regress(outcome, on, prob))

    def groups(
        self,
        covariate: str,
        at: Sequence[object] | None = None,
        *,
        others: Mapping[str, object] | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        chosen = self._values_of(covariate) if at is None else at
        return self._for_each(lambda part: part.groups(covariate, chosen, others=others, prob=prob))

    def differences(self, prob: float = 0.95) -> pd.DataFrame:
        return contrast_table(self._parts, prob, self._correlations)

    def _correlations(self, a: str, b: str, rows: list[str]) -> np.ndarray | None:
        """(row,) between two parts' estimates, if their draws do not show it."""
        return None

    def _headline(self) -> pd.DataFrame:
        return pd.concat({leaf.title: headline_of(leaf.fit) for leaf in self._leaves()})
