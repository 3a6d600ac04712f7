"""The plots that apply to a fit, as embedded images with their captions."""

from base64 import b64encode
from collections.abc import Sequence
from typing import NamedTuple, cast

from matplotlib.figure import Figure

from bayes_pblsgm import plots
from bayes_pblsgm.data.leaving import dropout_event, many_leave
from bayes_pblsgm.plots.canvas import Plot
from bayes_pblsgm.results.fit import Fit
from bayes_pblsgm.results.prior import why_no_prior_draws

_DPI, _CSS_DPI = 130, 96
_MOST_KNOTS = 5  # Ten pairs.


class Picture(NamedTuple):
    """`png` is in base 64, and `width` in CSS pixels."""

    png: str
    width: int
    alt: str
    caption: str


def _picture(figure: Figure, alt: str, caption: str) -> Picture:
    png = b64encode(cast(Plot, figure).png(_DPI)).decode("ascii")
    return Picture(png, round(_CSS_DPI * figure.get_figwidth()), alt, caption)


def of_sampler(fit: Fit) -> list[Picture]:
    if not fit._lead.sampled:
        return []
    caption = "Chains that have converged cover the same band, without drifting or sticking."
    return [_picture(plots.trace(fit), "Each chain's draws of the main parameters", caption)]


def of_fit(fit: Fit) -> list[Picture]:
    outcomes, lead = ", ".join(map(fit.data.label, fit.data.outcomes)), fit._lead
    categorical = any(covariate.levels for covariate in fit.data.covariates)
    gap = "a shape that the model misses"
    gap += ", or a difference between the reference group and the rest" if categorical else ""
    gap += ", or the effects of time-varying covariates" if fit.data.time_varying else ""
    gap += ", or the shift at the first visit" if lead.spec.first_visit else ""
    gap += ", or who has left the study by then" if many_leave(dropout_event(fit.data)) else ""
    about_curves = f"The dashed line smooths the data without the model. A gap between it and the curve shows {gap}."
    if fit.data.ordinal:
        about_curves += " An ordinal outcome's curve is its expected category."
    if fit.data.censored.any():
        about_curves += " Expect a gap near a floor or ceiling, which limits the data but not the curve."
    if fit._leaves[0].label:
        colours = ", coloured by their likeliest class" if lead.in_class else ""
        about_curves = f"The thin lines are some people's values{colours}."
    pictures = [
        _picture(
            plots.curves(fit),
            f"Mean curves of {outcomes} over the data",
            about_curves,
        ),
        *_of_knots(fit),
        *_of_correlations(fit),
        _picture(
            plots.people(fit),
            "The values and curves of a few people, chosen at random",
            "Each curve is estimated from that person's values, and shrunk towards the population's.",
        ),
        _picture(
            plots.predictive(fit),
            f"Percentiles of {outcomes} over time, observed and simulated",
            "If the model describes the data, nearly every mark lies in its band.",
        ),
        _picture(
            plots.residuals(fit),
            f"Residuals of {outcomes} over time and against normal quantiles",
            "The model assumes that they centre on zero with the same spread at all times, and are normal.",
        ),
    ]
    if lead.spec.clustered:
        caption = "Small clusters are shrunk towards zero. Where intervals overlap, their order means little."
        pictures.append(_picture(plots.clusters(fit), "Each cluster's effects", caption))
    if lead.spec.links:
        caption = "Growth factors and knots belong to the latent scale. A steep part is where one point means most."
        pictures.append(_picture(plots.link(fit), "The latent scale against the observed one", caption))
    if fit.data.event:
        caption = "If the two curves part, the event's time is not log-normal. Another time origin may suit it better."
        pictures.append(_picture(plots.survival(fit), "The share of people free of the event, over time", caption))
    if lead.spec.serial.nodes:
        caption = "If the points depart systematically from the band, raise sd_flexibility."
        pictures.append(_picture(plots.residual_sd(fit), f"The residual SD of {outcomes} over time", caption))
    if fit.method != "ml" and not why_no_prior_draws(lead):
        caption = "A posterior nearly as wide as its prior has learnt little from the data."
        pictures.append(_picture(plots.prior_posterior(fit), "Priors and posteriors of the main parameters", caption))
    return pictures


def _of_correlations(fit: Fit) -> list[Picture]:
    if all(len(leaf.fit._record.spec.factors) < 2 for leaf in fit._leaves):
        return []
    caption = "Blue marks a positive correlation between people's growth factors, and red a negative one."
    return [_picture(plots.correlations(fit), "Correlations of the growth factors", caption)]


def _of_knots(fit: Fit) -> list[Picture]:
    leaves = fit._leaves
    spec = max((leaf.fit._record.spec for leaf in leaves), key=lambda spec: len(spec.knots))
    beyond = {knot.outcome for knot in spec.knots[_MOST_KNOTS:]}
    shown = [knot for knot in spec.knots if knot.outcome not in beyond]
    names = list(dict.fromkeys(knot.outcome for knot in shown))
    if not names:
        return []
    of_mean, of_people = ("Shading or dots show", "Lines show") if leaves[0].label else ("Blue shows", "Orange shows")
    caption = f"{of_mean} the uncertainty about the mean knots."
    if set(spec.varying_knots) & set(shown):
        caption += f" {of_people} how people's own knots vary."
    if beyond:
        caption += f" These are the first {len(shown)} of {len(spec.knots)} knots; plots.knots draws any."
    return [
        _picture(
            plots.knots(fit, names if beyond else None), f"Knots of {', '.join(map(fit.data.label, names))}", caption
        )
    ]


def of_effects(fit: Fit) -> Picture:
    caption = "Each effect holds the other covariates constant, and is in the units of what it shifts."
    return _picture(plots.effects(fit), "Forest plot of the covariates' effects", caption)


def of_groups(fit: Fit, covariate: str, at: Sequence[object]) -> Picture:
    caption = "Any other covariates are at their averages and reference levels."
    return _picture(plots.groups(fit, covariate, at), f"Mean curves by {covariate}", caption)
