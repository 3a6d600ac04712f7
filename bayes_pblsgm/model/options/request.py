"""A model as the user asks for it, in which the knots and the residuals may be left to the default."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from bayes_pblsgm.curves import AUTO, CurveChoice, curve_names, settled_curves
from bayes_pblsgm.data.arguments import as_list
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.model.model import Model, make_model
from bayes_pblsgm.model.options.class_choices import Names, make_mixture
from bayes_pblsgm.model.options.regressions import check_regressors
from bayes_pblsgm.model.options.serial import ResidualChoice, implied_kinds, residual_kinds
from bayes_pblsgm.model.priors.distributions import Prior


def leaves_residuals_open(residuals: ResidualChoice, classes: Sequence[CurveChoice], outcomes: Sequence[str]) -> bool:
    """Whether the residuals are "auto", which they are by default beside an "auto" curve or an exact knot."""
    if residuals is not None:
        return as_list(residuals) == [AUTO]
    return any(curve.has_exact_knots for choice in classes for curve in settled_curves(choice, outcomes, outcomes))


@dataclass(frozen=True, eq=False)
class Request:
    """The options of `GrowthModel`, for the whole sample or for one known group.

    Attributes
    ----------
    classes
        The curves of each latent class, or of the one population.
    options
        The further arguments of `make_spec`.
    """

    data: GrowthData
    classes: Sequence[CurveChoice]
    residuals: ResidualChoice
    priors: Mapping[str, Prior]
    shared: Names
    membership: Names
    starts: int | None
    options: Mapping[str, Any]

    @cached_property
    def open_outcomes(self) -> list[str]:
        """The outcomes whose curve is "auto" in any class."""
        by_class = [curve_names(choice, self.data.outcomes) for choice in self.classes]
        return [outcome for outcome, *names in zip(self.data.outcomes, *by_class, strict=True) if AUTO in names]

    @cached_property
    def open_residuals(self) -> bool:
        return leaves_residuals_open(self.residuals, self.classes, self.data.outcomes)

    @cached_property
    def kinds(self) -> tuple[str, ...]:
        """The kinds of residuals that the model has whatever is chosen: those named, or that other options need."""
        if self.open_residuals:
            return implied_kinds(self.priors, self.options["sd_flexibility"])
        return residual_kinds(self.residuals)

    def build(self, exact: Collection[str], kinds: Sequence[str]) -> Model:
        """The model with these `kinds` of residuals. Only the `exact` outcomes' "auto" knots are not linearised."""
        classes = [[x.name for x in settled_curves(choice, self.data.outcomes, exact)] for choice in self.classes]
        options = {**self.options, "residuals": list(kinds)}
        mixture = make_mixture(self.data, classes, self.shared, self.membership, **options)
        check_regressors(mixture.classes[0].regressions, [x for spec in mixture.classes for x in spec.factors])
        return make_model(mixture, self.priors)
