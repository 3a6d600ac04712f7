import numpy as np
from numpy.testing import assert_allclose
from scipy.stats import norm

import bayes_pblsgm as pb
from bayes_pblsgm.plots.canvas import BLUE, INK
from bayes_pblsgm.plots.smoothing import density, smooth, time_bins
from tests.plots import fits
from tests.plots.drawn import band_at, legend_names, lines


def test_predictive_marks_are_the_datas_percentiles():
    data, ax = fits.mixed().data, pb.plots.predictive(fits.mixed()).axes[2]
    seen = data.observed[:, :, 2]
    times, values = data.times[:, :, 2][seen] + 60, data.values[:, :, 2][seen]
    first = times < np.quantile(times, 0.1)
    for line, percentile in zip(lines(ax, INK), (10, 50, 90), strict=True):
        assert_allclose(line.get_xydata()[0], [times[first].mean(), np.percentile(values[first], percentile)])


def test_predictive_bands_follow_the_fit_and_the_priors_are_far_wider():
    fit = fits.sampled()
    posterior, prior = (pb.plots.predictive(fit, prior=flag).axes[0] for flag in (False, True))
    time = lines(posterior, INK)[1].get_xdata()[-1]
    (lower, upper), (least, most) = (band_at(ax.collections[1], time) for ax in (posterior, prior))
    assert lower < fit.predict(time)["estimate"][0] < upper
    assert most - least > 10 * (upper - lower)


def test_residuals_are_the_fits():
    over_time, against_normal = pb.plots.residuals(fits.sampled()).axes[2:]
    table = fits.sampled().residuals().query("outcome == 'M'")
    assert_allclose(lines(over_time, BLUE)[0].get_xydata(), table[["time", "residual"]])
    assert_allclose(lines(against_normal, BLUE)[0].get_ydata(), np.sort(table["residual"]))


def test_many_people_are_subsampled_and_the_figure_says_so():
    fit = fits.with_many_people(fits.sampled(), 10)
    figure = pb.plots.residuals(fit)
    assert len(lines(figure.axes[0], BLUE)[0].get_xdata()) == 500 * 9
    assert "Residuals, for 500 of 800 people" in legend_names(figure)
    assert "500 of 800 people" in pb.plots.predictive(fit).legends[0].get_title().get_text().replace("\n", " ")


def test_the_smooth_reproduces_a_line_whatever_the_gaps():
    times = np.repeat([0.0, 6, 12, 50, 1000], 20)
    x, y = smooth(times, 3 - 2 * times, np.ones(len(times)))
    assert_allclose(x, np.unique(times))
    assert_allclose(y, 3 - 2 * x, atol=1e-8)


def test_densities_are_flat_up_to_a_bound_and_fade_without_one():
    shares = (np.arange(4000) + 0.5) / 4000
    assert_allclose(density(shares)[1], 1, atol=0.01)
    x, height = density(norm.ppf(shares))
    assert_allclose(height, np.exp(-0.5 * x**2), atol=0.04)  # The kernel widens the SD by 3%.


def test_a_density_survives_ties_and_outliers():
    bell = norm.ppf((np.arange(4000) + 0.5) / 4000)
    x, height = density(np.append(bell, [1e9, np.inf, np.nan]))
    assert_allclose(height, np.exp(-0.5 * x**2), atol=0.04)
    x, height = density(np.append(bell, np.zeros(20_000)))
    assert np.isfinite(height).all() and abs(x[height.argmax()]) < 0.05


def test_a_density_ends_where_a_correlation_or_an_sd_must():
    figure = pb.plots.prior_posterior(fits.sampled(), ["factor_corr[R.knot, M.knot]", "factor_sd[R.knot]"])
    correlation, sd = (np.concatenate([line.get_xdata() for line in ax.lines]) for ax in figure.axes)
    assert 0.95 < np.abs(correlation).max() < 1
    assert sd.min() > 0


def test_shared_waves_are_never_split_or_merged():
    times = np.repeat([1.0, 2, 5], [100, 3, 40])
    assert [list(np.unique(times[members])) for members in time_bins(times)] == [[1], [2], [5]]
