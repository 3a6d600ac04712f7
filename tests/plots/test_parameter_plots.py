import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.stats import chi2, norm

import bayes_pblsgm as pb
from bayes_pblsgm.plots.canvas import BLUE, GREY, ORANGE, PALETTE
from tests.plots import fits
from tests.plots.drawn import legend_names, lines


def test_the_ellipse_holds_the_stated_share_of_people():
    fit = fits.sampled()
    (ax,), estimates = pb.plots.knots(fit, prob=0.8).axes, fit.summary()["estimate"]
    centre = estimates[["factor_mean[R.knot]", "factor_mean[M.knot]"]].to_numpy() + 60
    cells = [f"factor_cov[{a}.knot, {b}.knot]" for a, b in ("RR", "RM", "RM", "MM")]
    offsets = lines(ax, ORANGE)[0].get_xydata() - centre
    distances = (offsets @ np.linalg.inv(estimates[cells].to_numpy().reshape(2, 2)) * offsets).sum(axis=1)
    assert_allclose(distances, chi2.ppf(0.8, 2))
    assert_allclose(lines(ax, BLUE)[0].get_xydata().mean(axis=0), centre)


def test_three_knots_make_three_pairs_and_fixed_knots_do_not_spread():
    axes, estimates = pb.plots.knots(fits.mixed()).axes, fits.mixed().summary()["estimate"]
    assert [(ax.get_xlabel(), ax.get_ylabel()) for ax in axes] == [
        (f"Knot of {a} (T)", f"Knot of {b} (T)") for a, b in ("RM", "RS", "MS")
    ]
    x, y = lines(axes[0], ORANGE)[0].get_data()
    assert_allclose(np.ptp(x), 2 * norm.ppf(0.975) * estimates["factor_sd[R.knot]"])
    assert_allclose(y, estimates["factor_mean[M.knot]"] + 60)
    assert not lines(axes[2], ORANGE)


def test_one_knot_is_drawn_against_the_normal_density_of_peoples_knots():
    (ax,), estimates = pb.plots.knots(fits.sampled(), "M").axes, fits.sampled().summary()["estimate"]
    people = norm(estimates["factor_mean[M.knot]"] + 60, estimates["factor_sd[M.knot]"])
    x, height = lines(ax, ORANGE)[0].get_data()
    assert_allclose(height, people.pdf(x) / people.pdf(people.mean()))


def test_the_profile_takes_and_shows_times_on_the_scale_of_the_file():
    (ax,), table = pb.plots.profile(fits.mixed(), "R", [95, 91, 93]).axes, fits.mixed().profile("R", [31, 33, 35])
    for colour, column in ((BLUE, "minus2ll_smooth"), (ORANGE, "minus2ll")):
        assert_allclose(lines(ax, colour)[0].get_data(), [[91, 93, 95], table[column] - table[column].min()])
    assert_allclose(ax.lines[-1].get_ydata(), chi2.ppf(0.95, 1))


def test_each_correlation_stands_under_its_own_labels():
    ax, table = pb.plots.correlations(fits.sampled()).axes[0], fits.sampled().summary()
    columns, rows = ([label.get_text() for label in labels] for labels in (ax.get_xticklabels(), ax.get_yticklabels()))
    assert len(ax.texts) == 8 * 7 / 2
    for text in ax.texts:
        x, y = text.get_position()
        row = table.loc[f"factor_corr[{columns[x]}, {rows[y]}]"]
        assert ax.images[0].get_array()[y, x] == pytest.approx(row["estimate"])
        assert float(text.get_text().replace("−", "-")) == round(row["estimate"], 2)
        assert (text.get_weight() == "bold") == (not row["lower"] <= 0 <= row["upper"])


def test_undefined_and_residual_correlations_say_so():
    assert [text.get_text() for text in pb.plots.correlations(fits.boundary()).axes[0].texts].count("n/a") == 9
    assert pb.plots.correlations(fits.hostile()).get_suptitle().startswith("Residual correlations")


def test_the_forest_has_only_the_models_effects_in_readable_steps():
    fit = fits.hostile()
    intercept, slope, _, knot = pb.plots.effects(fit).axes
    assert intercept.get_yticklabels()[2].get_text() == "income (per 10000)"
    rows = fit.summary().loc[[f"effect[{fits.OUTCOME}.knot, {term}]" for term in fit.data.terms]]
    expected = rows[["estimate", "lower", "upper"]].to_numpy() * [[1], [1], [10_000]]
    assert_allclose(lines(knot, BLUE)[0].get_xdata(), expected[:, 0])
    assert_allclose(np.array(knot.collections[0].get_segments())[..., 0], expected[:, 1:])
    assert list(lines(slope, BLUE)[0].get_ydata()) == [0, 1]


def test_the_prior_drawn_is_the_users():
    (ax,) = pb.plots.prior_posterior(fits.sampled(), "factor_mean[R.knot]").axes
    x, _ = lines(ax, GREY)[0].get_data()
    assert_allclose([x[0], x[-1]], [80, 110], atol=0.3)  # Half a bin, and the 0.1% trimmed from each end.
    x, height = lines(ax, BLUE)[0].get_data()
    knot = fits.sampled().summary().loc["factor_mean[R.knot]"]
    assert knot["lower"] < x[height.argmax()] - 60 < knot["upper"]
    assert ax.get_title() == "factor_mean[R.knot] + 60"


def test_traces_are_each_chains_draws():
    rows = ["factor_sd[M.knot]", "factor_mean[R.knot]"]
    figure = pb.plots.trace(fits.sampled(), rows)
    for ax, row, shift in zip(figure.axes, rows, (0, 60), strict=True):
        drawn = [lines(ax, colour)[0].get_ydata() for colour in PALETTE[:2]]
        assert_allclose(drawn, fits.sampled()._record.rows[row] + shift)
    assert legend_names(figure)[:2] == ["Chain 1", "Chain 2"]


def rejections(monkeypatch, draws):
    """Of the (row, chain, draw) given in place of a fit's own, how many rows get black marks."""
    fit, rows = fits.sampled(), list(fits.sampled().summary().index[: len(draws)])
    monkeypatch.setitem(vars(fit._record), "uncorrected_rows", dict(zip(rows, draws, strict=True)))
    monkeypatch.setitem(fit._record.statistics, "diverging", np.zeros(draws.shape[1:], bool))
    marks = [[x.get_offsets() for x in ax.collections] for ax in pb.plots.ranks(fit, rows).axes]
    return sum(any(np.isfinite(np.ma.filled(x, np.nan)).all(axis=1).any() for x in panel) for panel in marks)


def test_ranks_pass_sound_but_autocorrelated_chains_and_mark_a_stray_one(monkeypatch):
    shocks = np.random.default_rng(0).normal(size=(12, 4, 1100))
    draws = lfilter([1], [1, -0.7], shocks)[..., 100:]
    assert rejections(monkeypatch, draws) <= 1
    draws[:2, 0] += 2 * draws.std()
    assert rejections(monkeypatch, draws[:2]) == 2


def test_two_chains_ranks_mirror_each_other():
    (ax,) = pb.plots.ranks(fits.sampled(), "factor_mean[R.knot]").axes
    first, second = (lines(ax, colour)[0].get_ydata() for colour in PALETTE[:2])
    one_draw = 1 / 40
    assert np.abs(first).max() > one_draw
    assert_allclose(first, -second, atol=2 * one_draw)
