"""A whole model: its specification, each class's priors, and those on membership."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.model.mixture import EFFECTS, FACTORS, LINK, RESIDUALS, SHARE, Mixture
from bayes_pblsgm.model.options.serial import free_parameters, require_chain
from bayes_pblsgm.model.priors.defaults import FACTOR_CORR, GROWTH_CORR, Priors
from bayes_pblsgm.model.priors.distributions import Dirichlet, Normal, Prior
from bayes_pblsgm.model.priors.part_priors import PartPriors, own_priors
from bayes_pblsgm.model.spec import Spec

_CONCENTRATION = 4.0  # The Dirichlet prior's pseudo-count for each class, which keeps it from emptying.
_ODDS_SCALE = 1.5  # Of a log odds ratio, for an SD of a number or for a level.

# The PyMC model's free variables, in order: the population's, and people's own knots and censored values.
MEAN, KNOT, SD, PARTIAL_CORR, LOG_ODDS = POPULATION = "mean", "knot", "sd", "partial_corr", "log_odds"
SCORES, DISTANCES = LATENTS = "knot_score", "beyond_limit"

type Change = Callable[[Spec], Spec | None]  # None leaves a class as it is.


def _same_priors(spec: Spec, old: Priors) -> Priors:
    return Priors(spec, {name: x for name, x in old.items() if spec.clustered or not name.startswith("cluster_")})


class Model:
    """The specification and priors of the whole sample or of one known group: all that the PyMC graph needs.

    Attributes
    ----------
    classes
        The priors of each latent class, or of the only one.
    joint, chosen
        The priors of the classes' shares and odds ratios by name, and the names of those that are the user's.
    """

    def __init__(self, mixture: Mixture, classes: Sequence[Priors], joint: Mapping[str, Prior] | None = None) -> None:
        self.mixture, self.classes, self.chosen = mixture, list(classes), frozenset(joint or ())
        self.joint = _defaults(mixture) | {name: _checked(name, prior) for name, prior in (joint or {}).items()}

    @classmethod
    def single(cls, priors: Priors) -> "Model":
        """The model without latent classes that has these priors."""
        return cls(Mixture((priors.spec,)), [priors])

    @property
    def priors(self) -> Priors | PartPriors:
        """Every prior by name, as users see them."""
        if not self.mixture.has_classes:
            return self.classes[0]
        return PartPriors(dict(zip(self.mixture.labels, self.classes, strict=True)), self.joint, self.chosen)

    def changed(self, change: Change, carry: Callable[[Spec, Priors], Priors] = _same_priors) -> "Model":
        """The model with `change` applied to each class. `carry` gives a new `Spec` the priors of the old one."""
        mixture = self.mixture.each(change)
        pairs = zip(mixture.classes, self.classes, strict=True)
        model = Model(mixture, [old if spec is old.spec else carry(spec, old) for spec, old in pairs], self.joint)
        model.chosen = self.chosen
        return model

    def with_data(self, data: GrowthData) -> "Model":
        """The same model, standard units and priors for an imputed copy of its data."""
        require_chain(self.mixture.classes[0].serial, data)
        model = self.changed(lambda spec: replace(spec, data=data))
        for new, old in zip(model.classes, self.classes, strict=True):
            new.chosen = old.chosen
        return model

    @property
    def kinds(self) -> list[int]:
        """For each class, the first that has the same curves and priors. Such classes can swap their labels."""
        described = [(x.spec.curves, x.spec.affected.tolist(), dict(x)) for x in self.classes]
        return [described.index(own) for own in described]

    @property
    def bases(self) -> list[np.ndarray]:
        return [priors.standard.basis for priors in self.classes]

    @cached_property
    def places(self) -> dict[str, list[np.ndarray]]:
        """Variable -> the indices of each class's entries in it. Classes that share a parameter have the same index."""
        blocks: dict[str, list[np.ndarray]] = {name: [] for name in (MEAN, KNOT, SD, PARTIAL_CORR)}
        for priors in self.classes:
            spec, standard = priors.spec, priors.standard
            by_row = np.where(np.arange(spec.side) < len(spec.factors), FACTORS, RESIDUALS)
            means, knots = np.split(location_blocks(spec, standard.basis), [standard.mean.shape[1]])
            for name, own in zip(blocks, (means, knots, by_row, by_row[standard.vine.plan[:, 2]]), strict=True):
                blocks[name].append(own)
        return {name: self.mixture.shared_places(own) for name, own in blocks.items()}

    @cached_property
    def sizes(self) -> dict[str, int]:
        """The length of each `POPULATION` variable."""
        sizes = {name: len(np.unique(np.concatenate(places))) for name, places in self.places.items()}
        return sizes | {LOG_ODDS: int(np.prod(self.mixture.odds_shape))}

    def joined(self, name: str, by_class: Sequence[np.ndarray]) -> np.ndarray:
        """One variable's (..., entry) values from each class's. A shared one is that of the first class that has it."""
        result = np.empty((*by_class[0].shape[:-1], self.sizes[name]), by_class[0].dtype)
        for places, own in reversed(list(zip(self.places[name], by_class, strict=True))):
            result[..., places] = own
        return result


def location_blocks(spec: Spec, basis: np.ndarray) -> np.ndarray:
    """For `Mixture.shared_places`: the block of each column of `basis`. Serial parameters go with the residuals."""
    moved = spec.parameters(basis.T, np.zeros((0, 0)))
    of_visits = moved.coefficients[:, [x.index for x in spec.time_effects if not x.at_first_visit]].any(axis=(1, 2))
    blocks = {RESIDUALS: moved.serial, LINK: moved.link, EFFECTS: moved.coefficients[..., 1:]}
    return np.select([*(own.any(axis=(1, 2)) for own in blocks.values()), of_visits], [*blocks, EFFECTS], "")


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


def make_model(mixture: Mixture, given: Mapping[str, Prior]) -> Model:
    """The model with the `given` priors. A name without a class's number applies to every class that has it."""
    if not mixture.has_classes:
        return Model.single(Priors(mixture.classes[0], given))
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
            block = LINK if name.startswith(("link_bend[", "log_threshold_gap[")) else block
            block = EFFECTS if name.startswith(("effect[", "time_effect[")) else block
            if dict(classes[mixture.owner(c, block)]).get(name) != own[name]:
                raise InputError(f"The classes share {block}, so {name} has one prior. Name it without a class.")
    return Model(mixture, classes, joint)
