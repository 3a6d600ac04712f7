"""A finished fit, by any method, with or without known groups and latent classes."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_pblsgm.data.files.table import label as as_label
from bayes_pblsgm.data.layout.covariates import find_level
from bayes_pblsgm.data.messages import listing
from bayes_pblsgm.data.names import find_column
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.errors import FitWarning, InputError
from bayes_pblsgm.model.options.known_groups import members_of, places_by_group
from bayes_pblsgm.model.options.links import SPLINE
from bayes_pblsgm.model.priors.defaults import Priors
from bayes_pblsgm.model.priors.part_priors import PartPriors, with_label
from bayes_pblsgm.model.rows import knot_rows
from bayes_pblsgm.results import display, people_tables, questions, survival
from bayes_pblsgm.results.checks.diagnosis import diagnosis_of, findings_of, titled
from bayes_pblsgm.results.checks.findings import Diagnosis, gravest_first, has_converged
from bayes_pblsgm.results.cluster_draws import clusters_of, find_cluster, shared_covariates
from bayes_pblsgm.results.differences import cluster_correlations, contrast_table, pair_labels
from bayes_pblsgm.results.fitted import Fitted
from bayes_pblsgm.results.individuals import Asked
from bayes_pblsgm.results.levels import level_at
from bayes_pblsgm.results.observed_scale import OBSERVED, check_scale
from bayes_pblsgm.results.record import Record
from bayes_pblsgm.results.refits.choice import Step, selection_table
from bayes_pblsgm.results.refits.refitting import refit
from bayes_pblsgm.results.refits.relaxations import watched
from bayes_pblsgm.results.refits.verdicts import labelled_robustness
from bayes_pblsgm.results.selected_people import People, checked_times, select_people
from bayes_pblsgm.results.summary import labelled_summary, summary_of
from bayes_pblsgm.threads import single_threaded_blas
from bayes_pblsgm.writing import atomic

if TYPE_CHECKING:
    import xarray as xr

type _Table = Callable[..., pd.DataFrame]


class Leaf(NamedTuple):
    """One class of one group, or a plain fit itself: its label in rows, its title in print, and its own fit."""

    label: str
    title: str
    fit: "Fit"


class Fit:
    """What `GrowthModel.sample`, `find_map`, `fit_ml`, `from_draws` and `load` return. Print it for the findings.

    Attributes
    ----------
    method : "nuts", "map" or "ml"; or "draws", from another sampler
    used_surrogate : bool
        Whether NUTS ran on a surrogate for the likelihood, in any known group, with every draw corrected.
    curves : dict of each outcome's curve, or its classes' curves as in "exact_knot / linear"
    cluster_effects : list of the growth factors that vary between clusters
    link : dict of the outcomes that have one
    by : the covariate whose groups each have their own parameters, or None
    entropy : how well latent classes are told apart, from 0 to 1, or None
    minus2ll, aic, bic
        Of MAP and ML, by the article's own formula. None for NUTS. With weights or clusters, aic is corrected for
        the design, and bic is None.
    """

    # Names with an underscore are for the rest of this package, and not for its users.
    def __init__(
        self,
        data: GrowthData,
        groups: Mapping[str, Fitted],
        by: str | None = None,
        idata: "xr.DataTree | None" = None,
        whole: "Fit | None" = None,
    ) -> None:
        """Without `by`, the one group has an empty label. For a single latent class, `whole` is the full fit."""
        self.data, self.by, self._groups, self._idata, self._whole = data, by, dict(groups), idata, whole
        self._lead_group = first = next(iter(groups.values()))
        self._lead, specs = first.lead, first.mixture.classes
        self.method, self.entropy = first.lead.method, None if by else first.entropy
        self.used_surrogate = any(fitted.lead.weights for fitted in groups.values())
        self.priors: Priors | PartPriors = first.model.priors
        if by:
            self.priors = PartPriors({label: own.model.priors for label, own in groups.items()})
        by_class = zip(data.outcomes, *([curve.name for curve in spec.curves] for spec in specs), strict=True)
        self.curves = {name: " / ".join(own) if len(set(own)) > 1 else own[0] for name, *own in by_class}
        self.common = list(dict.fromkeys(name for spec in specs for name in spec.common))
        self.varying, self.first_visit = specs[0].varying, specs[0].first_visit
        self.cluster_effects = list(specs[0].clustered)
        self.link = {data.outcomes[k]: SPLINE for k in specs[0].links.splines}
        self.n_parameters = sum(own.mixture.n_parameters for own in groups.values())
        self.minus2ll, self.aic, self.bic = map(self._information.get, ("minus2ll", "aic", "bic"))

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """A row for each parameter, in the original frame and the user's units, with a `prob` interval.

        Columns: estimate, sd, lower, upper; for NUTS ess_bulk, ess_tail and r_hat; for ML p_value; with weights or
        clusters design_effect; with imputations fmi, and the ESS and R-hat of the worst one.

        Examples
        --------
        >>> fit.summary().loc["factor_mean[R.slope1]", ["estimate", "sd"]].round(2).to_dict()
        {'estimate': 1.92, 'sd': 0.02}
        """
        return labelled_summary(self._records, prob)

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
        return self._gathered(diagnosis_of)

    def robustness(self) -> pd.DataFrame:
        """The knots' means, SDs, correlations and effects, as fitted and with each assumption relaxed.

        The refits are by MAP. Unless `sample` has run them, the first call does, and the fit then keeps them and
        what they add to `warnings`. Rows are (model, parameter). Columns: estimate, sd, lower, upper; before, the
        MAP estimate without the relaxation; shift, from that in SDs; gain, the fall in −2 log L; gain_se;
        extra_parameters; and verdict. See docs/reference/checks.md#the-robustness-table.
        """
        self._require_whole()
        known = self.warnings
        for fitted in self._groups.values():
            refit(fitted)
        for text in (text for text in self.warnings if text not in known):
            warnings.warn(text, FitWarning, stacklevel=2)
        return labelled_robustness(self._records)

    def selection(self) -> pd.DataFrame:
        """Each model that the default tried by MAP, from the published one to the chosen one.

        Columns: n_parameters, minus2ll, aic, chosen; the estimate of each headline quantity; and remark.
        A model that you named in full has one row, with this fit's own values. See docs/which-model.md.
        """
        if choice := self._lead.choice:
            return selection_table(choice.steps)
        rows = [with_label(row, label) for label, record in self._records.items() for row in watched(record)]
        name, table = (
            display.model_name([[record.spec for record in self._records.values()]]),
            self.summary()["estimate"],
        )
        estimates = {row: table[row] for row in rows if row in table}
        return selection_table((Step(name, self.n_parameters, self.minus2ll, self.aic, True, "as named", estimates),))

    @property
    def idata(self) -> "xr.DataTree":
        """The fit as a DataTree for ArviZ. For MAP and ML its posterior holds draws from the normal approximation."""
        from bayes_pblsgm.results.idata import to_datatree

        self._require_whole()
        if self._idata is None:
            self._idata = to_datatree(self.data, self._groups)
        return self._idata

    def add_groups(self, *groups: str, draws: int | None = None, random_seed: int = 0) -> "xr.DataTree":
        """Add "prior", "prior_predictive" or "posterior_predictive" to `idata`, and return it.

        By default they have 200 `draws`, but a sampled fit's posterior predictive has one for each of its own.
        """
        from bayes_pblsgm.results.idata import join_groups, requested_group

        if draws is not None and draws < 1:
            raise InputError(f"draws must be at least 1, not {draws}.")
        tree, seeded = self.idata, list(enumerate(self._groups.items(), random_seed))
        for name in groups:
            tree[name] = join_groups(
                self.data, {x: requested_group(own, name, draws, seed) for seed, (x, own) in seeded}
            )
        return tree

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
        return self._of_people(people, partial(people_tables.factor_table, prob=prob, seed=random_seed))

    def clusters(self, *, prob: float = 0.95, random_seed: int = 0) -> pd.DataFrame:
        """Each cluster's effects: how far its mean growth factors lie from what the covariates predict.

        Columns: group (with `by`), cluster, n_people, outcome, factor, estimate, sd, lower, upper.
        """
        return self._of_groups(None, lambda fitted, _: people_tables.cluster_table(fitted, prob, random_seed))

    def predict(
        self,
        times: ArrayLike,
        *,
        people: People | None = None,
        covariates: Mapping[str, object] | None = None,
        time_varying: Mapping[str, object] | None = None,
        cluster: object = None,
        new_cluster: bool = False,
        noise: bool = False,
        scale: str = OBSERVED,
        prob: float = 0.95,
        random_seed: int = 0,
    ) -> pd.DataFrame:
        """The expected curve at `times`, on the scale of the file, or with `noise` a new observation.

        Without `people` it is the population's, at `covariates` (by default their averages and reference
        levels). `people` are IDs, or a long frame with new people's id, time, outcomes and covariates.
        `time_varying` has paths, such as ``{"ged": [0, 0, 1]}``: one value, or one for each time. Without a path,
        such a covariate is at its baseline, for people too.
        With `cluster_effects` it is the mean over all clusters, or that of a known `cluster`, or of a `new_cluster`.
        With classes it averages over them. With a link it is on the observed `scale`, unless that is "latent". An
        ordinal outcome has the probability of each category, or with the scale "score" its expected category.
        Columns: id (for people), group (with `by`), outcome, category (of ordinal outcomes), time, estimate, sd, lower,
        upper.

        Examples
        --------
        >>> fit.predict([72, 120])[["outcome", "time", "estimate"]].round()
          outcome   time  estimate
        0       R   72.0      66.0
        1       R  120.0     128.0
        2       M   72.0      47.0
        3       M  120.0     110.0
        """
        paths = {} if time_varying is None else time_varying
        asked = Asked(checked_times(times), paths, noise, check_scale(scale), prob, random_seed)
        if cluster is not None or new_cluster:
            name = clusters_of(self.data).cluster_name
            if people is not None or (cluster is not None and new_cluster):
                raise InputError(f"Give one of people, cluster and new_cluster. New people's frame can have {name}.")
            asked = asked._replace(cluster=None if new_cluster else find_cluster(self.data, cluster))
            asked = asked._replace(new_cluster=new_cluster)
        if asked.cluster is not None and self.by:
            covariates = {x: y for x, y in (covariates or {}).items() if not find_column([self.by], x)}
            covariates[self.by] = shared_covariates(self.data, asked.cluster)[self.by]
        return self._of_people_or_groups(
            people, covariates, people_tables.people_curves, people_tables.population_curves, asked
        )

    def survival(
        self,
        times: ArrayLike,
        *,
        people: People | None = None,
        covariates: Mapping[str, object] | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """The probability of being free of the event at `times`, on the scale of the file.

        Without `people` it is the population's, at `covariates`. For people, as in `predict`, it is given their visits
        before any event, and that they were free of it at the last of those. Nothing that happened later is used.
        Columns: id (for people), group (with `by`), time, estimate, sd, lower, upper.
        """
        survival.require_event(self.data)
        how = checked_times(times), prob
        return self._of_people_or_groups(
            people, covariates, survival.people_survival, survival.population_survival, *how
        )

    def residuals(self) -> pd.DataFrame:
        """Each value against the person's own curve. Columns: id, outcome, time, observed, fitted, residual.

        With `residuals` it also has standardised: in SDs at that time, less what earlier residuals predict.
        With censored values it has censored, and their residual is the one that the model expects beyond the limit.
        With a link or an ordinal outcome, fitted and residual are on the latent scale, and latent is the value there.
        With imputations they are those of the first.
        """
        return self._of_people(None, people_tables.residuals)

    def knot_order(self, prob: float = 0.95) -> pd.DataFrame:
        """For each pair of knots, the difference of their means and the share of people who turn in that order.

        On the row ``M.knot - R.knot``, ``p_positive`` is the probability that R's mean knot comes first.
        """
        return self._of_records(lambda record: questions.knot_order(record, prob))

    def level_at(self, time: float, prob: float = 0.95) -> pd.DataFrame:
        """People's true level at a `time` on the file's scale: its mean, SD and correlation with each growth factor.

        Rows are (outcome, quantity). With covariates they are for the reference group, as in the summary.

        Examples
        --------
        >>> fit.level_at(130).loc["R"].index[:3].tolist()
        ['mean', 'SD', 'correlation with R.intercept']
        """
        if len(times := checked_times(time)) > 1:
            raise InputError("level_at takes one time.")
        with single_threaded_blas():
            return self._of_records(lambda record: level_at(record, times[0], prob))

    def regress(self, outcome: str, on: str | Sequence[str], prob: float = 0.95) -> pd.DataFrame:
        """The regression of each growth factor of `outcome` on all others of `on`, from Ψ.

        Each is an outcome or one growth factor, such as "R.knot", and `on` may be a list of those.
        """
        return self._of_records(lambda record: questions.regression(record, outcome, on, prob))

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
        Where it interacts with another, rows such as ``R.knot ~ INCOME`` are that one's simple slopes at those values.
        """
        if covariate == self.by:
            raise InputError(f"Each group of {self.by} has its own parameters: see summary() and differences().")
        item = questions.find_covariate(self.data, covariate)
        at, others = questions.default_values(item) if at is None else at, others or {}
        if self.by:
            return self._of_parts(lambda part: part.groups(covariate, at, others=others, prob=prob))
        table, mixture = (
            self._of_records(lambda x: questions.groups(x, covariate, at, others, prob)),
            self._lead_group.mixture,
        )
        if covariate not in mixture.predictors:
            return table
        shares = questions.class_shares(self._lead_group, covariate, at, others, prob)
        return pd.concat([shares, table]) if any(spec.shifts_with(item) for spec in mixture.classes) else shares

    def profile(self, outcome: str, knots: ArrayLike | None = None) -> pd.DataFrame:
        """The likelihood profile of an outcome's mean knot, at `knots` on the scale ``time - time_origin``.

        Where it has several, name one, as in "R.knot2".
        Columns: knot; minus2ll by the article's formula; minus2ll_smooth with the smoothed knot loading. With weights
        or clusters, divide their differences by the knot's design effect.
        """
        self._require_whole()
        if self._lead.copies:
            raise InputError("A profile belongs to one data set. Take it from a fit in fit.imputations.")
        if self._lead.in_class:
            raise InputError(
                "A class's knot has no profile of its own: as the knot is moved, people change class and the classes "
                "swap. Use sample(), whose intervals need no profile."
            )
        table = self._of_records(lambda record: questions.profile(record, outcome, knots))
        return table.reset_index("group").reset_index(drop=True) if self.by else table

    @cached_property
    def imputations(self) -> dict[str, "Fit"]:
        """Each imputed copy's own fit, by its label. It is empty if the data have no imputations."""
        self._require_whole()
        copies = enumerate(self.data.copies.items())
        return {x: Fit(data, {y: own.copies[i] for y, own in self._groups.items()}, self.by) for i, (x, data) in copies}

    def part(self, label: str | int) -> "Fit":
        """One group, as a whole fit of its own; or one class, with the people who are likeliest to be in it."""
        if not self._parts:
            raise InputError("This fit has no groups or classes. See by= and classes= of GrowthModel.")
        if as_label(label) not in self._parts:
            raise InputError(f"This fit has no {self._noun} {label!r}. Choose from {listing(self._parts)}.")
        return self._parts[as_label(label)]

    def differences(self, prob: float = 0.95) -> pd.DataFrame:
        """For each pair of groups or classes, the difference in each parameter that both have and do not share.

        Rows are such as ``factor_corr[girl - boy, R.knot, M.knot]``. ``p_positive`` is the share of draws above 0.
        """
        if not self._parts:
            raise InputError("This fit has no groups or classes to compare. See by= and classes= of GrowthModel.")
        linked = partial(cluster_correlations, self.data, self.by, self._groups) if self.by else None
        return contrast_table({label: part._lead_group for label, part in self._parts.items()}, prob, linked)

    def membership(self, people: People | None = None) -> pd.DataFrame:
        """Each person's probability of being in each class, given their data: a row an ID, and a column a class.

        `people` is as in `Fit.people`. ``.idxmax(axis=1)`` gives their likeliest classes.
        """
        self._require_whole()
        table = self._of_people(people, people_tables.membership_table).set_index(["id", "group"] if self.by else "id")
        return table.set_axis(pd.RangeIndex(1, table.shape[1] + 1, name="class"), axis=1)

    def classification(self) -> pd.DataFrame:
        """The classification table: mean class probabilities, and n_people, by people's likeliest class."""
        self._require_whole()
        return self._of_parts(Fit.classification) if self.by else people_tables.classification(self._lead_group)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the fit, with its data, as netCDF. `load` opens it, and so does xarray."""
        from bayes_pblsgm.results.storage.saved_parts import save

        self._require_whole()
        save(self, path, overwrite)

    def report(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one self-contained HTML page with the findings, diagnostics, figures and methods."""
        from bayes_pblsgm.html_report import render_report

        self._require_whole()
        with atomic(path, overwrite=overwrite) as temporary:
            temporary.write_text(render_report(self), encoding="utf-8")

    def __repr__(self) -> str:
        return self._displayed(display.as_text)

    def _repr_html_(self) -> str:
        return self._displayed(display.as_html)

    def _displayed(self, show: Callable[..., str]) -> str:
        tables = {title: display.headline(fit._record, summary_of(fit._record)) for _, title, fit in self._leaves}
        table = pd.concat(tables) if self._parts else tables[""]
        return show(self._overview, table, self._main_differences(), self._lead.choice, self._findings)

    @property
    def _overview(self) -> list[str]:
        model, of_parts = (
            display.describe_classes(self._lead_group.mixture.classes),
            display.describe_search(self._lead_group),
        )
        if self.by:
            model, of_parts = f"{model}; by {self.by}", display.describe_groups(self.by, self._groups)
        records, model = list(self._records.values()), f"{model}; {self.n_parameters} parameters"
        return display.overview(records, model, self.data, self._information) + of_parts

    def _main_differences(self) -> pd.DataFrame | None:
        """The differences between known groups in their knots, or without a knot in their means."""
        if not self.by or self._lead.in_class:
            return None
        means, spreads = knot_rows(self._lead.spec)
        rows = [*means, *spreads] or [factor.mean_row for factor in self._lead.spec.means]
        return self.differences().loc[[with_label(x, name) for name in pair_labels(self._parts).values() for x in rows]]

    @cached_property
    def _information(self) -> dict[str, float]:
        own = [fitted.information for fitted in self._groups.values()]
        if not (self.by and own[0]):
            return own[0]
        # Each group's weights were scaled to a mean of 1.
        scales = [self.data.weights[places].mean() for places in self._places(self.data).values()]
        deviance, aic = (float(np.dot(scales, [x[name] for x in own])) for name in ("minus2ll", "aic"))
        bic = {} if self.data.sampling else {"bic": deviance + self.n_parameters * float(np.log(self.data.n_people))}
        return {"minus2ll": deviance, "aic": aic, **bic}

    @property
    def _findings(self) -> Diagnosis:
        """`diagnose` without its slower checks on the priors."""
        return self._gathered(findings_of)

    def _gathered(self, check: Callable[[Fitted], Diagnosis]) -> Diagnosis:
        if self._whole:
            return self._whole._gathered(check)
        return gravest_first(titled({f"{self.by} = {label}": check(own) for label, own in self._groups.items()}))

    def _require_whole(self) -> None:
        if self._whole:
            raise InputError("That needs all the classes together. Ask the whole fit, and not fit.part(...).")

    @property
    def _noun(self) -> str:
        return "group" if self.by else "class"

    @cached_property
    def _parts(self) -> dict[str, "Fit"]:
        """Its known groups, or else its latent classes, by label. A plain fit has none."""
        if self.by:
            return {label: Fit(own.mixture.data, {"": own}) for label, own in self._groups.items()}
        records = self._lead_group.by_label.items()
        return {label: Fit(x.spec.data, {"": Fitted.alone(x)}, whole=self) for label, x in records if label}

    @property
    def _by_title(self) -> dict[str, "Fit"]:
        """Each known group by its title, or else the fit itself without one."""
        return {f"{self.by} = {label}": part for label, part in self._parts.items()} if self.by else {"": self}

    @cached_property
    def _leaves(self) -> list[Leaf]:
        found = []
        for label, part in self._parts.items():
            title = f"{self.by} = {label}" if self.by else f"Class {label}"
            found += [Leaf(_joined(label, x.label), _joined(title, x.title), x.fit) for x in part._leaves]
        return found or [Leaf("", "", self)]

    @property
    def _records(self) -> dict[str, Record]:
        return {leaf.label: leaf.fit._lead for leaf in self._leaves}

    @property
    def _record(self) -> Record:
        """The only record. A fit with groups or classes raises an `InputError`."""
        if self._parts:
            raise InputError(f"That takes one {self._noun} at a time, such as fit.part({next(iter(self._parts))!r}).")
        return self._lead

    def _of_parts(self, ask: Callable[["Fit"], pd.DataFrame]) -> pd.DataFrame:
        """Stack the tables of the parts for which `ask` succeeds. If it fails for all, raise the first error."""
        tables, errors = {}, []
        for label, part in self._parts.items():
            try:
                tables[label if self.by else int(label)] = ask(part)
            except InputError as error:
                errors.append(error)
        if not tables:
            raise errors[0]
        return pd.concat(tables, names=[self._noun])

    def _of_records(self, ask: Callable[[Record], pd.DataFrame]) -> pd.DataFrame:
        return self._of_parts(lambda part: part._of_records(ask)) if self._parts else ask(self._lead)

    def _places(self, data: GrowthData) -> dict[str, np.ndarray]:
        """Where each known group's people are in `data`."""
        return places_by_group(data, self.by, list(self._groups)) if self.by else {"": np.arange(data.n_people)}

    def _members(self, data: GrowthData) -> list[tuple[str, GrowthData]]:
        """Each known group's label, and its people in `data`."""
        if not self.by:
            return [("", data)]
        return [(label, members_of(data, self.by, own)) for label, own in self._places(data).items()]

    def _of_people_or_groups(
        self, people: People | None, covariates: Mapping[str, object] | None, own: _Table, mean: _Table, *how: object
    ) -> pd.DataFrame:
        """The table of the `people`'s `own`, or else the population's `mean` at these `covariates`."""
        if people is None:
            return self._of_groups(covariates, lambda fitted, at: mean(fitted, at, *how))
        if covariates:
            raise InputError("People have their own covariates. Give either people or covariates.")
        return self._of_people(people, lambda fitted, data: own(fitted, data, *how))

    def _of_groups(
        self, covariates: Mapping[str, object] | None, ask: Callable[[Fitted, Mapping[str, object]], pd.DataFrame]
    ) -> pd.DataFrame:
        """Apply `ask` to each known group, or to the one that the `covariates` name, with the other covariates."""
        at, labels = covariates or {}, tuple(self._groups)
        if self.by and (named := [name for name in at if find_column([self.by], name)]):
            labels = (labels[find_level(self.by, labels, at[named[0]])],)
            at = {name: value for name, value in at.items() if name != named[0]}
        with single_threaded_blas():
            tables = {label: ask(self._groups[label], at) for label in labels}
        return pd.concat(tables, names=["group"]).reset_index("group", drop=not self.by).reset_index(drop=True)

    def _of_people(self, people: People | None, ask: Callable[[Fitted, GrowthData], pd.DataFrame]) -> pd.DataFrame:
        """Apply `ask` to each known group's `people`, and return the rows in the order of `people`."""
        data = select_people(self.data, people)
        with single_threaded_blas():
            tables = {label: ask(self._groups[label], own) for label, own in self._members(data)}
        if not self.by:
            return tables[""]
        for label, own in tables.items():
            own.insert(1, "group", label)
        table = pd.concat(tables, ignore_index=True)
        order = pd.Index(data.ids).unique().get_indexer(table["id"])
        return table.iloc[np.argsort(order, kind="stable")].reset_index(drop=True)


def _joined(outer: str, inner: str) -> str:
    return f"{outer}, {inner}" if inner else outer


def require_fit(fit: object) -> Fit:
    if not isinstance(fit, Fit):
        raise InputError(f"Give a fit from sample(), find_map(), fit_ml() or load(), not a {type(fit).__name__}.")
    return fit
