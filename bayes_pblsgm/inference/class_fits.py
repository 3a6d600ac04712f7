"""Latent classes by maximum likelihood and by MAP."""

from collections.abc import Callable, Collection, Mapping

import numpy as np

from bayes_pblsgm.inference.class_search import search_classes
from bayes_pblsgm.inference.class_surfaces import MixtureMaximand, MixturePosterior, MixtureSurface
from bayes_pblsgm.inference.estimate import Estimate, QuickFit, deviance_nodes, require_quadrature
from bayes_pblsgm.inference.intervals import row_values, sd_ratios
from bayes_pblsgm.inference.membership import Membership, class_densities
from bayes_pblsgm.inference.ml import sharpen
from bayes_pblsgm.inference.optimise import Mode, covariance_root, curvature
from bayes_pblsgm.inference.posterior import N_DRAWS, UNCORRECTED
from bayes_pblsgm.inference.quadrature import check_mode, polish
from bayes_pblsgm.inference.sandwich import Correction, Sandwich, corrected, design_effects, posterior_sandwich
from bayes_pblsgm.inference.wald import INFORMATIVE, make_wald, wald_fit, wald_rows
from bayes_pblsgm.likelihood.exact import STANDARD
from bayes_pblsgm.model.class_priors import ClassPriors
from bayes_pblsgm.model.mixture import Mixture
from bayes_pblsgm.model.part_priors import with_label, without_label
from bayes_pblsgm.model.rows import headline_rows
from bayes_pblsgm.model.spec import Parameters, Spec

type Rows = Callable[[Spec], Collection[str]]


def deviance_at(surface: MixtureSurface, x: np.ndarray, mixture: Mixture | None = None) -> tuple[float, np.ndarray]:
    """−2 log L and people's probabilities, for the surface's own `mixture` or the same with other values."""
    mixture = mixture or surface.mixture
    points = [own.parameters(point) for own, point in zip(surface.classes, surface.split(x), strict=True)]
    densities, probabilities = class_densities(
        mixture, points, surface.odds(x), nodes=deviance_nodes(mixture.classes[0])
    )
    return -2 * surface.data.total(densities + mixture.classes[0].log_jacobian)[0], probabilities


def _plain(values: Mapping[str, np.ndarray]) -> dict[str, float]:
    return {row: float(value) for row, value in values.items()}


def _sd_ratios(surface: MixtureSurface, mode: np.ndarray, root: np.ndarray, checked: Rows) -> list[dict[str, float]]:
    """For each class, the `sd_ratios` of its `checked` rows, its share and its odds ratios."""
    labels = surface.mixture.labels

    def quantities(x: np.ndarray) -> dict[str, np.ndarray]:
        # An odds ratio's interval stands on its log.
        values = {row: np.log(y) for row, y in surface.mixture.share_rows(surface.odds(x)).items()}
        for label, own, point in zip(labels, surface.classes, surface.split(x), strict=True):
            values |= {with_label(row, label): y for row, y in row_values(own, checked(own.spec), point).items()}
        return values

    ratios = sd_ratios(surface, mode, root, quantities)
    return [{own: x for row, x in ratios.items() if (own := without_label(row, label))} for label in labels]


def fit_classes_ml(priors: ClassPriors, starts: int | None, seed: int) -> tuple[list[QuickFit], Membership]:
    mixture = priors.mixture
    for spec in mixture.classes:
        require_quadrature(spec)
    smooth, modes, search = search_classes(priors, MixtureMaximand.bounded_by, STANDARD, starts, seed)
    best, modes, precision = sharpen(smooth, modes)
    quadrature = check_mode(smooth, modes[0].x, covariance_root(precision, INFORMATIVE))
    (deviance, probabilities), wald = deviance_at(smooth, best.x), make_wald(smooth, modes[0], best.x, precision, seed)
    ratios = _sd_ratios(smooth, modes[0].x, wald.roots[0], wald_rows)
    fits = [
        wald_fit(x, spec, wald.of(places), deviance, own)._replace(quadrature=quadrature)
        for x, spec, places, own in zip(
            smooth.classes, mixture.of_members(probabilities), smooth.own, ratios, strict=True
        )
    ]
    errors, effects = wald.errors(lambda x: mixture.share_rows(smooth.odds(x)))
    membership = Membership(smooth.odds(wald.draws[-1]), smooth.odds(best.x), probabilities, search, _plain(errors))
    if mixture.data.sampling:
        membership = membership._replace(uncorrected=smooth.odds(wald.draws[0]), design_effects=_plain(effects))
    return fits, membership


def find_classes_map(priors: ClassPriors, starts: int | None, seed: int) -> tuple[list[QuickFit], Membership]:
    for spec in priors.mixture.classes:
        require_quadrature(spec)
    surface, (mode, *_), search = search_classes(priors, MixturePosterior, STANDARD, starts, seed)
    precision = curvature(surface, mode.x)
    x, quadrature = polish(surface, mode.x, covariance_root(precision))
    deviance, probabilities = deviance_at(surface, x)
    found = Membership(np.zeros(0), None, probabilities, search)
    fits, membership = class_laplace(surface, mode._replace(x=x), precision, headline_rows, found, seed)
    return [
        x._replace(estimate=x.estimate._replace(minus2ll=deviance), quadrature=quadrature) for x in fits
    ], membership


def class_laplace(
    surface: MixturePosterior, mode: Mode, precision: np.ndarray, checked: Rows | None, found: Membership, seed: int
) -> tuple[list[QuickFit], Membership]:
    """As `laplace`. It fills in the odds of what was `found`."""
    root, curved = covariance_root(precision), bool(np.linalg.eigvalsh(precision)[0] > 0)
    draws = mode.x + np.random.default_rng(seed).standard_normal((1, N_DRAWS, surface.size)) @ root.T
    sandwich = posterior_sandwich(surface, surface.penalty, mode.x, precision) if surface.data.sampling else None
    classes, membership = split_draws(surface, draws, found, sandwich, mode.x, UNCORRECTED)
    fits, ratios = [], _sd_ratios(surface, mode.x, root, checked) if checked else [{} for _ in classes]
    for c, (own, (parameters, correction)) in enumerate(zip(surface.classes, classes, strict=True)):
        point = own.parameters(surface.split(mode.x)[c])
        estimate = Estimate(point, np.nan, mode.converged, curved, own.bounds, sd_ratios=ratios[c])
        fits.append(QuickFit(estimate, parameters, [], None, correction=correction))
    return fits, membership._replace(point=surface.odds(mode.x))


def split_draws(
    surface: MixturePosterior,
    draws: np.ndarray,
    found: Membership,
    sandwich: Sandwich | None,
    centre: np.ndarray,
    kept: int | None = None,
) -> tuple[list[tuple[Parameters, Correction | None]], Membership]:
    """Each class's part of (chain, draw, coordinate) `draws`, corrected by any `sandwich`, and the odds'."""
    if not sandwich:
        pairs = zip(surface.classes, surface.split(draws), strict=True)
        return [(own.parameters(x), None) for own, x in pairs], found._replace(odds=surface.odds(draws))
    stretched = sandwich.stretched(surface.data, draws, centre)
    classes = zip(surface.classes, surface.split(draws), surface.split(stretched), strict=True)
    before, after = surface.odds(draws[:, :kept]), surface.odds(stretched)
    effects = design_effects(surface.data, *map(surface.mixture.share_rows, (before, after[:, :kept])))
    membership = found._replace(odds=after, uncorrected=before, design_effects=_plain(effects))
    return [corrected(own, sandwich, old, new, kept) for own, old, new in classes], membership
