"""What all plots promise."""

import matplotlib
import pytest
from matplotlib import pyplot
from matplotlib.text import Text

import bayes_pblsgm as pb
from bayes_pblsgm import plots
from tests.plots import fits

EXAMPLES = {
    "clusters": lambda: plots.clusters(fits.with_clusters()),
    "correlations": lambda: plots.correlations(fits.hostile()),
    "curves": lambda: plots.curves(fits.hostile()),
    "effects": lambda: plots.effects(fits.hostile()),
    "groups": lambda: plots.groups(fits.hostile(), fits.GROUP),
    "knots": lambda: plots.knots(fits.mixed()),
    "link": lambda: plots.link(fits.with_links()),
    "models": lambda: plots.models({"$a^$": fits.hostile()}),
    "people": lambda: plots.people(fits.hostile()),
    "predictive": lambda: plots.predictive(fits.hostile(), prior=True),
    "prior_posterior": lambda: plots.prior_posterior(fits.hostile()),
    "profile": lambda: plots.profile(fits.mixed(), "M", [98, 100]),
    "ranks": lambda: plots.ranks(fits.sampled(), "factor_sd[R.knot]"),
    "residual_sd": lambda: plots.residual_sd(fits.hostile()),
    "residuals": lambda: plots.residuals(fits.hostile()),
    "survival": lambda: plots.survival(fits.with_event()),
    "trace": lambda: plots.trace(fits.exact()),
}


def settings():
    # Reading the backend from rcParams would choose one.
    chosen = {key: matplotlib.rcParams[key] for key in matplotlib.rcParams if key != "backend"}
    return chosen, matplotlib.get_backend(auto_select=False), pyplot.get_fignums()


@pytest.mark.parametrize("name", plots.__all__)
def test_it_draws_within_its_edges_and_changes_nothing_global(name):
    before = settings()
    figure = EXAMPLES[name]()
    assert figure._repr_png_().startswith(b"\x89PNG")  # As mathematics, the names would not parse.
    assert settings() == before
    drawn = figure.get_tightbbox()
    assert min(drawn.x0, drawn.y0) >= 0
    assert drawn.x1 <= figure.get_figwidth() and drawn.y1 <= figure.get_figheight()
    assert not any("$" in text.get_text().replace(r"\$", "") for text in figure.findobj(Text))


def test_show_hands_the_figure_to_pyplot(monkeypatch):
    shown, figure = [], plots.knots(fits.exact())
    monkeypatch.setattr(pyplot, "show", lambda: shown.append(pyplot.gcf()))
    pyplot.switch_backend("agg")
    figure.show()
    pyplot.close(figure)
    assert shown == [figure]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plots.curves(fits.sampled().data), "not a GrowthData"),
        (lambda: plots.curves(fits.sampled(), trajectories=-1), "how many people"),
        (lambda: plots.curves(fits.sampled(), prob=95), "such as 0.95"),
        (lambda: plots.models([fits.sampled()]), "named fits"),
        (lambda: plots.groups(fits.sampled(), "SEX"), "This fit has none"),
        (lambda: plots.groups(fits.hostile(), "income", range(9)), "1 to 8 values"),
        (lambda: plots.groups(fits.hostile(), "income", 5), "a list"),
        (lambda: plots.effects(fits.sampled()), "no effects"),
        (lambda: plots.people(fits.sampled(), ["nobody"]), "Nobody in this fit"),
        (lambda: plots.people(fits.sampled(), range(1, 41)), "at most 36"),
        (lambda: plots.knots(fits.knotless()), "no knot"),
        (lambda: plots.knots(fits.sampled(), ["R", "S"]), "choose from"),
        (lambda: plots.profile(fits.sampled(), "R"), "fit_ml"),
        (lambda: plots.prior_posterior(fits.mixed()), "no priors"),
        (lambda: plots.predictive(fits.mixed(), prior=True), "no priors"),
        (lambda: plots.trace(fits.knotless()), "no chains"),
        (lambda: plots.trace(fits.sampled(), "factor_sd[R.knt]"), r"Did you mean 'factor_sd\[R.knot\]'"),
        (lambda: plots.trace(fits.sampled(), []), "at least one"),
        (lambda: plots.ranks(fits.exact()), "has one"),
    ],
)
def test_a_plot_that_does_not_apply_says_why(call, message):
    with pytest.raises(pb.InputError, match=message):
        call()
