"""The model that users build and fit."""

import pickle
import secrets
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, cached_property, partial
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from bayes_pblsgm import __version__
from bayes_pblsgm.curves import CommonChoice, CurveChoice
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.errors import FitWarning, InputError
from bayes_pblsgm.fit import Fit
from bayes_pblsgm.inference.additions import Additions, find_additions, require_no_additions, samples_scores
from bayes_pblsgm.inference.estimate import person_log_likelihood
from bayes_pblsgm.inference.settings import Knots, Settings, make_settings
from bayes_pblsgm.model.coordinates import Coordinates
from bayes_pblsgm.model.distributions import Prior
from bayes_pblsgm.model.effects import EffectChoice, VaryingChoice
from bayes_pblsgm.model.frames import from_original
from bayes_pblsgm.model.priors import Priors
from bayes_pblsgm.model.serial import ResidualChoice, kinds_of, require_chain
from bayes_pblsgm.model.serial_values import ByTime, stated_serial
from bayes_pblsgm.model.specify import make_spec
from bayes_pblsgm.model.values import TimeEffects, checked_values, with_time_means
from bayes_pblsgm.results.answers import keep_refits, record_of
from bayes_pblsgm.results.display import describe_model
from bayes_pblsgm.results.record import Record
from bayes_pblsgm.results.refitting import refits_until_interrupted
from bayes_pblsgm.rounds import sample_in_rounds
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
        One name for all outcomes, one for each, or a mapping by outcome: "random_knot", "fixed_knot",
        "exact_knot", "linear", or another of those in docs/model.md; or pieces and their knots, such as
        "flat-linear:exact", as in docs/piecewise.md.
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
        or a list of both. By default they are independent over time, with one SD. See docs/residuals.md.
    sd_flexibility
        How many parameters shape each changing SD: 1 makes its log a straight line. By default 3.
    common
        The growth factors that are the same for everybody, such as ``["R.slope1"]``. Covariates still shift them.
    varying
        The time-varying covariates whose effect differs between people, such as ``["ged"]``, or ``["R.ged"]`` for one
        outcome. That effect joins the growth factors.

    Examples
    --------
    >>> data = read_data(example_path(), outcomes=["R", "M"], time="T", id="ID", time_origin=60)
    >>> fit = GrowthModel(data).sample(random_seed=1)
    """

    def __init__(
        self,
        data: GrowthData,
        curves: CurveChoice = "random_knot",
        *,
        priors: Mapping[str, Prior] | None = None,
        knot_smoothing: float | None = None,
        effects: EffectChoice | None = None,
        residuals: ResidualChoice = None,
        sd_flexibility: int | None = None,
        common: CommonChoice = None,
        varying: VaryingChoice = None,
    ) -> None:
        if not isinstance(data, GrowthData):
            raise InputError(f"GrowthModel takes what read_data returns, not a {type(data).__name__}.")
        self._spec = make_spec(data, curves, knot_smoothing, effects, residuals, sd_flexibility, common, varying)
        self._priors = Priors(self._spec, priors)

    @property
    def data(self) -> GrowthData:
        return self._spec.data

    @property
    def priors(self) -> Priors:
        """Every prior by name, in the user's units."""
        return self._priors

    @property
    def n_parameters(self) -> int:
        return self._spec.n_parameters

    @cached_property
    def pymc_model(self) -> "GuardedModel":
        """The model that `sample` and `find_map` compile, in standardised units and the reparameterised frame."""
        from bayes_pblsgm.model.factory import build_pymc_model

        if self._spec.exact and self.data.weighted:
            raise InputError(
                "With weights and exact knots there is no pymc_model. It would sample people's knots, and a weight "
                "on such a draw is no weight on the person's likelihood. Use sample(), which integrates them out."
            )
        return build_pymc_model(self._spec, self.priors)

    def pymc_variable(self, name: str) -> "TensorVariable":
        """The mean, effect or SD that has this name in `priors`, as an expression of `pymc_model` in your units.

        Examples
        --------
        >>> gap = model.pymc_variable("M.knot") - model.pymc_variable("R.knot")
        >>> with model.pymc_model:
        ...     pm.Potential("gap", pm.logp(pm.Normal.dist(6, 2), gap))
        """
        from bayes_pblsgm.model.factory import variable_in_user_units

        return variable_in_user_units(self.pymc_model, self.priors, name)

    def from_draws(self, idata: "xr.DataTree") -> Fit:
        """A whole fit from any sampler's draws of `pymc_model`. It keeps the variables that you added.

        Examples
        --------
        >>> fit = model.from_draws(pm.sample(model=model.pymc_model))
        """
        from bayes_pblsgm.inference.other_samplers import take_draws

        with _fitting() as started:
            taken = take_draws(idata, self._unchanged_model(), self.priors)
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
        """
        seed = secrets.randbelow(2**31) if random_seed is None else random_seed
        given = {"draws": draws, "tune": tune, "target_accept": target_accept, "max_treedepth": max_treedepth}
        model = self._users_model()
        knots: Knots = "sampled" if samples_scores(self._spec, model) else "integrated"
        given |= {"chains": chains, "seed": seed}
        settings = make_settings(knots if self._spec.exact else "not exact", censored=self._spec.censored, **given)
        if cores is not None and cores < 1:
            raise InputError(f"cores must be at least 1, not {cores}.")
        self._require_smoothing()
        with _fitting() as started:
            from bayes_pblsgm.inference.nuts import Sampler, Samples

            sampler = Sampler(self._spec, self.priors, model, chains, settings.seed)
            frame = Coordinates(self._spec, self.priors.standardised())
            run = partial(sampler.run, cores=cores or available_cores(), progressbar=progressbar)

            def fit_of(settings: Settings, samples: Samples) -> Fit:
                parameters, correction = sampler.parameters(samples)
                found = {
                    "settings": replace(settings, draws=samples.x.shape[1]),
                    "draws": parameters,
                    "correction": correction,
                    "additions": find_additions(model, self.priors, frame.variables(samples.x)),
                    "quadrature": sampler.quadrature(samples),
                }
                return self._fit("nuts", started, rivals=sampler.rivals, statistics=samples.statistics, **found)

            if draws is None:
                fit = sample_in_rounds(sampler, run, fit_of, settings, may_slow_down=target_accept is None)
            else:
                fit = fit_of(settings, run(settings))
        if checks:
            keep_refits(fit, refits_until_interrupted(record_of(fit), progressbar))
        return _warned(fit)

    def find_map(self) -> Fit:
        """The posterior mode, in the unconstrained coordinates that NUTS uses, with Laplace intervals."""
        self._require_smoothing()
        with _fitting() as started:
            from bayes_pblsgm.inference.posterior import find_map

            found = find_map(self._spec, self.priors, self._users_model())
        return _warned(self._fit("map", started, **found._asdict()))

    def fit_ml(self) -> Fit:
        """Maximum likelihood, with a positive semi-definite Ψ and Wald intervals. It keeps to any bounds on knots."""
        with _fitting() as started:
            from bayes_pblsgm.inference.ml import fit_ml

            found = fit_ml(self._spec, self.priors)
        if potentials := "pymc_model" in vars(self) and self.pymc_model.potentials:  # Recorded, to say they are unused.
            names = tuple(term.name for term in potentials)
            found = found._replace(additions=Additions(names, np.zeros(found.draws.chol.shape[:2]), None))
        return _warned(self._fit("ml", started, **found._asdict()))

    def log_likelihood(
        self,
        mean: Mapping[str, Sequence[float]],
        factor_cov: ArrayLike,
        residual_cov: ArrayLike,
        effect: ArrayLike | None = None,
        *,
        time_effect: TimeEffects | None = None,
        residual_autocorr: ByTime | None = None,
        residual_sd_at: ByTime | None = None,
    ) -> np.ndarray:
        """One value for each person, at parameters in the original frame and the user's units.

        "random_knot" has the article's formula, without a ramp, and exact knots and censored values are
        integrated out.
        `factor_cov` is ordered by outcome and then as `mean` is. With covariates, `effect` is
        (mean, term), as in the posterior. A model's `residuals` need their rows of the summary too, as in
        ``residual_autocorr={"R": {6: 0.5}}`` and ``residual_sd_at={"R": {0: 4, 30: 8, 70: 5}}``.
        `time_effect` is as in ``{"R": {"ged": 2}}``. In `factor_cov` and `effect`, such an effect stands before its
        outcome's knots. The values are not multiplied by any weights.
        """
        spec = self._spec
        mean = with_time_means(spec.data.outcomes, spec.curves, mean, time_effect)
        values = checked_values(
            spec.data.outcomes, spec.curves, mean, factor_cov, residual_cov, effect, spec.data.terms
        )
        stated = stated_serial(spec.data.outcomes, values[2], residual_autocorr, residual_sd_at)
        if kinds_of(stated.serial) != kinds_of(spec.serial):
            raise InputError(
                "Give residual_autocorr if and only if the model has residuals='ar1', and residual_sd_at if and only "
                f"if it has 'changing'. It has {' and '.join(map(repr, kinds_of(spec.serial))) or 'neither'}."
            )
        spec = replace(spec, serial=stated.serial)
        require_chain(spec.serial, spec.data)
        with single_threaded_blas():
            return person_log_likelihood(spec, from_original(spec, *values)._replace(serial=stated.parameters))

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
        if self._spec.linearised and not self._spec.ramp.all():
            raise InputError(
                "With knot_smoothing=0 the likelihood jumps, and neither NUTS nor MAP can follow it. "
                "Use a positive width, or fit_ml(), which reports the unsmoothed likelihood."
            )

    def _fit(self, method: str, started: float, **found: Any) -> Fit:
        seconds = time.perf_counter() - started
        return Fit(Record(method, self._spec, self.priors, seconds=seconds, versions=_versions(), **found))

    def __repr__(self) -> str:
        return f"Growth model: {describe_model(self._spec)}.\n{self.data}\n\nPriors\n{self.priors}"


def _warned(fit: Fit) -> Fit:
    for text in fit.warnings:
        if text not in fit.data.warnings:  # Reading the data has issued those.
            warnings.warn(text, FitWarning, stacklevel=3)
    return fit


@contextmanager
def _fitting() -> Iterator[float]:
    """Yield the starting time. Searches try wild points, whose overflows only reject them."""
    with single_threaded_blas(), np.errstate(all="ignore"):
        yield time.perf_counter()


@cache
def _versions() -> dict[str, str]:
    libraries = ("pymc", "pytensor", "nutpie", "arviz", "numba", "numpy")
    return {"bayes-pblsgm": __version__} | {name: version(name) for name in libraries}
