"""The stored results of one class of one group: draws, estimates and robustness refits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.inference.result import Additions, Correction, Estimate, Quadrature, Rival, Weights
from bayes_pblsgm.inference.settings import Settings
from bayes_pblsgm.model.frames import to_original
from bayes_pblsgm.model.priors.defaults import Priors
from bayes_pblsgm.model.rows import DIMS, by_row, coordinates
from bayes_pblsgm.model.spec import Parameters, Spec
from bayes_pblsgm.results.refits.choice import Choice

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_LATER_DIMS = ("lag", "sd_time", "phase", "time_term", "cluster_factor", "cluster_factor_bis")
OFFSET = "offset"  # The topic of the warning that curves miss the data. A refit with it is never preferred.


class Value(NamedTuple):
    """A row of a summary, with its 95% interval."""

    estimate: float
    sd: float
    lower: float
    upper: float


class Refit(NamedTuple):
    """Some outcomes' MAP fit with one assumption relaxed, and their MAP fit before that.

    Attributes
    ----------
    after
        The earlier relaxations that both fits have.
    before, relaxed
        The two fits' headline quantities.
    gain, gain_se
        The fall in −2 log L, and its standard error over people.
    doubts
        The topics of the refit's own warnings.
    error
        Why it did not finish.
    left_out
        The IDs of the people left out of the relaxed fit, each with a description of any outlying value.
    design_effect
        The mean design effect under weights or clusters, which scales AIC's penalty.
    """

    relaxation: str
    outcomes: tuple[str, ...]
    after: tuple[str, ...] = ()
    before: Mapping[str, Value] = {}
    relaxed: Mapping[str, Value] = {}
    gain: float = 0.0
    gain_se: float = 0.0
    extra_parameters: int = 0
    doubts: tuple[str, ...] = ()
    error: str | None = None
    left_out: Mapping[str, str] = {}
    design_effect: float = 1.0

    @property
    def saving(self) -> float:
        """The fall in AIC."""
        return self.gain - 2 * self.extra_parameters * self.design_effect

    @property
    def preferred(self) -> bool:
        """Whether AIC falls by more than its standard error. True if people were left out, where AIC cannot compare."""
        return bool(self.left_out) or (self.saving > self.gain_se and OFFSET not in self.doubts)


class InClass(NamedTuple):
    """What a latent class has besides its model's parameters: its share and its odds ratios, by row.

    Attributes
    ----------
    place, curves
        Its place among the classes, and all their curves as the command line takes them.
    draws, uncorrected : (chain, draw) arrays
    point, errors, design_effects
        Empty where the fit has none.
    """

    place: int
    curves: tuple[str, ...]
    draws: dict[str, np.ndarray]
    uncorrected: dict[str, np.ndarray]
    point: dict[str, np.ndarray]
    errors: dict[str, np.ndarray]
    design_effects: dict[str, np.ndarray]


@dataclass(eq=False)
class Record:
    """One class of one group in a fit, or the whole of a plain fit.

    Its `method` is "nuts", "map" or "ml", or "draws" for those of another sampler.

    Attributes
    ----------
    draws : (chain, draw, ...)
        From the posterior, or for MAP or ML one chain from the normal approximation.
    estimate
        The mode, for MAP or ML.
    settings, statistics
        The sampler's. Another sampler has no settings, and whatever statistics it gave.
    sampler
        The name of that other sampler.
    additions, added
        The priors that the user added to the PyMC model, and the (chain, draw, ...) draws of their own variables.
    stopped_early
        Whether the draws are only those of a trial, after which sampling was given up.
    quadrature
        The check of the grid, if the fit integrated exact knots out.
    weights, densities
        If a surrogate proposed the draws, the weights that corrected them. And unless the fit was loaded, the exact
        (chain, draw, person) log densities that those came from, in standard units.
    refits
        The refits of `Fit.robustness`, or None if they have not been run.
    correction
        The sandwich correction for weights or clusters. The draws and standard errors already include it.
    in_class
        Set if this is one latent class. The run's details and −2 log L are then those of the whole mixture.
    choice
        How the default chose the model, if it did. All of a fit's groups and classes have the same.
    copies
        With imputations, the records that this one pools.
    """

    method: str
    spec: Spec
    priors: Priors
    draws: Parameters
    seconds: float
    versions: dict[str, str]
    rivals: list[Rival] = field(default_factory=list)
    estimate: Estimate | None = None
    settings: Settings | None = None
    statistics: dict[str, np.ndarray] = field(default_factory=dict)
    sampler: str | None = None
    additions: Additions | None = None
    added: "xr.Dataset | None" = None
    stopped_early: bool = False
    quadrature: Quadrature | None = None
    weights: Weights | None = None
    densities: np.ndarray | None = field(default=None, repr=False)
    refits: tuple[Refit, ...] | None = None
    correction: Correction | None = None
    in_class: InClass | None = None
    choice: Choice | None = None
    copies: Sequence["Record"] = ()
    summaries: dict[float, "pd.DataFrame"] = field(default_factory=dict, init=False, repr=False)  # Once computed.

    def __post_init__(self) -> None:
        if self.added:
            # The user may take a name that only a feature absent from this fit would use.
            labels = {dim: own for dim, own in coordinates(self.spec).items() if own or dim not in _LATER_DIMS}
            names = {name for name, dims in DIMS.items() if {*dims} <= {*labels}}
            names -= set() if self.spec.first_visit else {"first_visit_effect"}
            taken = {*self.added.data_vars} & {*names, *labels}
            taken |= {
                x for x in self.added.dims if x in names or (x in labels and list(self.added[x].values) != labels[x])
            }
            if taken:
                raise InputError(
                    f"A fit has its own {sorted(map(str, taken))}. Rename yours in the model and its draws."
                )

    @property
    def sampled(self) -> bool:
        return self.estimate is None

    @property
    def divergences(self) -> int:
        return sum(int(np.sum(own.statistics.get("diverging", 0))) for own in self.copies or [self])

    @cached_property
    def kept_bounds(self) -> dict[str, np.ndarray]:
        """By row, the user's (2,) bounds on mean knots that MAP or ML kept to. ML fits in format 1 ignored some."""
        if not self.estimate or not self.priors.chosen:
            return {}
        region = self.priors.standard.region.last(len(self.spec.knots))
        searched = zip(self.spec.knots, self.estimate.bounds.T, region.bounds.T, strict=True)
        return {
            knot.mean_row: knot.in_user_units(used)
            for knot, used, given in searched
            if knot.mean_row in self.priors.chosen and np.allclose(used, given)
        }

    @cached_property
    def original(self) -> dict[str, np.ndarray]:
        """(chain, draw, ...) variables in the original frame."""
        return to_original(self.spec, self.draws)

    @cached_property
    def rows(self) -> dict[str, np.ndarray]:
        """(chain, draw) values of each row of the summary. The user's own variables have one if they are scalars."""
        return self._by_row(self.original, "draws") | self.added_rows

    @cached_property
    def added_rows(self) -> dict[str, np.ndarray]:
        """(chain, draw) values of the user's own scalar variables, which all groups and classes share."""
        added = self.added.data_vars.items() if self.added else ()
        theirs = {str(name): item.values.astype(float) for name, item in added if item.dims == ("chain", "draw")}
        return {name: values for name, values in theirs.items() if np.ptp(values) > 0}

    def _by_row(self, values: dict[str, np.ndarray], of_class: str) -> dict[str, np.ndarray]:
        return (getattr(self.in_class, of_class) if self.in_class else {}) | by_row(self.spec, values)

    @property
    def uncorrected(self) -> Parameters:
        """`draws` as the sampler or the normal approximation gave them."""
        return self.correction.uncorrected if self.correction else self.draws

    @cached_property
    def uncorrected_rows(self) -> dict[str, np.ndarray]:
        return self._by_row(to_original(self.spec, self.uncorrected), "uncorrected") if self.correction else self.rows

    @cached_property
    def design_effects(self) -> dict[str, float]:
        """The design effect of each summary row. Empty without weights or clusters."""
        rows = self._by_row(self.correction.design_effects, "design_effects") if self.correction else {}
        return {row: float(value) for row, value in rows.items()}

    @cached_property
    def point(self) -> dict[str, np.ndarray] | None:
        """The variables in the original frame at the MAP or ML estimate. None for a sampled fit."""
        return to_original(self.spec, self.estimate.point) if self.estimate else None

    @cached_property
    def point_rows(self) -> dict[str, np.ndarray]:
        return self._by_row(self.point, "point") if self.point else {}

    @property
    def error_rows(self) -> dict[str, np.ndarray]:
        """ML's standard errors."""
        errors = self.estimate and self.estimate.standard_errors
        return self._by_row(errors, "errors") if errors else {}
