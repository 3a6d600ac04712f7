"""The model that users build and fit."""

import pickle
import secrets
import time
import warnings
from collections.abc import Mapping, Sequence
from functools import cache, cached_property, partial
from importlib.metadata import version
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from bayes_pblsgm import __version__
from bayes_pblsgm.curves import AUTO, CommonChoice, CurveChoice
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.errors import FitWarning, InputError
from bayes_pblsgm.first_run import compile_for
from bayes_pblsgm.inference.result import Result, evaluate, require_unweighted_latents
from bayes_pblsgm.inference.settings import Starts, surrogate_pays
from bayes_pblsgm.model.model import Model
from bayes_pblsgm.model.options.class_choices import (
    ClassChoice,
    Names,
    check_class_options,
    class_curves,
    predictors_of,
)
from bayes_pblsgm.model.options.cluster_effects import ClusterChoice, with_clusters_as
from bayes_pblsgm.model.options.effects import EffectChoice, FirstVisitChoice, VaryingChoice, by_predictor
from bayes_pblsgm.model.options.known_groups import grouping, per_group, require_variety, split_people
from bayes_pblsgm.model.options.links import LinkChoice
from bayes_pblsgm.model.options.regressions import RegressChoice
from bayes_pblsgm.model.options.request import Request
from bayes_pblsgm.model.options.serial import KINDS, ResidualChoice
from bayes_pblsgm.model.priors.defaults import Priors
from bayes_pblsgm.model.priors.distributions import Prior
from bayes_pblsgm.model.priors.part_priors import PartPriors, own_priors
from bayes_pblsgm.model.stated.link_values import Slopes, Thresholds
from bayes_pblsgm.model.stated.serial_values import ByTime
from bayes_pblsgm.model.stated.stated_mixture import stated_mixture
from bayes_pblsgm.model.stated.values import TimeEffects
from bayes_pblsgm.results.display import describe_classes
from bayes_pblsgm.results.fit import Fit
from bayes_pblsgm.results.fitted import Fitted
from bayes_pblsgm.results.refits.refitting import run_checks
from bayes_pblsgm.results.refits.variants import known_mode
from bayes_pblsgm.rounds import Running, sample_groups
from bayes_pblsgm.selection import Selector
from bayes_pblsgm.separate_fits import Finish, Method, fit_each, naming_the_part
from bayes_pblsgm.threads import available_cores, searching, single_threaded_blas

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr
    from pytensor.tensor import TensorVariable

    from bayes_pblsgm.inference.mcmc.target import Target
    from bayes_pblsgm.model.graph.user_model import Potentials, UserModel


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
        docs/curves.md; or pieces and their knots, such as "flat-linear:exact".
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
        With `classes`, all of them can be, as in latent class growth analysis.
    varying
        The time-varying covariates whose effect differs between people, such as ``["ged"]``, or ``["R.ged"]`` for one
        outcome. That effect joins the growth factors.
    first_visit
        True adds a shift at each person's first visit, such as a practice effect. A list names the outcomes with one.
    link
        "spline" fits the curve to an estimated monotone function of each outcome, or of those in a mapping such as
        ``{"MMSE": "spline"}``. See docs/scales.md.
    regress_on
        The growth factors on which distal outcomes and an event depend, such as ``["R.knot", "slope2"]``. By default
        all. A mapping gives them by distal outcome, and for "event". See docs/events.md.
    cluster_effects
        The growth factors that also vary between the data's clusters, such as ``["R.intercept", "knot"]``. True is all
        that vary between people. See docs/clusters.md.
    by
        A covariate whose groups each get all their own parameters. See docs/classes.md for this and the rest.
    classes
        A number of latent classes with these `curves`, or the curves of each, such as ``["exact_knot", "linear"]``.
    shared
        What is the same in the classes: any of "factor_cov", "residual_cov" and "effects". By default nothing.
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
        link: LinkChoice = None,
        regress_on: RegressChoice = None,
        cluster_effects: ClusterChoice = False,
        by: str | None = None,
        classes: ClassChoice = None,
        shared: Names = None,
        membership: Names = None,
        starts: int | None = None,
    ) -> None:
        if not isinstance(data, GrowthData):
            raise InputError(f"GrowthModel takes what read_data returns, not a {type(data).__name__}.")
        self._by, self._starts, choices = by, starts, class_curves(classes, curves, AUTO)
        check_class_options(classes, shared, membership, starts)
        self._data = data = with_clusters_as(data, cluster_effects, by, len(choices))
        options: dict[str, Any] = {"knot_smoothing": knot_smoothing, "common": common, "varying": varying}
        options |= {
            "sd_flexibility": sd_flexibility,
            "first_visit": first_visit,
            "regress_on": regress_on,
            "link": link,
            "cluster_effects": cluster_effects,
        }
        groups = {"": data} if by is None else split_people(data, by)
        self._requests, self._plainest = dict[str, Request](), dict[str, Model]()
        for label, people in groups.items():
            with naming_the_part(by, label):
                if by is not None:
                    require_variety(people)
                own = own_priors(priors or {}, label, list(groups)) if by else dict(priors or {})
                shifts: dict[str, Any] = {name: [] for name in predictors_of(people, membership)}
                shifts |= by_predictor(people, effects)
                request = Request(
                    people, choices, residuals, own, shared, membership, starts, options | {"effects": shifts}
                )
                # Building it refuses bad options at once.
                self._requests[label], self._plainest[label] = request, request.build((), request.kinds)
        if classes is None and not self._plainest[label].mixture.classes[0].factors:
            raise InputError(
                "common holds every growth factor, so people could not differ. Let at least one vary, or give classes."
            )
        self._selector = Selector(self._requests)  # Groups can be compared only under one model.

    @cached_property
    def _models(self) -> dict[str, Model]:
        """Each known group's by its label. Without groups, the one label is empty."""
        if self._selector.is_open:
            self._prepare("choice", False)
        if not (choice := self._selector.choose()):
            return self._plainest
        return {label: request.build(choice.exact, choice.kinds) for label, request in self._requests.items()}

    def _prepare(self, method: str, progressbar: bool, *, checks: bool = False) -> None:
        """Compile what a `method`, or the "choice" alone, will need, with any `checks` after it. Choose the model."""
        if method == "nuts":
            for own in self.data.copies.values() or [self.data]:
                require_unweighted_latents(own)
        request, model = next(iter(self._requests.values())), next(iter(self._plainest.values()))
        may_be_exact = self.data.outcomes if checks else request.open_outcomes
        surrogate = method == "nuts" and surrogate_pays(
            model.mixture, n_exact=model.mixture.n_exact + len(request.open_outcomes)
        )
        # Double precision is for −2 log L, a sandwich, and the wild points of plain NUTS's warm-up.
        precise = (method != "choice" and not surrogate) or bool(self.data.sampling)
        precise &= bool(model.mixture.n_exact or request.open_outcomes)
        priors = method != "ml" or self._selector.is_open
        compile_for(model, may_be_exact, surrogate=surrogate, precise=precise, priors=priors)
        self._selector.choose(progressbar)

    def _require_one_data_set(self, what: str) -> None:
        if self.data.copies:
            raise InputError(f"{what} is for one data set, and these data have imputations. Take one from data.copies.")

    @property
    def data(self) -> GrowthData:
        return self._data

    @property
    def priors(self) -> Priors | PartPriors:
        """Every prior by name, in the user's units."""
        by_group = {label: model.priors for label, model in self._models.items()}
        return PartPriors(by_group) if self._by else by_group[""]

    @property
    def n_parameters(self) -> int:
        return sum(model.mixture.n_parameters for model in self._models.values())

    @property
    def pymc_model(self) -> "pm.Model":
        """The model that `sample`, `find_map` and `fit_ml` evaluate: standardised, and reparameterised.

        With exact knots or latent classes, it first finds the mode: for the grid, and for samplers to start from.
        """
        return self._user_model.graph

    @cached_property
    def _targets(self) -> list["Target"]:
        from bayes_pblsgm.inference.mcmc.target import Target

        return [Target(model, Starts(seed, self._starts)) for seed, model in enumerate(self._models.values())]

    @cached_property
    def _user_model(self) -> "UserModel":
        from bayes_pblsgm.inference.mcmc.target import build_user_model

        with searching():
            return build_user_model(dict(zip(self._models, self._targets, strict=True)))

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
        return self._user_model.expression(name)

    def from_draws(self, idata: "xr.DataTree") -> Fit:
        """A whole fit from any sampler's draws of `pymc_model`. It keeps the variables that you added.

        Examples
        --------
        >>> fit = model.from_draws(pm.sample(model=model.pymc_model))  # doctest: +SKIP
        """
        from bayes_pblsgm.inference.mcmc.other_samplers import take_draws

        self._require_one_data_set("from_draws")
        self._user_model.require_fittable()
        started = time.perf_counter()
        with searching():
            groups = self._fitted(
                "draws", started, list(self._models.values()), take_draws(idata, self._user_model, self._targets)
            )
        return _warned(Fit(self.data, dict(zip(self._models, groups, strict=True)), self._by))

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
        plain_nuts: bool = False,
    ) -> Fit:
        """Draw from the posterior with NUTS. A seed reproduces the draws, whatever the number of cores.

        Without `draws`, the chains run for up to four rounds, until they have converged. Other options
        left at None take the defaults in docs/reference/api.md, which differ for "exact_knot".
        With `checks`, the refits of `Fit.robustness` follow. Ctrl-C during those stops them and keeps the fit.

        Where it saves time, NUTS runs on a surrogate for the likelihood, and the exact one corrects every draw.
        `plain_nuts` forbids that. Both give the same posterior.

        Examples
        --------
        >>> model.sample(random_seed=1, checks=False, progressbar=False).converged
        True
        """
        from bayes_pblsgm.inference.mcmc.target import Target

        seed = _checked_seed(secrets.randbelow(2**31) if random_seed is None else random_seed)
        given = {"draws": draws, "tune": tune, "target_accept": target_accept, "max_treedepth": max_treedepth}
        if cores is not None and cores < 1:
            raise InputError(f"cores must be at least 1, not {cores}.")
        running = Running(cores or available_cores(), progressbar, draws is None, target_accept is None, plain_nuts)

        def nuts(models: list[Model], starts: list[Starts], potentials: "Potentials | None", finish: Finish) -> Any:
            alone, known = potentials if len(models) == 1 else None, choice.variants if choice else {}
            targets = [Target(x, own, alone, known_mode(x, known)) for x, own in zip(models, starts, strict=True)]
            options = given | {"seed": starts[0].seed, "chains": chains}
            return sample_groups(targets, potentials, finish, options, running)

        self._prepare("nuts", progressbar, checks=checks)
        choice = self._selector.choose()
        fit = self._fit("nuts", nuts, seed)
        for fitted in fit._groups.values() if checks else ():
            run_checks(fitted, progressbar)
        return _warned(fit)

    def find_map(self, *, random_seed: int = 0) -> Fit:
        """The posterior mode, in the unconstrained coordinates that NUTS uses, with Laplace intervals.

        The seed is for the draws around the mode, and for the starts of latent classes.

        Examples
        --------
        >>> round(model.find_map().summary()["estimate"].to_dict()["factor_mean[R.knot]"])
        34
        """
        from bayes_pblsgm.inference.laplace import find_map

        def by_map(models: list[Model], starts: list[Starts], potentials: "Potentials | None", finish: Finish) -> Any:
            return finish(find_map(models, starts, potentials))

        self._prepare("map", False)
        return _warned(self._fit("map", by_map, _checked_seed(random_seed)))

    def fit_ml(self, *, random_seed: int = 0) -> Fit:
        """Maximum likelihood, with a positive semi-definite Ψ and Wald intervals. It keeps to any bounds on knots.

        The seed is as in `find_map`.
        """
        from bayes_pblsgm.inference.ml import fit_ml

        def ml(models: list[Model], starts: list[Starts], _: object, finish: Finish) -> list[Fitted]:
            return finish(list(map(fit_ml, models, starts)))

        self._prepare("ml", False)
        return _warned(self._fit("ml", ml, _checked_seed(random_seed)))

    def _potentials(self) -> "Potentials | None":
        """Those that the user has added to `pymc_model`, if they have asked for it at all."""
        if "_user_model" not in vars(self):
            return None
        self._user_model.require_fittable()
        return self._user_model.potentials()

    def _fit(self, name: str, method: Method, seed: int) -> Fit:
        models = self._models
        if name != "ml" and any(
            x.linearised and not x.ramp.all() for own in models.values() for x in own.mixture.classes
        ):
            raise InputError(
                "With knot_smoothing=0 the likelihood jumps, and neither NUTS nor MAP can follow it. "
                "Use a positive width, or fit_ml(), which reports the unsmoothed likelihood."
            )
        potentials = None if name == "ml" else self._potentials()
        groups = fit_each(models, self._by, method, Starts(seed, self._starts), potentials, partial(self._fitted, name))
        return Fit(self.data, groups, self._by)

    def _fitted(self, method: str, started: float, models: list[Model], results: list[Result]) -> list[Fitted]:
        """These `models`' `results`, with the facts of the run and whatever the user added to `pymc_model`."""
        from bayes_pblsgm.inference.mcmc.other_samplers import with_additions

        if method != "draws" and (user := vars(self).get("_user_model")):
            results = with_additions(user, results, used=method != "ml")
        facts = {"method": method, "seconds": time.perf_counter() - started, "choice": self._selector.choose()}
        return [Fitted.of(x, own, versions=_versions(), **facts) for x, own in zip(models, results, strict=True)]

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
        distal: Mapping[str, Mapping[str, Any]] | None = None,
        event: Mapping[str, Any] | None = None,
        distal_corr: ArrayLike | None = None,
        link_slope: Slopes = None,
        threshold: Thresholds = None,
        cluster_cov: ArrayLike | None = None,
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
        their mean curve are not finite. `distal`, `event`, `distal_corr`, `link_slope` and `threshold` are as
        `simulate` takes them. So is `cluster_cov`, with which there is one value for each cluster.

        With classes, each of those is a list with one for each class, or one for all, and `class_share` and
        `odds_ratio` are as `simulate` takes them. With `by`, each that is given maps every group to its own.
        """
        self._require_one_data_set("log_likelihood")
        values: dict[str, Any] = {
            "mean": mean,
            "factor_cov": factor_cov,
            "residual_cov": residual_cov,
            "effect": effect,
            "first_visit_effect": first_visit_effect,
        }
        values |= {"time_effect": time_effect, "residual_autocorr": residual_autocorr, "residual_sd_at": residual_sd_at}
        values |= {"class_share": class_share, "odds_ratio": odds_ratio}
        values |= {"distal": distal, "event": event, "distal_corr": distal_corr}
        values |= {"link_slope": link_slope, "threshold": threshold, "cluster_cov": cluster_cov}
        result, groups = np.empty(self.data.n_people), grouping(self.data, self._by) if self._by else None
        for i, own in enumerate(per_group(groups, **values) if groups else [values]):
            request, given = list(self._requests.values())[i], (own["residual_autocorr"], own["residual_sd_at"])
            choice = self._selector.choose() if request.open_outcomes else None
            kinds = [kind for kind, stated in zip(KINDS, given, strict=True) if stated or kind in request.kinds]
            model = request.build(choice.exact if choice else (), kinds if request.open_residuals else request.kinds)
            with single_threaded_blas():
                densities = evaluate(*stated_mixture(model.mixture, **own))[0]
            result[groups.values == i if groups else ...] = densities + model.mixture.classes[0].log_jacobian
        return self.data.clusters.totals(result) if self.data.clusters else result

    def __getstate__(self) -> dict[str, Any]:
        """PyMC's models need cloudpickle. This one may hold the user's additions, so it is not simply built again."""
        state = {name: value for name, value in vars(self).items() if name != "_targets"}
        if "_user_model" in state:
            import cloudpickle

            state["_user_model"] = cloudpickle.dumps(state["_user_model"])
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_user_model" in state:
            self._user_model = pickle.loads(state["_user_model"])

    def __repr__(self) -> str:
        model = describe_classes(next(iter(self._models.values())).mixture.classes) + (
            f"; by {self._by}" if self._by else ""
        )
        lines = [f"Growth model: {model}; {self.n_parameters} parameters.", self._selector.choose(), self.data]
        return "\n".join(map(str, filter(None, lines))) + f"\n\nPriors\n{self.priors}"


@cache
def _versions() -> dict[str, str]:
    libraries = ("pymc", "pytensor", "nutpie", "arviz", "numba", "numpy")
    return {"bayes-pblsgm": __version__} | {name: version(name) for name in libraries}


def _checked_seed(seed: object) -> int:
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise InputError(f"seed must be a whole number of at least 0, not {seed!r}.")
    return int(seed)


def _warned(fit: Fit) -> Fit:
    for text in fit.warnings:
        if text not in fit.data.warnings:  # Reading the data has issued those.
            warnings.warn(text, FitWarning, stacklevel=3)
    return fit
