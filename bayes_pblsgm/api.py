"""The model that users build and fit."""

import secrets
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, cached_property
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from bayes_pblsgm import __version__
from bayes_pblsgm.curves import CurveChoice
from bayes_pblsgm.curves.base import Knot
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.errors import FitWarning, InputError
from bayes_pblsgm.fit import Fit
from bayes_pblsgm.inference.estimate import person_log_likelihood
from bayes_pblsgm.inference.settings import make_settings
from bayes_pblsgm.model.distributions import Prior
from bayes_pblsgm.model.frames import from_original
from bayes_pblsgm.model.priors import Priors
from bayes_pblsgm.model.spec import EffectChoice, make_spec
from bayes_pblsgm.model.values import checked_values
from bayes_pblsgm.results.convergence import sampling_remedy
from bayes_pblsgm.results.record import Record
from bayes_pblsgm.threads import available_cores, single_threaded_blas

if TYPE_CHECKING:
    import pymc as pm

_MOST_ROUNDS = 4
_CAREFUL = 0.95  # The target acceptance rate after divergences.


class GrowthModel:
    """Parallel growth curves for the outcomes in `data`.

    Parameters
    ----------
    data
        From `read_data`.
    curves
        One name for all outcomes, one for each, or a mapping by outcome: "random_knot", "fixed_knot",
        "exact_knot", "linear", "quadratic" or "jenss_bayley".
    priors
        By name and in the user's units, such as ``{"R.knot": Uniform(20, 50)}``. Print `priors` for the names.
    knot_smoothing
        Half width, in units of time, of the ramp that replaces the step in a "random_knot" loading.
        By default 0.05 standard deviations of the times.
    effects
        Which growth factors a covariate shifts, such as ``{"INCOME": ["R.knot", "intercept"]}``. By default all.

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
    ) -> None:
        if not isinstance(data, GrowthData):
            raise InputError(f"GrowthModel takes what read_data returns, not a {type(data).__name__}.")
        self._spec = make_spec(data, curves, knot_smoothing, effects)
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
    def pymc_model(self) -> "pm.Model":
        """The model that `sample` and `find_map` compile, in standardised units and the reparameterised frame."""
        from bayes_pblsgm.model.factory import build_pymc_model

        return build_pymc_model(self._spec, self.priors)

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
    ) -> Fit:
        """Draw from the posterior with NUTS. A seed reproduces the draws, whatever the number of cores.

        Without `draws`, the chains run for up to four rounds, until they have converged. Other options
        left at None take the defaults in docs/api.md, which differ for "exact_knot".
        """
        seed = secrets.randbelow(2**31) if random_seed is None else random_seed
        given = {"draws": draws, "tune": tune, "target_accept": target_accept, "max_treedepth": max_treedepth}
        settings = make_settings(self._spec.count(Knot.EXACT) > 0, chains=chains, seed=seed, **given)
        if cores is not None and cores < 1:
            raise InputError(f"cores must be at least 1, not {cores}.")
        self._require_smoothing()
        with _fitting() as started:
            from bayes_pblsgm.inference.nuts import Sampler

            sampler = Sampler(self._spec, self.priors, self.pymc_model, chains, settings.seed)
            earlier = None
            for _ in range(_MOST_ROUNDS if draws is None else 1):
                samples = sampler.run(settings, cores or available_cores(), progressbar)
                samples = earlier.joined(samples) if earlier else samples
                used = replace(settings, draws=samples.draws.chol.shape[1])
                fit = self._fit("nuts", started, rivals=sampler.rivals, settings=used, **samples._asdict())
                remedy = sampling_remedy(fit._record, fit.summary(), fit._findings)
                if remedy == "more draws":
                    earlier = samples
                elif remedy == "smaller steps" and target_accept is None and settings.target_accept < _CAREFUL:
                    earlier, settings = None, replace(settings, target_accept=_CAREFUL)
                else:
                    break
        return _warned(fit)

    def find_map(self) -> Fit:
        """The posterior mode, in the unconstrained coordinates that NUTS uses, with Laplace intervals."""
        self._require_smoothing()
        with _fitting() as started:
            from bayes_pblsgm.inference.posterior import find_map

            found = find_map(self._spec, self.priors, self.pymc_model)
        return _warned(self._fit("map", started, **found._asdict()))

    def fit_ml(self) -> Fit:
        """Maximum likelihood without priors, with a positive semi-definite Ψ and Wald intervals."""
        with _fitting() as started:
            from bayes_pblsgm.inference.ml import fit_ml

            found = fit_ml(self._spec, self.priors)
        return _warned(self._fit("ml", started, **found._asdict()))

    def log_likelihood(
        self,
        mean: Mapping[str, Sequence[float]],
        factor_cov: ArrayLike,
        residual_cov: ArrayLike,
        effect: ArrayLike | None = None,
    ) -> np.ndarray:
        """One value for each person, at parameters in the original frame and the user's units.

        "random_knot" has the article's formula, without a ramp, and exact knots are integrated out.
        `factor_cov` is ordered by outcome and then as `mean` is. With covariates, `effect` is
        (mean, term), as in the posterior.
        """
        spec = self._spec
        values = checked_values(
            spec.data.outcomes, spec.curves, mean, factor_cov, residual_cov, effect, spec.data.terms
        )
        with single_threaded_blas():
            return person_log_likelihood(spec, from_original(spec, *values))

    def _require_smoothing(self) -> None:
        if self._spec.count(Knot.LINEARISED) and not self._spec.ramp.all():
            raise InputError(
                "With knot_smoothing=0 the likelihood jumps, and neither NUTS nor MAP can follow it. "
                "Use a positive width, or fit_ml(), which reports the unsmoothed likelihood."
            )

    def _fit(self, method: str, started: float, **found: Any) -> Fit:
        seconds = time.perf_counter() - started
        return Fit(Record(method, self._spec, self.priors, seconds=seconds, versions=_versions(), **found))

    def __repr__(self) -> str:
        pairs = zip(self.data.outcomes, self._spec.curves, strict=True)
        curves = ", ".join(f"{outcome} {curve.name}" for outcome, curve in pairs)
        return f"Growth model: {curves}; {self.n_parameters} parameters.\n{self.data}\n\nPriors\n{self.priors}"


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
