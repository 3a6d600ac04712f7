"""The plots that apply to a fit, as embedded images with their captions."""

from base64 import b64encode
from collections.abc import Sequence
from typing import NamedTuple, cast

from matplotlib.figure import Figure

from bayes_pblsgm import plots
from bayes_pblsgm.plots.canvas import Plot
from bayes_pblsgm.results.answers import Answers, lead_of, leaves_of, record_of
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


def of_sampler(fit: Answers) -> list[Picture]:
    if not lead_of(fit).sampled:
        return []
    caption = "Chains that have converged cover the same band, without drifting or sticking."
    return [_picture(plots.trace(fit), "Each chain's draws of the main parameters", caption)]


def of_fit(fit: Answers) -> list[Picture]:
    outcomes, lead = ", ".join(map(fit.data.label, fit.data.outcomes)), lead_of(fit)
    categorical = any(covariate.levels for covariate in fit.data.covariates)
    gap = "is a shape that the model misses" + ", or that the reference group differs from the rest" * categorical
    gap += ", or what the time-varying covariates add" * bool(fit.data.time_varying)
    gap += ", or the shift at the first visit" * bool(lead.spec.first_visit)
    gap += ", except near a floor or ceiling, which the curve passes through" * lead.spec.censored
    about_curves = f"The dashed smooth owes nothing to the model, so a gap between it and the curve {gap}."
    if leaves_of(fit)[0].label:
        about_curves = (
            "The thin lines are some people's values"
            + ", coloured by their likeliest class" * bool(lead.in_class)
            + "."
        )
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
            "Each curve draws on that person's values and on the population.",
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
    if lead.spec.serial.nodes:
        caption = "Marks far outside the band, in a pattern, call for a larger sd_flexibility."
        pictures.append(_picture(plots.residual_sd(fit), f"The residual SD of {outcomes} over time", caption))
    if fit.method != "ml" and not why_no_prior_draws(lead):
        caption = "A posterior nearly as wide as its prior has learnt little from the data."
        pictures.append(_picture(plots.prior_posterior(fit), "Priors and posteriors of the main parameters", caption))
    return pictures


def _of_correlations(fit: Answers) -> list[Picture]:
    if all(len(record_of(leaf.fit).spec.factors) < 2 for leaf in leaves_of(fit)):
        return []
    caption = "Blue pairs are high in the same people, and red pairs go in opposite directions."
    return [_picture(plots.correlations(fit), "Correlations of the growth factors", caption)]


def _of_knots(fit: Answers) -> list[Picture]:
    leaves = leaves_of(fit)
    spec = max((record_of(leaf.fit).spec for leaf in leaves), key=lambda spec: len(spec.knots))
    beyond = {knot.outcome for knot in spec.knots[_MOST_KNOTS:]}
    shown = [knot for knot in spec.knots if knot.outcome not in beyond]
    names = list(dict.fromkeys(knot.outcome for knot in shown))
    if not names:
        return []
    of_mean, of_people = ("Shading or dots are", "Lines are") if leaves[0].label else ("Blue is", "Orange is")
    caption = f"{of_mean} the uncertainty about the average person."
    if set(spec.varying_knots) & set(shown):
        caption += f" {of_people} how people differ."
    if beyond:
        caption += f" These are the first {len(shown)} of {len(spec.knots)} knots; plots.knots draws any."
    return [
        _picture(
            plots.knots(fit, names if beyond else None), f"Knots of {', '.join(map(fit.data.label, names))}", caption
        )
    ]


def of_effects(fit: Answers) -> Picture:
    caption = "Each holds the other covariates constant, and is in the units of what it shifts."
    return _picture(plots.effects(fit), "Forest plot of the covariates' effects", caption)


def of_groups(fit: Answers, covariate: str, at: Sequence[object]) -> Picture:
    caption = "Any other covariates are at their averages and reference levels."
    return _picture(plots.groups(fit, covariate, at), f"Mean curves by {covariate}", caption)
