"""The priors of latent classes: each one's own, and those on membership."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy.linalg import block_diag

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.likelihood.jit import entry
from bayes_pblsgm.model.distributions import Dirichlet, Normal, Prior
from bayes_pblsgm.model.groups import level_root
from bayes_pblsgm.model.mixture import FACTORS, RESIDUALS, SHARE, Mixture
from bayes_pblsgm.model.part_priors import PartPriors, own_priors
from bayes_pblsgm.model.priors import FACTOR_CORR, GROWTH_CORR, Priors
from bayes_pblsgm.model.serial import free_parameters
from bayes_pblsgm.model.spec import Spec

_CONCENTRATION = 4.0  # As if each class had so many people more, which keeps it from emptying.
_ODDS_SCALE = 1.5  # Of a log odds ratio, for an SD of a number or for a level.


class ClassPriors(PartPriors):
    """`classes` has each class's own. `joint` has the user's for the shares and the odds ratios."""

    def __init__(self, mixture: Mixture, classes: Sequence[Priors], joint: Mapping[str, Prior]) -> None:
        self.mixture, self.classes = mixture, list(classes)
        self.joint = _defaults(mixture) | {name: _checked(name, prior) for name, prior in joint.items()}
        super().__init__(dict(zip(mixture.labels, classes, strict=True)), self.joint, frozenset(joint))
        share, *odds = self.joint.values()
        assert isinstance(share, Dirichlet)
        scales = np.array([prior.sigma for prior in odds if isinstance(prior, Normal)]) * mixture.term_scale
        root = scales[:, None] * level_root(mixture.classes[0])[np.ix_(mixture.columns, mixture.columns)]
        self.odds_prior = block_diag(share.alpha, 2 * np.linalg.inv(root @ root.T))

    def changed(
        self, change: Callable[[Spec], Spec | None], carry: Callable[[Spec, Priors], Priors] = Priors
    ) -> "ClassPriors":
        """For `Mixture.each`. `carry` gives a class's new model the priors of its old one."""
        mixture = self.mixture.each(change)
        return ClassPriors(mixture, list(map(carry, mixture.classes, self.classes)), self.joint)

    @property
    def kinds(self) -> list[int]:
        """For each class, the first that has the same curves and priors. Such classes can swap their labels."""
        described = [(x.spec.curves, x.spec.affected.tolist(), dict(x)) for x in self.classes]
        return [described.index(own) for own in described]

    def of_odds(self, odds: np.ndarray) -> tuple[float, np.ndarray]:
        return log_prior_of_odds(np.array(odds, order="C"), self.odds_prior)

    def draw_odds(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(draw, class, 1 + term)"""
        shape, alpha, precision = (count, len(self.classes)), self.odds_prior[0, 0], self.odds_prior[1:, 1:]
        logs = np.log(rng.gamma(alpha, size=(*shape, 1)).clip(1e-300))
        effects = rng.standard_normal((*shape, len(precision))) @ np.linalg.inv(np.linalg.cholesky(precision))
        odds = np.concatenate([logs, effects], axis=-1)
        return odds - odds[:, :1]


@entry
def log_prior_of_odds(odds: np.ndarray, prior: np.ndarray) -> tuple[float, np.ndarray]:
    """With its gradient, for the (class - 1, 1 + term) odds beyond the first class's.

    `prior` is block diagonal: the Dirichlet's concentration, and then the terms' precision matrix. Effects are
    differences of independent normals with that precision, one for each class, so that no class is special.
    """
    n_classes, gradient, total, value = len(odds) + 1, np.zeros(odds.shape), 0.0, 0.0
    for c in range(len(odds)):
        total = np.logaddexp(total, odds[c, 0])
    for c in range(len(odds)):
        value += prior[0, 0] * odds[c, 0]
        gradient[c, 0] = prior[0, 0] * (1 - n_classes * np.exp(odds[c, 0] - total))
        for term in range(1, len(prior)):
            for other in range(1, len(prior)):
                gradient[c, term] += prior[term, other] * (odds[:, other].sum() / n_classes - odds[c, other])
            value += 0.5 * gradient[c, term] * odds[c, term]
    return value - prior[0, 0] * n_classes * total, gradient


def _defaults(mixture: Mixture) -> dict[str, Prior]:
    scales = zip(mixture.terms, mixture.term_scale, strict=True)
    return {SHARE: Dirichlet(_CONCENTRATION)} | {
        f"log_odds_ratio[{x}]": Normal(0.0, _ODDS_SCALE / y) for x, y in scales
    }


def _checked(name: str, prior: Prior) -> Prior:
    if name == SHARE and not isinstance(prior, Dirichlet):
        raise InputError(f"The prior for {name} must be a bayes_pblsgm.Dirichlet, not {prior!r}.")
    if name != SHARE and not (isinstance(prior, Normal) and prior == Normal(0, prior.sigma)):
        raise InputError(f"The prior for {name} serves every pair of classes, so it is a Normal around 0, not {prior}.")
    return prior


def class_priors(mixture: Mixture, given: Mapping[str, Prior]) -> ClassPriors:
    """A name without a class's number is for every class that has such a parameter."""
    joint = {name: prior for name, prior in given.items() if name in _defaults(mixture)}
    rest = {name: prior for name, prior in given.items() if name not in joint}
    taken = [set(filter(Priors(spec).takes, rest)) if rest else set() for spec in mixture.classes]
    classes = []
    for label, spec, here in zip(mixture.labels, mixture.classes, taken, strict=True):
        elsewhere = set().union(*taken) - here
        applying = {name: prior for name, prior in rest.items() if name not in elsewhere}
        classes.append(Priors(spec, own_priors(applying, label, mixture.labels)))
    for c, own in enumerate(classes):
        serial = [item.name for item in free_parameters(own.spec.serial, mixture.data.outcomes)]
        for name in own:
            of_factors = name.startswith(("factor_sd[", FACTOR_CORR, GROWTH_CORR, "knot_corr"))
            block = FACTORS if of_factors else RESIDUALS if name.startswith("residual_") or name in serial else ""
            if dict(classes[mixture.owner(c, block)]).get(name) != own[name]:
                raise InputError(f"The classes share {block}, so {name} has one prior. Name it without a class.")
    return ClassPriors(mixture, classes, joint)
