import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_pblsgm as pb
from bayes_pblsgm.plots.canvas import BLUE, INK, ORANGE, PALETTE
from tests.plots import fits
from tests.plots.drawn import band_at, legend_names, lines


def predicted(fit, outcome, times, **options):
    table = fit.predict(times, **options)
    return table[table["outcome"] == outcome]


@pytest.mark.parametrize("make", [fits.sampled, fits.exact, fits.mixed, fits.knotless])
def test_curves_are_the_predictions_over_each_outcomes_own_times(make):
    fit = make()
    for k, (ax, name) in enumerate(zip(pb.plots.curves(fit, prob=0.8).axes, fit.data.outcomes, strict=True)):
        times, values = lines(ax, BLUE)[0].get_data()
        expected = predicted(fit, name, times, prob=0.8)
        assert_allclose(values, expected["estimate"])
        assert_allclose(band_at(ax.collections[0], times[5]), expected[["lower", "upper"]].iloc[5])
        measured = fit.data.times[:, :, k] + 60
        assert_allclose([times[0], times[-1]], [np.nanmin(measured), np.nanmax(measured)])
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("T", name)


def test_the_knot_is_on_the_scale_of_the_file():
    ax, knot = pb.plots.curves(fits.sampled()).axes[1], fits.sampled().summary().loc["factor_mean[M.knot]"] + 60
    assert_allclose(lines(ax, ORANGE)[0].get_xdata(), knot["estimate"])
    span = ax.patches[0]
    assert_allclose([span.get_x(), span.get_x() + span.get_width()], knot[["lower", "upper"]])


@pytest.mark.parametrize(("asked", "drawn", "name"), [(15, 15, "15 of 80 people"), (100, 80, "All 80 people")])
def test_trajectories_are_real_peoples_and_are_counted(asked, drawn, name):
    data, figure = fits.sampled().data, pb.plots.curves(fits.sampled(), trajectories=asked)
    paths = figure.axes[0].collections[1].get_segments()
    assert len(paths) == drawn
    assert {tuple(path[:, 1]) for path in paths} <= {tuple(values) for values in data.values[:, :, 0]}
    assert name in legend_names(figure)


def test_models_share_panels_by_outcome():
    models = {"_first": fits.exact(), "$second^$": fits.knotless()}
    figure = pb.plots.models(models)
    reading, mathematics = figure.axes
    for colour, fit in zip(PALETTE, models.values(), strict=False):
        times, values = lines(reading, colour)[0].get_data()
        assert_allclose(values, predicted(fit, "R", times)["estimate"])
    assert [len(lines(mathematics, colour)) for colour in PALETTE[:2]] == [0, 1]
    assert legend_names(figure)[:2] == list(models)


def test_groups_have_their_own_curves_and_knots():
    fit, others = fits.hostile(), {"income": 60_000}
    figure, table = pb.plots.groups(fit, fits.GROUP, others=others), fit.groups(fits.GROUP, others=others)
    for colour, level in zip(PALETTE, fits.LEVELS, strict=False):
        curve, interval, knot = lines(figure.axes[0], colour)
        expected = fit.predict(curve.get_xdata(), covariates={fits.GROUP: level, **others})
        assert_allclose(curve.get_ydata(), expected["estimate"])
        row = table.loc[(level, f"{fits.OUTCOME}.knot")]
        assert_allclose([*knot.get_xdata(), *interval.get_xdata()], row[["estimate", "lower", "upper"]])
        assert f"{fits.GROUP} = {level}" in legend_names(figure)


def test_people_have_their_own_values_and_curves():
    fit, ids = fits.sampled(), [9, 2, 3, 4, 5, 6, 7]
    axes = pb.plots.people(fit, ids).axes
    assert [ax.get_title() for ax in axes if ax.get_title()] == [f"ID {person}" for person in ids]
    last, position = axes[-1], fit.data.ids.index("7")
    assert_allclose(lines(last, INK)[0].get_xdata(), fit.data.times[position, :, 1] + 60)
    assert_allclose(lines(last, INK)[0].get_ydata(), fit.data.values[position, :, 1])
    times, values = lines(last, BLUE)[0].get_data()
    assert_allclose(values, predicted(fit, "M", times, people=ids).query("id == '7'")["estimate"])


def test_a_new_person_may_lack_an_outcome():
    visits = pd.DataFrame({"id": "new", "time": [66.0, 72.0], "R": [50.0, 64.0]})
    reading, mathematics = pb.plots.people(fits.sampled(), visits).axes
    assert_allclose(lines(reading, INK)[0].get_xydata(), visits[["time", "R"]])
    assert not len(lines(mathematics, INK)[0].get_xdata())
