"""The posterior as a surface to climb, and its mode with the Laplace approximation."""

from collections.abc import Callable, Collection
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.inference.additions import find_additions
from bayes_pblsgm.inference.compiled import log_posterior, log_prior
from bayes_pblsgm.inference.estimate import Estimate, QuickFit, minus2ll, require_quadrature
from bayes_pblsgm.inference.intervals import row_values, sd_ratios
from bayes_pblsgm.inference.machine_code import Density
from bayes_pblsgm.inference.modes import describe_rivals, find_modes
from bayes_pblsgm.inference.optimise import Mode, Surface, covariance_root, curvature
from bayes_pblsgm.inference.quadrature import polish
from bayes_pblsgm.inference.recoding import coordinate_map, mapped_precision, shifts_knots, standard_coding
from bayes_pblsgm.inference.sandwich import Correction, corrected, posterior_sandwich
from bayes_pblsgm.inference.starts import serial_start
from bayes_pblsgm.likelihood.exact import STANDARD
from bayes_pblsgm.model.coordinates import SD_BEND, Coordinates, inverse_softplus
from bayes_pblsgm.model.priors import Priors
from bayes_pblsgm.model.rows import headline_rows
from bayes_pblsgm.model.spec import Parameters, Spec

if TYPE_CHECKING:
    import pymc as pm

N_DRAWS, _TRIES = 4000, 5000
UNCORRECTED = 1000  # Paired with their corrected ones, so many draws give a design effect to about 3%.
_NEW_SD = inverse_softplus(np.array(0.15), SD_BEND)
_NEW_WIDTH = -2.0  # As a logit between its bounds: about a quarter of an SD of the times.


class PosteriorSurface(Surface):
    """The PyMC model's density over the population's parameters, with any exact knots integrated out."""

    least_curvature, widest_step, width_step = 0.25, 1.0, 0.25

    def __init__(self, spec: Spec, priors: Priors, model: "pm.Model | None", nodes: int) -> None:
        standard = priors.standardised()
        super().__init__(spec, standard.basis, standard.region, nodes)
        self.priors, self.model, self.coordinates = priors, model, Coordinates(spec, standard)
        self.size = self.coordinates.size
        self._compiled = (log_prior if self.integrates else log_posterior)(spec, priors, model)
        self._locations = [item.name for item in priors.locations]
        self._potentials = [term.name for term in model.potentials] if model else []

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        if not self.integrates:
            return self._compiled(x)
        prior, in_prior = self.penalty(x)
        value, *gradients = self.likelihood.with_gradient(*self.unpack(x))
        return prior + value, in_prior + self.pullback(x, *gradients)

    @cached_property
    def prior(self) -> Density:
        return self._compiled if self.integrates else log_prior(self.spec, self.priors, self.model)

    def penalty(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The log prior."""
        return self.prior(x)

    def pullback(self, x: np.ndarray, in_location: np.ndarray, in_chol: np.ndarray) -> np.ndarray:
        return self.coordinates.pullback(x, in_location, in_chol)

    @property
    def rows(self) -> np.ndarray:
        return np.append(range(len(self.priors.sd_units)), self.coordinates.priors.vine.plan[:, 2])

    def unpack(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.coordinates.unpack(x)

    def start(self, location: np.ndarray, sd: np.ndarray) -> np.ndarray:
        shares = np.full(len(self.coordinates.priors.vine.plan), 0.5)
        in_frame = np.linalg.norm(self.priors.frame * sd, axis=1)
        return self._allowed(self.coordinates.unconstrained(self.inside(location), in_frame, shares))

    def carry_over(self, other: Surface, x: np.ndarray) -> np.ndarray:
        assert isinstance(other, PosteriorSurface)
        # Only serial parameters, widths and the spread of knots can be new.
        named = dict(zip(self._locations, self.basis.T @ serial_start(self.spec).location, strict=True))
        named |= {item.mean_row: _NEW_WIDTH for item in self.spec.bounded}
        named |= {knot.sd_row: _NEW_SD for knot in self.spec.varying_knots}
        known = named | dict(zip(other.names, x, strict=True))
        return self._allowed(np.array([known.get(name, 0.0) for name in self.names]))

    def parameters(self, x: np.ndarray) -> Parameters:
        return self.coordinates.parameters(x)

    def _allowed(self, x: np.ndarray) -> np.ndarray:
        """`x`, or if the user's Potentials exclude it, a point that they allow and that differs in few coordinates."""

        def allows(point: np.ndarray) -> bool:
            return bool(np.isfinite(self._compiled(point)[0]))

        if not self._potentials or allows(x):
            return x
        rng, natural = np.random.default_rng(0), np.ones(self.size)
        natural[self.coordinates.sds] = 0.25 / SD_BEND
        tries = (x + spread * natural * rng.standard_normal(self.size) for spread in np.geomspace(0.05, 5, _TRIES))
        if (found := next(filter(allows, tries), None)) is None:
            raise InputError(
                f"The Potentials added to pymc_model ({', '.join(self._potentials)}) exclude the starting values, "
                "and every other point tried. Check their units: pymc_model's own variables are standardised, and "
                "model.pymc_variable(name) is in yours. To bound a knot, give it a Uniform prior."
            )
        for i in range(self.size):
            if allows(closer := np.where(np.arange(self.size) == i, x, found)):
                found = closer
        return found

    @property
    def names(self) -> list[object]:
        """For each coordinate, what it is known by in any model that has it."""
        rows = [*(factor.label for factor in self.spec.rows), *self.spec.data.outcomes]
        pairs = [frozenset((rows[a], rows[b])) for a, b in self.coordinates.priors.vine.plan[:, 2:]]
        return [*self._locations, *(f"factor_sd[{row}]" for row in rows), *pairs]


def posterior_modes(
    spec: Spec, priors: Priors, model: "pm.Model | None", nodes: int
) -> tuple[PosteriorSurface, list[Mode]]:
    def surface_of(variant: Spec, nodes: int) -> PosteriorSurface:
        if variant.curves == spec.curves:
            return PosteriorSurface(spec, priors, model, nodes)
        return PosteriorSurface(variant, Priors(variant, priors), None, nodes)

    return find_modes(spec, surface_of, nodes=nodes)


def find_map(spec: Spec, priors: Priors, model: "pm.Model | None" = None, seed: int = 0) -> QuickFit:
    """The mode in the coordinates that NUTS moves in. Their Jacobian keeps it off zero variances."""
    require_quadrature(spec)
    # The user's own priors on effects, and their Potentials, speak of their coding.
    in_own_terms = any(name.startswith("effect[") for name in priors.chosen) or bool(model and model.potentials)
    if recoded := shifts_knots(spec) and not in_own_terms:
        standard = Priors(standard_coding(spec), {name: priors[name] for name in priors.chosen})
        surface, modes = posterior_modes(standard.spec, standard, None, STANDARD)
    else:
        surface, modes = posterior_modes(spec, priors, model, STANDARD)
    precision = curvature(surface, modes[0].x)
    x, quadrature = polish(surface, modes[0].x, covariance_root(precision))
    modes[0] = modes[0]._replace(x=x)
    if recoded:
        matrix = coordinate_map(surface, surface := PosteriorSurface(spec, priors, model, STANDARD))
        modes, precision = [mode._replace(x=matrix @ mode.x) for mode in modes], mapped_precision(matrix, precision)
        surface.adapt(modes[0].x)
    found = laplace(surface, modes, precision, headline_rows(spec), model, seed)
    estimate = found.estimate._replace(minus2ll=minus2ll(spec, found.estimate.point))
    return found._replace(estimate=estimate, quadrature=quadrature)


def laplace(
    surface: PosteriorSurface,
    modes: list[Mode],
    precision: np.ndarray,
    checked: Collection[str],
    model: "pm.Model | None" = None,
    seed: int = 0,
) -> QuickFit:
    """The normal approximation at the best mode, without −2 log L and the check of the grid.

    The SDs of the `checked` rows of the summary are set against the true density.
    """
    root = covariance_root(precision)
    draws = modes[0].x + np.random.default_rng(seed).standard_normal((1, N_DRAWS, surface.size)) @ root.T
    estimate = Estimate(
        point=surface.parameters(modes[0].x),
        minus2ll=np.nan,
        converged=modes[0].converged,
        curved=bool(np.linalg.eigvalsh(precision)[0] > 0),
        bounds=surface.bounds,
        sd_ratios=sd_ratios(surface, modes[0].x, root, partial(row_values, surface, checked)),
    )
    additions = find_additions(model, surface.priors, surface.coordinates.variables(draws))
    if additions:  # The normal approximation knows nothing of a Potential's walls.
        allowed = np.isfinite(additions.log_prior[0])
        draws, additions = draws[:, allowed], additions._replace(log_prior=additions.log_prior[:, allowed])
    rivals = describe_rivals(surface, modes)
    if not surface.spec.data.sampling:
        return QuickFit(estimate, surface.parameters(draws), rivals, None, additions)
    sandwich = posterior_sandwich(surface, surface.penalty, modes[0].x, precision)
    stretched = sandwich.stretched(surface.data, draws, modes[0].x)
    parameters, correction = corrected(surface, sandwich, draws, stretched, UNCORRECTED)
    return QuickFit(estimate, parameters, rivals, None, additions, correction)


def corrector(priors: Priors, mode: np.ndarray) -> Callable[[np.ndarray], tuple[Parameters, Correction]]:
    """What takes a sampler's (chain, draw, coordinate) draws to those under the design.

    The stretch is found at the `mode`, so that it is none wherever the design costs nothing, however skewed the draws.
    """
    # The sandwich doubles a quadrature's errors, and points are sparse among three knots.
    surface = PosteriorSurface(priors.spec, priors, None, STANDARD * (2 if len(priors.spec.exact) > 2 else 1))
    surface.adapt(mode)
    sandwich = posterior_sandwich(surface, surface.penalty, mode, curvature(surface, mode))
    return lambda x: corrected(surface, sandwich, x, sandwich.stretched(surface.data, x, x.mean(axis=(0, 1))))
