"""Parameters that a user states in the original frame, as the likelihood takes them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.model.frames import cluster_root, from_original
from bayes_pblsgm.model.mixture import Mixture, MixtureParameters
from bayes_pblsgm.model.options.serial import kinds_of, require_chain
from bayes_pblsgm.model.spec import Parameters, Spec
from bayes_pblsgm.model.stated.class_values import per_class, stated_odds
from bayes_pblsgm.model.stated.distal_values import Stated, stated_regressions
from bayes_pblsgm.model.stated.link_values import Slopes, Thresholds, stated_links
from bayes_pblsgm.model.stated.serial_values import ByTime, stated_serial
from bayes_pblsgm.model.stated.values import TimeEffects, checked_covariance, checked_values, with_time_means


def stated_parameters(
    spec: Spec,
    mean: Mapping[str, Sequence[float]],
    factor_cov: ArrayLike,
    residual_cov: ArrayLike,
    effect: ArrayLike | None,
    time_effect: TimeEffects | None,
    first_visit_effect: Mapping[str, float] | None,
    residual_autocorr: ByTime | None,
    residual_sd_at: ByTime | None,
    distal: Mapping[str, Stated] | None = None,
    event: Stated | None = None,
    distal_corr: ArrayLike | None = None,
    link_slope: Slopes = None,
    threshold: Thresholds = None,
    cluster_cov: ArrayLike | None = None,
) -> tuple[Spec, Parameters]:
    """Convert the arguments of `GrowthModel.log_likelihood`. The `Spec` takes the user's own gap and spline nodes."""
    outcomes, terms = spec.data.outcomes, spec.data.terms
    mean = with_time_means(outcomes, spec.curves, mean, time_effect, first_visit_effect)
    effect = 0.0 * spec.affected if effect is None and not spec.has_effects else effect
    values = checked_values(outcomes, spec.curves, mean, factor_cov, residual_cov, effect, terms)
    stated = stated_serial(outcomes, values[2], residual_autocorr, residual_sd_at)
    if kinds_of(stated.serial) != kinds_of(spec.serial):
        raise InputError(
            "Give residual_autocorr if and only if the model has residuals='ar1', and residual_sd_at if and only "
            f"if it has 'changing'. It has {' and '.join(map(repr, kinds_of(spec.serial))) or 'neither'}."
        )
    spec = replace(spec.uncentred(), serial=stated.serial)
    require_chain(spec.serial, spec.data)
    if set(distal or ()) != set(names := [x.name for x in spec.data.distal]) or bool(event) != bool(spec.data.event):
        raise InputError(f"Give distal for {names or 'no name'}, and event if and only if the data have one.")
    labels = [factor.label for factor in spec.factors]
    later = stated_regressions({name: (distal or {})[name] for name in names}, event, distal_corr, labels, terms)
    if later.coefficients[~spec.regressions.enter(spec.factors)].any():
        raise InputError("A growth factor that regress_on leaves out cannot have an effect.")
    spec, link = stated_links(spec, link_slope, threshold)
    point = from_original(spec, *values, later if spec.regressions else None)
    if (cluster_cov is None) == bool(spec.clustered):
        raise InputError("Give cluster_cov if and only if the model has cluster_effects.")
    if cluster_cov is not None:
        between = checked_covariance("cluster_cov", cluster_cov, spec.clustered, least=-1e-6)
        point = point._replace(cluster=cluster_root(spec, point.coefficients[:, 0], between))
    return spec, point._replace(serial=stated.parameters, link=link)


def stated_mixture(
    mixture: Mixture, class_share: object, odds_ratio: object, **values: Any
) -> tuple[Mixture, MixtureParameters]:
    """`stated_parameters` for each latent class, or for the only one."""
    n_classes, data = len(mixture.classes), mixture.data
    if not mixture.has_classes and (class_share is not None or odds_ratio is not None):
        raise InputError("class_share and odds_ratio are for a model with two or more classes.")
    pairs = zip(mixture.classes, per_class(n_classes, **values) if mixture.has_classes else [values], strict=True)
    specs, points = zip(*(stated_parameters(spec, **own) for spec, own in pairs), strict=True)
    shares, design = class_share if mixture.has_classes else 1.0, data.design[:, mixture.columns]
    odds = stated_odds(n_classes, shares, odds_ratio, mixture.terms, design, data.weights)
    odds[:, 1:] *= mixture.term_scale
    return replace(mixture, classes=specs), MixtureParameters(list(points), odds)
