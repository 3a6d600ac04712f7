"""All that a finished fit can be asked. `Fit` adds its files, which need the plots and the report."""

import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.errors import FitWarning, InputError, guarded
from bayes_pblsgm.model.part_priors import PartPriors, with_label
from bayes_pblsgm.model.priors import Priors
from bayes_pblsgm.results import convergence, display, individuals, questions
from bayes_pblsgm.results.asked import People, checked_times, select_people
from bayes_pblsgm.results.choice import Step, selection_table
from bayes_pblsgm.results.exact_checks import check_quadrature, check_unseen
from bayes_pblsgm.results.findings import Diagnosis, Finding, checked, gravest_first, has_converged
from bayes_pblsgm.results.group_means import at_average, with_average_knots
from bayes_pblsgm.results.knot_checks import check_knots
from bayes_pblsgm.results.offset import check_offset
from bayes_pblsgm.results.prior import prior_draws
from bayes_pblsgm.results.record import OFFSET, Record, Refit
from bayes_pblsgm.results.refitting import refits_until_interrupted
from bayes_pblsgm.results.relaxations import watched
from bayes_pblsgm.results.residual_table import residual_table
from bayes_pblsgm.results.robustness import check_robustness, settled_topics
from bayes_pblsgm.results.sampling_checks import check_sampling
from bayes_pblsgm.results.sensitivity import check_priors
from bayes_pblsgm.results.summary import mixing, summarise
from bayes_pblsgm.results.verdicts import robustness_table
from bayes_pblsgm.threads import single_threaded_blas

if TYPE_CHECKING:
    import xarray as xr


_PEOPLE_DRAWS, _RESIDUAL_DRAWS = 1000, 200


class Leaf(NamedTuple):
    """A part that has a record of its own: its label in rows, its title in print, and its answers."""

    label: str
    title: str
    fit: "Answers"


class Answers:
    """Its methods are public, as those of `Fit`. The layers above use the functions below to see inside.

    Fits with groups or classes override what differs for them: see `divided`.
    """

    entropy: float | None = None
    by: str | None = None
    _unfinished: Sequence[Finding] = ()  # If `run_checks` itself failed.

    def __init__(self, record: Record, idata: "xr.DataTree | None" = None) -> None:
        self._record, self._idata = record, idata
        self._summaries: dict[float, pd.DataFrame] = {}
        self.method: str = record.method
        self.data: GrowthData = record.spec.data
        self.priors: Priors | PartPriors = record.priors
        self.curves = {name: curve.name for name, curve in zip(self.data.outcomes, record.spec.curves, strict=True)}
        self.common: list[str] = record.spec.common
        self.varying: list[str] = record.spec.varying
        self.first_visit: list[str] = record.spec.first_visit
        self.n_parameters: int = record.spec.n_parameters
        self.minus2ll, self.aic, self.bic = (self._information.get(name) for name in ("minus2ll", "aic", "bic"))

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """A row for each parameter, in the original frame and the user's units, with a `prob` interval.

        Columns: estimate, sd, lower, upper; for NUTS ess_bulk, ess_tail and r_hat; for ML p_value; with weights or
        clusters design_effect.

        Examples
        --------
        >>> fit.summary().loc["factor_mean[R.slope1]", ["estimate", "sd"]].round(2).to_dict()
        {'estimate': 1.92, 'sd': 0.02}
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
        record = self._record
        if record.sampled:
            run = checked("convergence", lambda: convergence.check_sampler(record, self.summary(), {"": record.spec}))
        else:
            run = checked("convergence", lambda: convergence.check_optimiser(record, average_of(self)))
        own = own_findings(self, mixed=not record.sampled or has_converged(run))
        design = checked("design", lambda: check_sampling(self.data, self.n_parameters))
        data = checked("data", lambda: convergence.check_design(record, average_of(self)))
        return gravest_first([*run, *own, *design, *data, *self._unfinished])

    @cached_property
    def _average(self) -> pd.DataFrame:
        return at_average(self._record, self.summary())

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
        return gravest_first([*self._findings, *checked("prior", lambda: check_priors(self._record))])

    def robustness(self) -> pd.DataFrame:
        """The knots' means, SDs, correlations and effects, as fitted and with each assumption relaxed.

        The refits are by MAP. Unless `sample` has run them, the first call does, and the fit then keeps them and
        what they add to `warnings`. Rows are (model, parameter). Columns: estimate, sd, lower, upper; before, the
        MAP estimate without the relaxation; shift, from that in SDs; gain, the fall in −2 log L; gain_se;
        extra_parameters; and verdict. See docs/robustness.md.
        """
        known = self.warnings
        self._refit(None)
        self._note_unfinished(())
        for text in self.warnings:
            if text not in known:
                warnings.warn(text, FitWarning, stacklevel=2)
        return self._robustness_table()

    def selection(self) -> pd.DataFrame:
        """Each model that the default tried by MAP, from the published one to the chosen one.

        Columns: n_parameters, minus2ll, aic, chosen; the estimate of each headline quantity; and remark.
        A model that you named in full has one row, with this fit's own values. See docs/which-model.md.
        """
        if choice := self._lead.choice:
            return selection_table(choice.steps)
        leaves, table = self._leaves(), self.summary()["estimate"]
        rows = [with_label(row, leaf.label) for leaf in leaves for row in watched(record_of(leaf.fit))]
        name = display.model_name([[record_of(leaf.fit).spec for leaf in leaves]])
        estimates = {row: table[row] for row in rows if row in table}
        return selection_table((Step(name, self.n_parameters, self.minus2ll, self.aic, True, "as named", estimates),))

    @property
    def idata(self) -> "xr.DataTree":
        """What ArviZ takes. For MAP and ML its posterior holds draws from the normal approximation."""
        if self._idata is None:
            self._idata = self._to_datatree()
        return self._idata

    def add_groups(self, *groups: str, draws: int | None = None, random_seed: int = 0) -> "xr.DataTree":
        """Add "prior", "prior_predictive" or "posterior_predictive" to `idata`, and return it.

        By default they have 200 `draws`, but a sampled fit's posterior predictive has one for each of its own.
        """
        if draws is not None and draws < 1:
            raise InputError(f"draws must be at least 1, not {draws}.")
        for group in groups:
            self.idata[group] = self._requested_group(group, draws, random_seed)
        return self.idata

    def people(self, people: People | None = None, *, prob: float = 0.95, random_seed: int = 0) -> pd.DataFrame:
        """Each person's growth factors, with intervals that include the uncertainty of the parameters.

        `people` are IDs, or a long frame of new people's visits; by default, everybody. Columns: id,
        outcome, factor, estimate, sd, lower, upper. ``knot_time`` is the knot on the scale of the file.
        With classes they average over those that have the factor, and a column gives the probability of being in one.

        Examples
        --------
        >>> fit.people(["1"]).query("outcome == 'R'")["factor"].tolist()
        ['intercept', 'slope1', 'slope2', 'knot', 'knot_time']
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
        With classes it averages over them.
        Columns: id (for people), group (with `by`), outcome, time, estimate, sd, lower, upper.

        Examples
        --------
        >>> fit.predict([72, 120])[["outcome", "time", "estimate"]].round()
          outcome   time  estimate
        0       R   72.0      66.0
        1       R  120.0     128.0
        2       M   72.0      47.0
        3       M  120.0     110.0
        """
        grid, paths, spec = checked_times(times), {} if time_varying is None else time_varying, self._lead.spec
        with single_threaded_blas():
            if people is None:
                curves = self._population_curves(grid, covariates or {}, paths, noise, random_seed)
                return individuals.curve_table(spec, curves, grid, ("",), noise, prob).drop(columns="id")
            if covariates:
                raise InputError("People have their own covariates. Give either people or covariates.")
            found = self._people_curves(select_people(self.data, people), grid, paths, noise, random_seed)
            tables = [individuals.curve_table(spec, curves, grid, some.ids, noise, prob) for some, curves in found]
        return pd.concat(tables, ignore_index=True)

    def residuals(self) -> pd.DataFrame:
        """Each value against the person's own curve. Columns: id, outcome, time, observed, fitted, residual.

        With `residuals` it also has standardised: in SDs at that time, less what earlier residuals predict.
        With censored values it has censored, and their residual is the one that the model expects beyond the limit.
        """
        return residuals_of(self, self.data)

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

    def part(self, label: str | int) -> "Answers":
        """One group, as a whole fit of its own; or one class, with the people who are likeliest to be in it."""
        raise InputError("This fit has no groups or classes. See by= and classes= of GrowthModel.")

    def differences(self, prob: float = 0.95) -> pd.DataFrame:
        """For each pair of groups or classes, the difference in each parameter that both have and do not share.

        Rows are such as ``factor_corr[girl - boy, R.knot, M.knot]``. ``p_positive`` is the share of draws above 0.
        """
        raise InputError("This fit has no groups or classes to compare. See by= and classes= of GrowthModel.")

    def membership(self, people: People | None = None) -> pd.DataFrame:
        """Each person's probability of being in each class, given their data: a row an ID, and a column a class.

        `people` are as `people` takes them. ``.idxmax(axis=1)`` gives their likeliest classes.
        """
        ids = pd.Index(select_people(self.data, people).ids, name="id")
        return pd.DataFrame(1.0, ids, pd.RangeIndex(1, 2, name="class"))

    def classification(self) -> pd.DataFrame:
        """For the people who are likeliest to be in each class: their average probability of each, and n_people."""
        return pd.DataFrame({1: 1.0, "n_people": self.data.n_people}, pd.Index([1], name="likeliest class"))

    def __repr__(self) -> str:
        return self._displayed(display.as_text)

    def _repr_html_(self) -> str:
        return self._displayed(display.as_html)

    def _displayed(self, show: Callable[..., str]) -> str:
        return show(overview_of(self), self._headline(), self._main_differences(), self._lead.choice, self._findings)

    # What follows is all that differs with groups or classes, beyond the public methods that those override.

    def _leaves(self) -> list[Leaf]:
        return [Leaf("", "", self)]

    @property
    def _lead(self) -> Record:
        """The first leaf's record, for what all have alike."""
        return record_of(self._leaves()[0].fit)

    @property
    def _information(self) -> dict[str, float]:
        return self._record.information

    def _rows(self) -> dict[str, np.ndarray]:
        return self._record.rows

    def _describe(self) -> list[str]:
        """The model in a line, and then whatever is to be said of its parts."""
        return [display.describe_curves(self._record.spec)]

    def _headline(self) -> pd.DataFrame:
        return display.headline(self._record, self.summary())

    def _main_differences(self) -> pd.DataFrame | None:
        return None

    def _values_of(self, covariate: str) -> list[object]:
        return questions.default_values(questions.find_covariate(self.data, covariate))

    def _refit(self, progressbar: bool | None) -> None:
        """Run any checks of robustness that it lacks. See `refitting.checking` for `progressbar`."""
        if (refits := self._record.refits) is None or any(refit.error for refit in refits):
            keep_refits(self, refits_until_interrupted(self._record, progressbar))

    def _note_unfinished(self, findings: Sequence[Finding]) -> None:
        self._unfinished = findings
        vars(self).pop("_findings", None)

    def _robustness_table(self) -> pd.DataFrame | None:
        return (
            None
            if self._record.refits is None
            else robustness_table(self._record, with_average_knots(self._record, self.summary()))
        )

    def _to_datatree(self) -> "xr.DataTree":
        from bayes_pblsgm.results.idata import to_datatree

        return to_datatree(self._record)

    def _requested_group(self, group: str, draws: int | None, seed: int) -> "xr.Dataset":
        from bayes_pblsgm.results.idata import requested_group

        return requested_group(self._record, group, draws, seed)

    def _population_curves(
        self, times: np.ndarray, covariates: Mapping[str, object], paths: Mapping[str, object], noise: bool, seed: int
    ) -> np.ndarray:
        spec, draws, rng = self._record.spec, self._record.draws.flatten(), np.random.default_rng(seed)
        return individuals.population_curves(spec, draws, times, covariates, paths, noise, rng)

    def _people_curves(
        self, data: GrowthData, times: np.ndarray, paths: Mapping[str, object], noise: bool, seed: int
    ) -> Iterator[tuple[GrowthData, np.ndarray]]:
        spec, rng = self._record.spec, np.random.default_rng([seed, 1])
        for batch in individuals.draw_people(spec, self._record.draws.thin(_PEOPLE_DRAWS), data, seed):
            yield batch.data, individuals.curves_at(spec, batch, times, paths, noise, rng)

    def _residual_table(self, data: GrowthData) -> pd.DataFrame:
        return residual_table(self._record.spec, self._record.draws.thin(_RESIDUAL_DRAWS), 0, data)

    def _new_people(self, data: GrowthData, n_draws: int, prior: bool, rng: np.random.Generator) -> np.ndarray:
        draws = prior_draws(self._record, n_draws, rng) if prior else self._record.draws.thin(n_draws)
        return individuals.new_people(self._record.spec, draws, data, rng)


def own_findings(fit: Answers, *, mixed: bool, keep: Collection[int] = ()) -> list[Finding]:
    """Those on a model's curves and knots, which each class has too. See `check_knots` for `keep`."""
    record = fit._record
    found = checked("unseen knots", lambda: check_unseen(record, mixed=mixed))
    if record.stopped_early:  # A trial's draws would raise doubts that are only its own.
        return found
    found += checked("intervals", lambda: convergence.check_intervals(record, fit.summary()))
    found += checked(OFFSET, lambda: check_offset(record, fit.summary()))
    found += checked("quadrature", lambda: check_quadrature(record))
    cheap = checked("knot", lambda: check_knots(record, average_of(fit), keep))
    refitted = checked("robustness", lambda: check_robustness(record, with_average_knots(record, fit.summary())))
    settled = guarded(lambda: settled_topics(record, with_average_knots(record, fit.summary())), lambda _: set[str]())
    return [*found, *refitted, *(finding for finding in cheap if finding.topic not in settled)]


def average_of(fit: Answers) -> pd.DataFrame:
    """Its summary `at_average`. Checks read that, so that they treat all groups alike."""
    return fit._average


def leaves_of(fit: Answers) -> list[Leaf]:
    """Each class of each group, or the fit itself without a label."""
    return _checked(fit)._leaves()


def data_of(fit: Answers) -> GrowthData:
    return _checked(fit).data


def lead_of(fit: Answers) -> Record:
    """A record for what all of a fit's parts have alike: the method, the outcomes and the kind of residuals."""
    return _checked(fit)._lead


def information_of(fit: Answers) -> dict[str, float]:
    return fit._information


def rows_of(fit: Answers) -> dict[str, np.ndarray]:
    """(chain, draw) values of each row of the summary."""
    return fit._rows()


def description_of(fit: Answers) -> list[str]:
    return fit._describe()


def overview_of(fit: Answers) -> list[str]:
    model, *of_parts = fit._describe()
    return (
        display.overview(
            [record_of(leaf.fit) for leaf in fit._leaves()],
            f"{model}; {fit.n_parameters} parameters",
            fit.data,
            fit._information,
        )
        + of_parts
    )


def headline_of(fit: Answers) -> pd.DataFrame:
    return fit._headline()


def main_differences(fit: Answers) -> pd.DataFrame | None:
    """Those of known groups in their knots."""
    return fit._main_differences()


def run_checks(fit: Answers, progressbar: bool | None) -> None:
    """The refits of `Fit.robustness`. If they fail, the fit has a warning in their place."""

    def refit() -> list[Finding]:
        fit._refit(progressbar)
        return []

    fit._note_unfinished(checked("robustness", refit))


def residuals_of(fit: Answers, data: GrowthData) -> pd.DataFrame:
    """`Fit.residuals` for these people."""
    with single_threaded_blas():
        return fit._residual_table(data)


def new_people(fit: Answers, data: GrowthData, n_draws: int, prior: bool, rng: np.random.Generator) -> np.ndarray:
    """(draw, person, occasion, outcome) values at the times and covariates of `data`, from the fit or its `prior`."""
    return fit._new_people(data, n_draws, prior, rng)


def requested_of(fit: Answers, group: str, draws: int | None, seed: int) -> "xr.Dataset":
    return fit._requested_group(group, draws, seed)


def _checked(fit: Answers) -> Answers:
    if not isinstance(fit, Answers):
        raise InputError(f"Give a fit from sample(), find_map(), fit_ml() or load(), not a {type(fit).__name__}.")
    return fit


def record_of(fit: Answers) -> Record:
    return _checked(fit)._record


def findings_of(fit: Answers) -> Diagnosis:
    """`Fit.diagnose` without its slower checks on the priors."""
    return fit._findings


def keep_refits(fit: Answers, refits: Sequence[Refit]) -> None:
    fit._record = replace(fit._record, refits=tuple(refits))
    vars(fit).pop("_findings", None)


def robustness_of(fit: Answers) -> pd.DataFrame | None:
    """`Fit.robustness` as far as it has been computed, or None if it was never asked for."""
    return fit._robustness_table()
