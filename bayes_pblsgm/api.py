"""The model that users build and fit."""

import pickle
import secrets
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from bayes_pblsgm.class_model import ClassModel
from bayes_pblsgm.curves import AUTO, CommonChoice, CurveChoice
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.errors import FitWarning, InputError
from bayes_pblsgm.fit import Fit, GroupFit
from bayes_pblsgm.inference.additions import Additions, find_additions, require_no_additions
from bayes_pblsgm.inference.estimate import person_log_likelihood
from bayes_pblsgm.inference.settings import Settings, scheme_of
from bayes_pblsgm.model.class_choices import (
    ClassChoice,
    Names,
    check_class_options,
    class_curves,
    predictors_of,
)
from bayes_pblsgm.model.class_priors import ClassPriors
from bayes_pblsgm.model.distributions import Prior
from bayes_pblsgm.model.effects import EffectChoice, FirstVisitChoice, VaryingChoice
from bayes_pblsgm.model.known_groups import grouping, per_group, require_variety, split_people
from bayes_pblsgm.model.part_priors import PartPriors, own_priors
from bayes_pblsgm.model.priors import Priors
from bayes_pblsgm.model.request import Model, Request, count_parameters, specs_of
from bayes_pblsgm.model.serial import KINDS, ResidualChoice
from bayes_pblsgm.model.serial_values import ByTime
from bayes_pblsgm.model.spec import Spec
from bayes_pblsgm.model.stated import stated_parameters
from bayes_pblsgm.model.values import TimeEffects
from bayes_pblsgm.results.answers import run_checks
from bayes_pblsgm.results.choice import Choice
from bayes_pblsgm.results.display import describe_classes
from bayes_pblsgm.results.record import Record
from bayes_pblsgm.rounds import Running, run_chains
from bayes_pblsgm.running import facts, fitting
from bayes_pblsgm.selection import Selector
from bayes_pblsgm.threads import available_cores, single_threaded_blas

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr
    from pytensor.tensor import TensorVariable

    from bayes_pblsgm.model.guards import GuardedModel


class GrowthModel:
    """Parallel growth curves for the outcomes in `data`.

    Parameters
    ----------
    data
        From `read_data`.
    curves
        One name for all outcomes, one for each, or a mapping by outcome. "auto" is two straight pieces with a knot that
        differs between people: linearised where that agrees with exact knots, and otherwise exact. Or name
        "random_knot", which is the article's model, "exact_knot", "fixed_knot", "linear", or another of those in
        docs/model.md; or pieces and their knots, such as "flat-linear:exact", as in docs/piecewise.md.
    priors
        By name and in the user's units, such as ``{"R.knot": Uniform(20, 50)}``. Print `priors` for the names.
    knot_smoothing
        Half width, in units of time, of the ramp that replaces the step in a "random_knot" loading.
        By default 0.05 standard deviations of the times.
    effects
        Which growth factors a covariate shifts, such as ``{"INCOME": ["R.knot", "intercept"]}``. By default all.
        For a time-varying covariate, which outcomes.
    residuals
        "ar1" for a correlation that decays with the time between visits, "changing" for an SD that changes with time,
        a list of both, or "independent" for neither. "auto" adds those that the data support. It is the default
        beside an "auto" curve or an exact knot, and otherwise "independent" is. See docs/residuals.md.
    sd_flexibility
        How many parameters shape each changing SD: 1 makes its log a straight line. By default 3.
    common
        The growth factors that are the same for everybody, such as ``["R.slope1"]``. Covariates still shift them.
    varying
        The time-varying covariates whose effect differs between people, such as ``["ged"]``, or ``["R.ged"]`` for one
        outcome. That effect joins the growth factors.
    first_visit
        True adds a shift at each person's first visit, such as a practice effect. A list names the outcomes with one.
    by
        A covariate whose groups each get all their own parameters. See docs/classes.md for this and the rest.
    classes
        A number of latent classes with these `curves`, or the curves of each, such as ``["exact_knot", "linear"]``.
    shared
        What is the same in the classes: "factor_cov", "residual_cov", or a list of both. By default nothing.
    membership
        The covariates that predict people's classes. They shift only the growth factors that `effects` names.
    starts
        How many random starts search for the classes. By default 30, or 80 a class unless most of those agree.

    Notes
    -----
    What is "auto" is chosen once, by MAP fits, when the model is first fitted or printed, or asked for its priors.

    Examples
    --------
    >>> curves = {"R": "exact_knot", "M": "fixed_knot"}
    >>> pb.GrowthModel(data, curves, priors={"R.knot": pb.Uniform(20, 50)}, residuals="ar1").n_parameters
    41
    """

    def __init__(
        self,
        data: GrowthData,
        curves: CurveChoice = AUTO,
        *,
        priors: Mapping[str, Prior] | None = None,
        knot_smoothing: float | None = None,
        effects: EffectChoice | None = None,
        residuals: ResidualChoice = None,
        sd_flexibility: int | None = None,
        common: CommonChoice = None,
        varying: VaryingChoice = None,
        first_visit: FirstVisitChoice = False,
        by: str | None = None,
        classes: ClassChoice = None,
        shared: Names = None,
        membership: Names = None,
        starts: int | None = None,
    ) -> None:
        if not isinstance(data, GrowthData):
            raise InputError(f"GrowthModel takes what read_data returns, not a {type(data).__name__}.")
        self._data, self._by, choices = data, by, class_curves(classes, curves, AUTO)
        self._groups: dict[str, GrowthModel] = {}
        of_classes: dict[str, Any] = {"shared": shared, "membership": membership, "starts": starts}
        check_class_options(classes, **of_classes)
        options: dict[str, Any] = {"knot_smoothing": knot_smoothing, "common": common}
        options |= {"sd_flexibility": sd_flexibility, "varying": varying, "first_visit": first_visit}
        if by is not None:
            groups = split_people(data, by)
            for label, people in groups.items():
                with self._in_group(label):
                    require_variety(people)
                    own = own_priors(priors or {}, label, list(groups))
                    further = {"effects": effects, "residuals": residuals, "classes": classes, **of_classes, **options}
                    self._groups[label] = GrowthModel(people, curves, priors=own, **further)
            self._selector = Selector({label: model._request for label, model in self._groups.items()})
            for model in self._groups.values():  # Groups can be compared only under one model.
                model._selector = self._selector
            return
        options["effects"] = {name: [] for name in predictors_of(data, membership)} | dict(effects or {})
        self._request: Request = Request(data, choices, residuals, dict(priors or {}), **of_classes, options=options)
        self._selector = Selector({"": self._request})
        self._plainest = self._request.build((), self._request.kinds)  # Refuses bad options at once.

    @cached_property
    def _model(self) -> Model:
        choice = self._selector.choose()
        return self._request.build(choice.exact, choice.kinds) if choice else self._plainest

    @property
    def _classes(self) -> ClassModel | None:
        if not isinstance(self._plainest, ClassPriors):
            return None
        assert isinstance(self._model, ClassPriors)
        return ClassModel(self._model, self._request.starts, self._selector.choose())

    @property
    def _priors(self) -> Priors:
        assert isinstance(self._model, Priors)
        return self._model

    @property
    def _spec(self) -> Spec:
        return self._priors.spec

    @contextmanager
    def _in_group(self, label: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"In the group {self._by} = {label}: {error}") from error

    @property
    def data(self) -> GrowthData:
        return self._data

    @property
    def priors(self) -> Priors | PartPriors:
        """Every prior by name, in the user's units."""
        if self._groups:
            return PartPriors({label: model.priors for label, model in self._groups.items()})
        return self._model

    @property
    def n_parameters(self) -> int:
        if self._groups:
            return sum(model.n_parameters for model in self._groups.values())
        return count_parameters(self._model)

    @property
    def _specs(self) -> Sequence[Spec]:
        """Those of its classes, or its own. With groups, the first group's."""
        if self._groups:
            return next(iter(self._groups.values()))._specs
        return specs_of(self._model)

    @cached_property
    def pymc_model(self) -> "GuardedModel":
        """The model that `sample` and `find_map` compile, in standardised units and the reparameterised frame."""
        from bayes_pblsgm.model.factory import build_pymc_model

        if self._groups or isinstance(self._plainest, ClassPriors):
            raise InputError(
                "With groups or classes there is no pymc_model. Groups share nothing, so build one for each group's "
                "own data. Classes need sample()'s search and relabelling; give them priors with priors=."
            )
        if self._spec.exact and self.data.weighted:
            raise InputError(
                "With weights and exact knots there is no pymc_model. It would sample people's knots, and a weight "
                "on such a draw is no weight on the person's likelihood. Use sample(), which integrates them out, "
                "or name a curve that linearises them, such as 'random_knot'."
            )
        return build_pymc_model(self._spec, self._priors)

    def pymc_variable(self, name: str) -> "TensorVariable":
        """The mean, effect or SD that has this name in `priors`, as an expression of `pymc_model` in your units.

        Examples
        --------
        >>> import pymc as pm
        >>> model = pb.GrowthModel(data)
        >>> gap = model.pymc_variable("M.knot") - model.pymc_variable("R.knot")
        >>> with model.pymc_model:
        ...     term = pm.Potential("gap", pm.logp(pm.Normal.dist(6, 2), gap))
        """
        from bayes_pblsgm.model.factory import variable_in_user_units

        return variable_in_user_units(self.pymc_model, self._priors, name)

    def from_draws(self, idata: "xr.DataTree") -> Fit:
        """A whole fit from any sampler's draws of `pymc_model`. It keeps the variables that you added.

        Examples
        --------
        >>> fit = model.from_draws(pm.sample(model=model.pymc_model))  # doctest: +SKIP
        """
        from bayes_pblsgm.inference.other_samplers import take_draws

        with fitting() as started:
            taken = take_draws(idata, self._unchanged_model(), self._priors)
        return _warned(self._fit("draws", started, rivals=[], **taken._asdict()))

    def sample(
        self,
        draws: int | None = None,
        *,
        tune: int | None = None,
        chains: int = 4,
        cores: int | None = None,
        random_seed: int | None = None,
        progressbar: bool = True,
        target_accept: float | None = None,
        max_treedepth: int | None = None,
        checks: bool = True,
    ) -> Fit:
        """Draw from the posterior with NUTS. A seed reproduces the draws, whatever the number of cores.

        Without `draws`, the chains run for up to four rounds, until they have converged. Other options
        left at None take the defaults in docs/api.md, which differ for "exact_knot".
        With `checks`, the refits of `Fit.robustness` follow. Ctrl-C during those stops them and keeps the fit.

        Examples
        --------
        >>> model.sample(random_seed=1, checks=False, progressbar=False).converged
        True
        """
        seed = secrets.randbelow(2**31) if random_seed is None else random_seed
        given = {"draws": draws, "tune": tune, "target_accept": target_accept, "max_treedepth": max_treedepth}
        if cores is not None and cores < 1:
            raise InputError(f"cores must be at least 1, not {cores}.")
        running = Running(cores or available_cores(), progressbar, draws is None, target_accept is None)
        seed = _checked_seed(seed)
        self._selector.choose(progressbar)
        fit = self._sample(seed, given | {"chains": chains}, running)
        if checks:
            run_checks(fit, progressbar)
        return _warned(fit)

    def _sample(self, seed: int, given: dict[str, Any], running: Running) -> Fit:
        if self._groups:
            return self._by_group(lambda model, own: model._sample(own, given, running), seed)
        model, specs = self._users_model(), self._specs
        settings = scheme_of(specs, model).settings(seed=seed, **given)
        self._require_smoothing()
        if self._classes:
            return self._classes.sample(settings, running)
        with fitting() as started:
            from bayes_pblsgm.inference.nuts import Sampler, Samples

            sampler = Sampler(self._spec, self._priors, model, settings.chains, settings.seed)

            def fit_of(settings: Settings, samples: Samples, stopped_early: bool) -> Fit:
                parameters, correction = sampler.parameters(samples)
                found = {
                    "settings": replace(settings, draws=samples.x.shape[1]),
                    "draws": parameters,
                    "correction": correction,
                    "additions": find_additions(model, self._priors, sampler.surface.coordinates.variables(samples.x)),
                    "quadrature": sampler.quadrature(samples),
                    "stopped_early": stopped_early,
                }
                return self._fit("nuts", started, rivals=sampler.rivals, statistics=samples.statistics, **found)

            return run_chains(sampler, fit_of, settings, running)

    def find_map(self, *, random_seed: int = 0) -> Fit:
        """The posterior mode, in the unconstrained coordinates that NUTS uses, with Laplace intervals.

        The seed is for the draws around the mode, and for the starts of latent classes.

        Examples
        --------
        >>> round(model.find_map().summary()["estimate"].to_dict()["factor_mean[R.knot]"])
        34
        """
        self._require_smoothing()
        return _warned(self._quick("map", _checked_seed(random_seed)))

    def fit_ml(self, *, random_seed: int = 0) -> Fit:
        """Maximum likelihood, with a positive semi-definite Ψ and Wald intervals. It keeps to any bounds on knots.

        The seed is as in `find_map`.
        """
        return _warned(self._quick("ml", _checked_seed(random_seed)))

    def _quick(self, method: str, seed: int) -> Fit:
        if self._groups:
            return self._by_group(lambda model, own: model._quick(method, own), seed)
        if self._classes:
            return self._classes.quick(method, seed)
        with fitting() as started:
            if method == "map":
                from bayes_pblsgm.inference.posterior import find_map

                found = find_map(self._spec, self._priors, self._users_model(), seed)
            else:
                from bayes_pblsgm.inference.ml import fit_ml

                found = fit_ml(self._spec, self._priors, seed)
        if method == "ml" and "pymc_model" in vars(self) and self.pymc_model.potentials:
            names = tuple(term.name for term in self.pymc_model.potentials)  # Recorded, to say that they are unused.
            found = found._replace(additions=Additions(names, np.zeros(found.draws.chol.shape[:2]), None))
        return self._fit(method, started, **found._asdict())

    def _by_group(self, fit: Callable[["GrowthModel", int], Fit], seed: int) -> Fit:
        """Each has a seed of its own, or their draws would move together, and understate their differences."""
        parts = {}
        for own, (label, model) in enumerate(self._groups.items(), seed):
            with self._in_group(label):
                parts[label] = fit(model, own)
        return GroupFit(self.data, str(self._by), parts)

    def log_likelihood(
        self,
        mean: Mapping[str, Any] | Sequence[Mapping[str, Any]],
        factor_cov: ArrayLike,
        residual_cov: ArrayLike,
        effect: ArrayLike | None = None,
        *,
        time_effect: TimeEffects | None = None,
        first_visit_effect: Mapping[str, float] | None = None,
        residual_autocorr: ByTime | None = None,
        residual_sd_at: ByTime | None = None,
        class_share: Sequence[float] | None = None,
        odds_ratio: Mapping[str, ArrayLike] | None = None,
    ) -> np.ndarray:
        """One value for each person, at parameters in the original frame and the user's units.

        "random_knot" has the article's formula, without a ramp, and exact knots and censored values are
        integrated out.
        `factor_cov` is ordered by outcome and then as `mean` is. With covariates, `effect` is
        (mean, term), as in the posterior. A model's `residuals` need their rows of the summary too, as in
        ``residual_autocorr={"R": {6: 0.5}}`` and ``residual_sd_at={"R": {0: 4, 30: 8, 70: 5}}``. "auto" residuals are
        whatever those two describe, and an "auto" curve is the chosen one. `first_visit_effect` is by outcome.
        `time_effect` is as in ``{"R": {"ged": 2}}``. In `factor_cov` and `effect`, such an effect stands before its
        outcome's knots. The values are not multiplied by any weights. Those of people more than 1e8 residual SDs from
        their mean curve are not finite.

        With classes, each of those is a list with one for each class, or one for all, and `class_share` and
        `odds_ratio` are as `simulate` takes them. With `by`, each that is given maps every group to its own.
        """
        values: dict[str, Any] = {
            "mean": mean,
            "factor_cov": factor_cov,
            "residual_cov": residual_cov,
            "effect": effect,
            "first_visit_effect": first_visit_effect,
        }
        values |= {"time_effect": time_effect, "residual_autocorr": residual_autocorr, "residual_sd_at": residual_sd_at}
        if self._groups:
            result, groups = np.empty(self.data.n_people), grouping(self.data, self._by)
            by_group = per_group(groups, **values, class_share=class_share, odds_ratio=odds_ratio)
            for i, model in enumerate(self._groups.values()):
                result[groups.values == i] = model.log_likelihood(**by_group[i])
            return result
        request, given = self._request, (residual_autocorr, residual_sd_at)
        choice = self._selector.choose() if request.open_outcomes else None
        kinds = [kind for kind, own in zip(KINDS, given, strict=True) if own or kind in request.kinds]
        stated = request.build(choice.exact if choice else (), kinds if request.open_residuals else request.kinds)
        with single_threaded_blas():
            if isinstance(stated, ClassPriors):
                return ClassModel(stated, None, None).log_likelihood(class_share, odds_ratio, **values)
            if class_share is not None or odds_ratio is not None:
                raise InputError("class_share and odds_ratio are for a model with two or more classes.")
            return person_log_likelihood(*stated_parameters(stated.spec, **values))

    def _unchanged_model(self) -> "pm.Model":
        if changed := self.pymc_model.changed_data():
            raise InputError(
                f"The data {changed} of pymc_model were changed, so a fit would not match this model's data and "
                "priors. Build a new GrowthModel from those that you want."
            )
        require_no_additions(self._spec, self.pymc_model)
        return self.pymc_model

    def _users_model(self) -> "pm.Model | None":
        """`pymc_model` if the user has asked for it, and so may have added to it."""
        return self._unchanged_model() if "pymc_model" in vars(self) else None

    def __getstate__(self) -> dict[str, Any]:
        """PyMC's models need cloudpickle. This one may hold the user's additions, so it is not simply built again."""
        state = dict(vars(self))
        if "pymc_model" in state:
            import cloudpickle

            state["pymc_model"] = cloudpickle.dumps(state["pymc_model"])
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "pymc_model" in state:
            self.pymc_model = pickle.loads(state["pymc_model"])

    def _require_smoothing(self) -> None:
        if any(spec.linearised and not spec.ramp.all() for spec in self._specs):
            raise InputError(
                "With knot_smoothing=0 the likelihood jumps, and neither NUTS nor MAP can follow it. "
                "Use a positive width, or fit_ml(), which reports the unsmoothed likelihood."
            )

    def _fit(self, method: str, started: float, **found: Any) -> Fit:
        return Fit(
            Record(spec=self._spec, priors=self._priors, **facts(method, started, self._selector.choose()), **found)
        )

    def __repr__(self) -> str:
        model = describe_classes(self._specs) + f"; by {self._by}" * bool(self._groups)
        lines = [f"Growth model: {model}; {self.n_parameters} parameters.", self._selector.choose(), self.data]
        return "\n".join(map(str, filter(None, lines))) + f"\n\nPriors\n{self.priors}"


def choice_of(model: GrowthModel, progressbar: bool = False) -> Choice | None:
    """How the default chooses this model, or None if it is named in full."""
    return model._selector.choose(progressbar)


def _checked_seed(seed: object) -> int:
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise InputError(f"seed must be a whole number of at least 0, not {seed!r}.")
    return int(seed)


def _warned(fit: Fit) -> Fit:
    for text in fit.warnings:
        if text not in fit.data.warnings:  # Reading the data has issued those.
            warnings.warn(text, FitWarning, stacklevel=3)
    return fit
