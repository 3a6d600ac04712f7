"""All that a finished fit can be asked. `Fit` adds its files, which need the plots and the report."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_pblsgm.data.new_people import read_new_people
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.errors import FitWarning, InputError
from bayes_pblsgm.model.priors import Priors
from bayes_pblsgm.results import convergence, display, individuals, questions
from bayes_pblsgm.results.exact_checks import check_quadrature, check_unseen
from bayes_pblsgm.results.findings import Diagnosis, gravest_first, has_converged
from bayes_pblsgm.results.knot_checks import check_knots
from bayes_pblsgm.results.offset import check_offset
from bayes_pblsgm.results.record import Record, Refit
from bayes_pblsgm.results.refitting import run_refits
from bayes_pblsgm.results.residual_table import residual_table
from bayes_pblsgm.results.robustness import with_robustness
from bayes_pblsgm.results.sampling_checks import check_sampling
from bayes_pblsgm.results.sensitivity import check_priors
from bayes_pblsgm.results.summary import mixing, summarise
from bayes_pblsgm.results.verdicts import robustness_table
from bayes_pblsgm.threads import single_threaded_blas

if TYPE_CHECKING:
    import xarray as xr

type People = str | int | Sequence[str | int] | pd.DataFrame

_PEOPLE_DRAWS = 1000


class Answers:
    """Its methods are public, as those of `Fit`. The layers above use the functions below to see inside."""

    def __init__(self, record: Record, idata: "xr.DataTree | None" = None) -> None:
        self._record, self._idata = record, idata
        self._summaries: dict[float, pd.DataFrame] = {}
        self.method: str = record.method
        self.data: GrowthData = record.spec.data
        self.priors: Priors = record.priors
        self.curves = {name: curve.name for name, curve in zip(self.data.outcomes, record.spec.curves, strict=True)}
        self.common: list[str] = record.spec.common
        self.varying: list[str] = record.spec.varying
        self.n_parameters: int = record.spec.n_parameters
        self.minus2ll, self.aic, self.bic = (record.information.get(name) for name in ("minus2ll", "aic", "bic"))

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """A row for each parameter, in the original frame and the user's units, with a `prob` interval.

        Columns: estimate, sd, lower, upper; for NUTS ess_bulk, ess_tail and r_hat; for ML p_value; with weights or
        clusters design_effect.
        """
        if prob not in self._summaries:
            table = summarise(self._record, prob)
            self._summaries[prob] = table.join(self._mixing) if self._record.sampled else table
        return self._summaries[prob].copy()

    @cached_property
    def _mixing(self) -> pd.DataFrame:
        return mixing(self._record)

    @cached_property
    def _findings(self) -> Diagnosis:
        record, table = self._record, self.summary()
        run = list((convergence.check_sampler if record.sampled else convergence.check_optimiser)(record, table))
        found = [*run, *check_unseen(record, mixed=not record.sampled or has_converged(run))]
        if not record.stopped_early:  # A trial's draws would raise doubts that are only its own.
            found += check_offset(record, table)
            found += [*check_quadrature(record), *with_robustness(record, table, check_knots(record, table))]
        return gravest_first([*found, *check_sampling(record), *convergence.check_design(record, table)])

    @property
    def warnings(self) -> list[str]:
        """Every reason to doubt this fit, each with what to try."""
        return [finding.text for finding in self._findings if finding.level == "warning"]

    @property
    def converged(self) -> bool:
        """For NUTS, R-hat ≤ 1.01 and ESS ≥ 400 on every row with no divergence. Read `warnings` too."""
        return has_converged(self._findings)

    def diagnose(self) -> Diagnosis:
        """All checks in plain words, with what to do next. Each has a `topic`, a `level` and a `text`."""
        return gravest_first([*self._findings, *(check_priors(self._record) if self.method != "ml" else ())])

    def robustness(self) -> pd.DataFrame:
        """The knots' means, SDs, correlations and effects, as fitted and with each assumption relaxed.

        The refits are by MAP. Unless `sample` has run them, the first call does, and the fit then keeps them and
        what they add to `warnings`. Rows are (model, parameter). Columns: estimate, sd, lower, upper; before, the
        MAP estimate without the relaxation; shift, from that in SDs; gain, the fall in −2 log L; gain_se;
        extra_parameters; and verdict. See docs/robustness.md.
        """
        refits = self._record.refits
        if refits is None or any(refit.error for refit in refits):
            known = self.warnings
            keep_refits(self, list(run_refits(self._record)))
            for text in self.warnings:
                if text not in known:
                    warnings.warn(text, FitWarning, stacklevel=2)
        return robustness_table(self._record, self.summary())

    @property
    def idata(self) -> "xr.DataTree":
        """What ArviZ takes. For MAP and ML its posterior holds draws from the normal approximation."""
        if self._idata is None:
            from bayes_pblsgm.results.idata import to_datatree

            self._idata = to_datatree(self._record)
        return self._idata

    def add_groups(self, *groups: str, draws: int | None = None, random_seed: int = 0) -> "xr.DataTree":
        """Add "prior", "prior_predictive" or "posterior_predictive" to `idata`, and return it.

        By default they have 200 `draws`, but a sampled fit's posterior predictive has one for each of its own.
        """
        from bayes_pblsgm.results.idata import requested_group

        if draws is not None and draws < 1:
            raise InputError(f"draws must be at least 1, not {draws}.")
        for group in groups:
            self.idata[group] = requested_group(self._record, group, draws, random_seed)
        return self.idata

    def people(self, people: People | None = None, *, prob: float = 0.95, random_seed: int = 0) -> pd.DataFrame:
        """Each person's growth factors, with intervals that include the uncertainty of the parameters.

        `people` are IDs, or a long frame of new people's visits; by default, everybody. Columns: id,
        outcome, factor, estimate, sd, lower, upper. ``knot_time`` is the knot on the scale of the file.
        """
        spec, draws = self._record.spec, self._record.draws.thin(_PEOPLE_DRAWS)
        with single_threaded_blas():
            return individuals.factor_table(spec, draws, select_people(self.data, people), prob, random_seed)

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
        """The expected curve at `times`, on the scale of the file, or with `noise` a new observation.

        Without `people` it is the population's, at `covariates` (by default their averages and reference
        levels). `people` are IDs, or a long frame with new people's id, time, outcomes and covariates.
        `time_varying` has paths, such as ``{"ged": [0, 0, 1]}``: one value, or one for each time. Without a path,
        such a covariate is at its baseline, for people too.
        Columns: id (for people), outcome, time, estimate, sd, lower, upper.
        """
        record, grid, paths = self._record, checked_times(times), {} if time_varying is None else time_varying
        with single_threaded_blas():
            if people is None:
                draws = record.draws.flatten()
                return individuals.predict_population(
                    record.spec, draws, grid, covariates or {}, paths, noise, prob, random_seed
                )
            if covariates:
                raise InputError("People have their own covariates. Give either people or covariates.")
            draws, chosen = record.draws.thin(_PEOPLE_DRAWS), select_people(self.data, people)
            return individuals.predict_people(record.spec, draws, grid, chosen, paths, noise, prob, random_seed)

    def residuals(self) -> pd.DataFrame:
        """Each value against the person's own curve. Columns: id, outcome, time, observed, fitted, residual.

        With `residuals` it also has standardised: in SDs at that time, less what earlier residuals predict.
        With censored values it has censored, and their residual is the one that the model expects beyond the limit.
        """
        with single_threaded_blas():
            return residual_table(self._record.spec, self._record.draws.thin(200), seed=0)

    def knot_order(self, prob: float = 0.95) -> pd.DataFrame:
        """For each pair of knots, the difference of their means and the share of people who turn in that order.

        On the row ``M.knot - R.knot``, ``p_positive`` is the probability that R's mean knot comes first.
        """
        return questions.knot_order(self._record, prob)

    def regress(self, outcome: str, on: str, prob: float = 0.95) -> pd.DataFrame:
        """The regression of each growth factor of `outcome` on all those of the outcome `on`, from Ψ."""
        return questions.regression(self._record, outcome, on, prob)

    def groups(
        self,
        covariate: str,
        at: Sequence[object] | None = None,
        *,
        others: Mapping[str, object] | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """The mean growth factors `at` values of a covariate, and their differences.

        By default these are its levels, or its 10th and 90th percentiles. `others` sets other covariates.
        """
        return questions.groups(self._record, covariate, at, others or {}, prob)

    def profile(self, outcome: str, knots: ArrayLike | None = None) -> pd.DataFrame:
        """The likelihood profile of an outcome's mean knot, at `knots` on the scale ``time - time_origin``.

        Where it has several, name one, as in "R.knot2".
        Columns: knot; minus2ll by the article's formula; minus2ll_smooth with the ramp. With weights or clusters,
        divide their differences by the knot's design effect.
        """
        from bayes_pblsgm.inference.ml import profile_knot

        record = self._record
        knot = questions.find_knot(record.spec, outcome)
        if not knot:
            own = record.spec.knots_of(questions.outcome_index(record.spec, outcome))
            if own:
                raise InputError(f"Name a knot of {outcome}: {' or '.join(item.label for item in own)}.")
        if not knot or self.method != "ml":
            raise InputError("A profile needs an outcome with a knot, and a fit from fit_ml().")
        assert record.estimate
        if knots is None:
            estimate, sd = self.summary().loc[knot.mean_row, ["estimate", "sd"]]
            low, high = knot.in_user_units(record.estimate.bounds[:, record.spec.knots.index(knot)])
            knots = np.unique(np.clip(estimate + sd * np.linspace(-6, 6, 25), low, high))
        with single_threaded_blas(), np.errstate(all="ignore"):
            return profile_knot(record.spec, record.priors, record.estimate.point, knot, checked_times(knots))

    def __repr__(self) -> str:
        return display.as_text(self._record, self.summary(), self._findings)

    def _repr_html_(self) -> str:
        return display.as_html(self._record, self.summary(), self._findings)


def record_of(fit: Answers) -> Record:
    if not isinstance(fit, Answers):
        raise InputError(f"Give a fit from sample(), find_map(), fit_ml() or load(), not a {type(fit).__name__}.")
    return fit._record


def findings_of(fit: Answers) -> Diagnosis:
    """`Fit.diagnose` without its slower checks on the priors."""
    return fit._findings


def keep_refits(fit: Answers, refits: Sequence[Refit]) -> None:
    fit._record = replace(fit._record, refits=tuple(refits))
    vars(fit).pop("_findings", None)


def robustness_of(fit: Answers) -> pd.DataFrame | None:
    """`Fit.robustness` as far as it has been computed, or None if it was never asked for."""
    return None if fit._record.refits is None else robustness_table(fit._record, fit.summary())


def select_people(data: GrowthData, people: Any) -> GrowthData:
    """Those of `data` with these IDs, or the new people in a frame. With None, everybody."""
    if people is None:
        return data
    if isinstance(people, pd.DataFrame):
        return read_new_people(people, data)
    wanted = [str(person) for person in ([people] if np.ndim(people) == 0 else people)]
    position = {person: i for i, person in enumerate(data.ids)}
    unknown = [person for person in wanted if person not in position]
    if unknown or not wanted:
        raise InputError(
            f"Nobody in this fit has the IDs {unknown[:5]}; its IDs look like {list(data.ids[:3])}. "
            "For new people, pass a long DataFrame of their visits."
        )
    return data.take(np.array([position[person] for person in wanted]))


def checked_times(times: ArrayLike) -> np.ndarray:
    try:
        grid = np.atleast_1d(np.asarray(times)).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        grid = np.array([])
    if grid.ndim != 1 or not grid.size or not np.isfinite(grid).all():
        raise InputError("Times must be a finite number, or a flat list of them.")
    return grid
