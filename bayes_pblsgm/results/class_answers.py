"""A fit with latent classes."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import softmax

from bayes_pblsgm.data.messages import listed, option
from bayes_pblsgm.data.new_people import covariate_row
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.errors import InputError, guarded
from bayes_pblsgm.model.mixture import FACTORS, RESIDUALS, SHARE, log_odds
from bayes_pblsgm.model.prior_draws import draw_class_prior
from bayes_pblsgm.results import class_people, convergence, display
from bayes_pblsgm.results.answers import Answers, average_of, findings_of, keep_refits, own_findings, record_of
from bayes_pblsgm.results.asked import People, select_people
from bayes_pblsgm.results.class_checks import check_classes, classification
from bayes_pblsgm.results.class_record import ClassRecord
from bayes_pblsgm.results.divided import Divided
from bayes_pblsgm.results.findings import Diagnosis, Finding, checked, gravest_first, has_converged
from bayes_pblsgm.results.knot_checks import unfit_for_simpler
from bayes_pblsgm.results.questions import contrasts_at, find_covariate
from bayes_pblsgm.results.record import Record
from bayes_pblsgm.results.sampling_checks import check_sampling
from bayes_pblsgm.results.sensitivity import check_priors
from bayes_pblsgm.results.summary import describe
from bayes_pblsgm.threads import single_threaded_blas

if TYPE_CHECKING:
    import xarray as xr

_SHARED_WORDS = {FACTORS: "the growth factors' covariances", RESIDUALS: "the residuals' parameters"}


class OneClass(Answers):
    """One class of a fit, with the people who are likeliest to be in it. Its findings are the `whole` fit's."""

    def __init__(self, record: Record, whole: Answers) -> None:
        super().__init__(record)
        self._whole = whole

    @property
    def _findings(self) -> Diagnosis:
        return findings_of(self._whole)

    def diagnose(self) -> Diagnosis:
        return self._whole.diagnose()

    def _needs_whole(self, *_: object, **__: object) -> NoReturn:
        raise InputError("That needs all the classes together. Ask the whole fit, and not fit.part(...).")

    robustness = profile = membership = classification = _to_datatree = _requested_group = _needs_whole


class ClassAnswers(Divided):
    noun = "class"

    def __init__(self, record: ClassRecord, idata: "xr.DataTree | None" = None) -> None:
        self._classes, mixture = record, record.mixture
        parts = {label: OneClass(part, self) for label, part in zip(mixture.labels, record.parts, strict=True)}
        super().__init__(parts, mixture.data, record.priors, mixture.n_parameters, idata)
        self.entropy = record.entropy

    def _title(self, label: str) -> str:
        return f"Class {label}"

    def _key(self, label: str) -> int:
        return int(label)

    @property
    def _information(self) -> dict[str, float]:
        return self._classes.information

    def _describe(self) -> list[str]:
        mixture, search = self._classes.mixture, self._classes.membership.search
        shared = listed([_SHARED_WORDS[block] for block in mixture.shared]) or "no parameter"
        return [
            display.describe_classes(mixture.classes),
            f"The classes share {shared}. Entropy {self.entropy:.2f}. "
            f"{search.found} of {search.starts} starts found the best optimum.",
        ]

    @cached_property
    def _findings(self) -> Diagnosis:
        record, lead, parts = self._classes, self._lead, list(self._parts.values())
        keep = [guarded(partial(self._needed_by_sharers, c), lambda _: set[int]()) for c in range(len(parts))]
        if lead.sampled:
            specs = dict(zip(self._parts, record.mixture.classes, strict=True))
            run = checked("convergence", lambda: convergence.check_sampler(lead, self.summary(), specs))
        else:
            run = self._each(
                "convergence", lambda c: convergence.check_optimiser(record.parts[c], average_of(parts[c]), keep[c])
            )
        mixed = lead.sampled and has_converged(run)
        own = [own_findings(x, mixed=mixed or not lead.sampled, keep=y) for x, y in zip(parts, keep, strict=True)]
        everybody = [replace(part, spec=spec) for part, spec in zip(record.parts, record.mixture.classes, strict=True)]
        by_class = [
            *self._titled(own),
            *self._each("data", lambda c: convergence.check_design(everybody[c], average_of(parts[c]))),
        ]
        with single_threaded_blas():
            of_classes = [] if lead.stopped_early else checked("classes", lambda: check_classes(record, mixed=mixed))
        design = checked("design", lambda: check_sampling(self.data, self.n_parameters))
        joint = [*run, *of_classes, *design, *self._unchecked(), *self._unfinished]
        return gravest_first([*joint, *by_class, *self._how_to_change(by_class)])

    def _each(self, topic: str, check: Callable[[int], Iterable[Finding]]) -> list[Finding]:
        """The findings of a `check` on each class, by its place."""
        return list(self._titled([checked(topic, partial(check, c)) for c in range(len(self._parts))]))

    def _needed_by_sharers(self, c: int) -> set[int]:
        """The outcomes that are `unfit_for_simpler` in any class that has the Ψ of class c. Advice on Ψ is for all."""
        parts, sharers = list(self._parts.values()), self._classes.mixture.sharers(c, FACTORS)
        found = (
            unfit_for_simpler(record_of(parts[i]), average_of(parts[i])) for i in ([c, *sharers] if sharers else [])
        )
        return set[int]().union(*found)

    def _how_to_change(self, findings: list[Finding]) -> list[Finding]:
        """Advice on a class names curves as it would for a model of its own."""
        assert self._lead.in_class
        listing = option("classes", list(self._lead.in_class.curves))
        text = f"To try another curve for one class, name each class's, and change that one. This fit's are {listing}."
        advised = any(x.level == "warning" and x.text.startswith("Class") and "the curve" in x.text for x in findings)
        return [Finding("classes", "note", text)] * advised

    def _unchecked(self) -> list[Finding]:
        text = (
            "The checks of robustness refit by MAP, which cannot take censored values or a class with more than two "
            "exact knots. To check this fit, sample it with other curves or residuals, and use pb.compare."
        )
        return [Finding("robustness", "note", text)] * (self._lead.refits is not None and not self._classes.can_refit)

    def diagnose(self) -> Diagnosis:
        return gravest_first([*self._findings, *self._each("prior", lambda c: check_priors(self._classes.parts[c]))])

    def _refit(self, progressbar: bool | None) -> None:
        from bayes_pblsgm.results.class_refitting import class_refits

        done = [part.refits for part in self._classes.parts]
        if not any(own is None or any(refit.error for refit in own) for own in done):
            return
        for part, refits in zip(self._parts.values(), class_refits(self._classes, progressbar), strict=True):
            keep_refits(part, refits)
        self._classes = replace(self._classes, parts=tuple(record_of(part) for part in self._parts.values()))
        self._forget_findings()

    def membership(self, people: People | None = None) -> pd.DataFrame:
        data = select_people(self.data, people)
        with single_threaded_blas():
            found = class_people.known_probabilities(self._classes, data)
        return pd.DataFrame(found.T, pd.Index(data.ids, name="id"), pd.RangeIndex(1, len(found) + 1, name="class"))

    def classification(self) -> pd.DataFrame:
        return classification(self._classes)

    def people(self, people: People | None = None, *, prob: float = 0.95, random_seed: int = 0) -> pd.DataFrame:
        with single_threaded_blas():
            return class_people.factor_table(self._classes, select_people(self.data, people), prob, random_seed)

    def _population_curves(
        self, times: np.ndarray, covariates: Mapping[str, object], paths: Mapping[str, object], noise: bool, seed: int
    ) -> np.ndarray:
        return class_people.population_curves(
            self._classes, times, covariates, paths, noise, np.random.default_rng(seed)
        )

    def _people_curves(
        self, data: GrowthData, times: np.ndarray, paths: Mapping[str, object], noise: bool, seed: int
    ) -> Iterator[tuple[GrowthData, np.ndarray]]:
        return class_people.people_curves(self._classes, data, times, paths, noise, seed)

    def _residual_table(self, data: GrowthData) -> pd.DataFrame:
        return class_people.residuals(self._classes, data)

    def _new_people(self, data: GrowthData, n_draws: int, prior: bool, rng: np.random.Generator) -> np.ndarray:
        record = self._classes
        draws, odds = draw_class_prior(record.priors, n_draws, rng) if prior else record.thin(n_draws)
        return class_people.new_people(record.mixture, draws, odds, data, rng)

    def groups(
        self,
        covariate: str,
        at: Sequence[object] | None = None,
        *,
        others: Mapping[str, object] | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        mixture, membership = self._classes.mixture, self._classes.membership
        table = super().groups(covariate, at, others=others, prob=prob)
        if covariate not in mixture.predictors:
            return table
        values = self._values_of(covariate) if at is None else at
        rows = np.array([covariate_row(self.data, {**(others or {}), covariate: value}) for value in values])
        names, contrasts = contrasts_at(values)

        def shares(odds: np.ndarray) -> np.ndarray:
            logits = log_odds(odds, mixture.design_at(rows))
            return (softmax(logits, axis=-2) @ contrasts.T).reshape(len(odds), -1)

        draws = shares(np.concatenate(membership.odds))
        index = pd.MultiIndex.from_product([range(1, len(self._parts) + 1), names, [SHARE]], names=table.index.names)
        found = pd.DataFrame(describe(draws, prob), index).assign(p_positive=(draws > 0).mean(axis=0))
        if membership.point is not None:
            found["estimate"] = shares(membership.point[None])[0]
        shifts = any(spec.shifts_with(find_covariate(self.data, covariate)) for spec in mixture.classes)
        return pd.concat([found, table]) if shifts else found

    def profile(self, outcome: str, knots: ArrayLike | None = None) -> pd.DataFrame:
        raise InputError(
            "A class's knot has no profile of its own: held elsewhere, it takes other people, and the classes swap. "
            "Use sample(), whose intervals need none."
        )

    def _to_datatree(self) -> "xr.DataTree":
        from bayes_pblsgm.results.joined_idata import class_datatree

        return class_datatree(self._classes)

    def _requested_group(self, group: str, draws: int | None, seed: int) -> "xr.Dataset":
        from bayes_pblsgm.results.joined_idata import requested_of_classes

        return requested_of_classes(self._classes, group, draws, seed)


def classes_of(fit: Answers) -> ClassRecord | None:
    return fit._classes if isinstance(fit, ClassAnswers) else None
