"""MAP's and ML's intervals are NUTS's, or the fit says that they are not."""

import re
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_pblsgm as pb
from tests import worlds

KNOT_SD = "factor_sd[A.knot]"
UNTRUSTED = "intervals cannot be trusted"


def covariance(*sds):
    return np.outer(sds, sds) * np.where(np.eye(len(sds)), 1, 0.2)


def gradual(seed=0, jitter=0.25, **options):
    curve, values = "flat~linear:random", ({"A": [20, -2.5, 5, 1.4]}, covariance(3, 0.5, 0.4), 1.0)
    table = worlds.frame([curve], 150, seed, values=values, jitter=jitter)
    table["w"] = np.random.default_rng(seed).uniform(0.5, 2, 151)[table["id"]]
    return worlds.named(worlds.read(table, **options), curve)


def with_covariates():
    rng, effect = np.random.default_rng(0), np.zeros((5, 2))
    people, effect[0], effect[4] = pd.DataFrame({"x": rng.normal(size=200), "b": np.arange(200) % 2}), 1, [0.2, 0.5]
    table = worlds.frame(
        ["random_knot"],
        200,
        values=({"A": [100, 5, 2, 4.5]}, covariance(5, 1, 1, 1, 0.35), 1.0),
        covariates=people,
        effect=effect,
        time_varying={"ill": rng.integers(0, 2, (200, 10))},
        time_effect={"A": {"ill": 2}},
        varying="ill",
        residual_autocorr={"A": {1: 0.2}},
    )
    data = worlds.read(table, covariates=["x", "b"], categorical=["b"], time_varying=["ill"])
    return worlds.named(data, residuals=["ar1", "changing"], varying="ill")


def two_knots():
    curve, values = (
        "linear-linear-linear:random",
        ({"A": [100, 5, 1, 4, 3.5, 8.5]}, covariance(5, 1, 1, 1, 0.4, 0.4), 1),
    )
    return worlds.named(worlds.read(worlds.frame([curve], 200, values=values, times=range(13))), curve)


def with_rate():
    return worlds.named(worlds.read(worlds.frame(["jenss_bayley", "linear"])), ["jenss_bayley", "linear"])


MODELS = {
    "gradual": gradual,
    "weighted": lambda: gradual(weights="w"),
    "covariates": with_covariates,
    "two knots": two_knots,
    "rate": with_rate,
}


@cache
def sampled(name):
    return worlds.sample(MODELS[name](), draws=300).summary()["sd"]


def assert_within_a_third(fit, expected):
    """For every row but those of Ψ that its SDs do not already stand for."""
    rows = [row for row in expected.index if not row.startswith(("factor_cov", "factor_corr", "explained"))]
    ratios = fit.summary()["sd"][rows] / expected[rows]
    assert ratios.between(2 / 3, 4 / 3).all(), ratios.round(2).to_dict()
    assert not any(UNTRUSTED in text for text in fit.warnings)


@pytest.mark.parametrize("method", ["map", "ml"])
@pytest.mark.parametrize("name", MODELS)
def test_every_kind_of_parameter_has_the_sd_of_nuts(name, method):
    assert_within_a_third(worlds.quick(MODELS[name](), method), sampled(name))


@pytest.mark.slow
def test_exact_knots_have_the_sds_of_nuts(exact_fit):
    for method in ("map", "ml"):
        assert_within_a_third(
            worlds.quick(worlds.named(exact_fit.data, "exact_knot"), method), exact_fit.summary()["sd"]
        )


@pytest.mark.parametrize("method", ["map", "ml"])
@pytest.mark.parametrize("jitter", [0, 0.25])
def test_a_widths_sd_is_like_its_spread_over_data_sets(method, jitter):
    """Some of these modes lie on a kink, where a visit meets an end of the turn."""
    fits = [worlds.quick(gradual(seed, jitter), method) for seed in range(12)]
    rows = pd.DataFrame([fit.summary().loc["factor_mean[A.width]"] for fit in fits])
    trusted = [not any(UNTRUSTED in text for text in fit.warnings) for fit in fits]
    assert sum(trusted) >= 6 and (rows["sd"][trusted] > 0.4 * rows["estimate"].std()).all()


@cache
def faint():
    """A slight bend under much noise, so that the data say little about people's knots."""
    values = {"A": [30, -0.5, -1.5, 4.5]}, covariance(5, 0.3, 0.3, 1), 9.0
    model = worlds.named(worlds.read(worlds.frame(["random_knot"], 100, values=values, jitter=0.5)))
    return worlds.quick(model, "map"), worlds.sample(model).summary()["sd"]


@pytest.mark.slow
def test_a_knots_sd_can_be_as_uncertain_as_nuts_finds_it():
    fit, expected = faint()
    assert expected[KNOT_SD] > 0.16 * np.nanstd(fit.data.times)
    assert fit.summary().at[KNOT_SD, "sd"] == pytest.approx(expected[KNOT_SD], rel=1 / 3)
    (note,) = (finding for finding in fit.diagnose() if KNOT_SD in finding.text and finding.topic == "prior")
    assert note.level == "note" and "leans on the prior" in note.text


@pytest.mark.slow
def test_sound_fits_seldom_doubt_their_intervals():
    tables = (worlds.frame(["random_knot"], 200, seed) for seed in range(20))
    fits = [worlds.quick(worlds.named(worlds.read(table)), "map") for table in tables]
    assert sum("intervals" in worlds.topics(fit) for fit in fits) <= 2
    assert all("intervals" in {finding.topic for finding in fit.diagnose()} for fit in fits)


class Known(SimpleNamespace):
    """A first coordinate with this `law`, and two normal ones that follow it along a curve."""

    least_curvature = 0.25

    def __call__(self, x):
        apart, step = x[1:] - self.bend * x[0] ** 2, 1e-5
        slope = (self.law.logpdf(x[0] + step) - self.law.logpdf(x[0] - step)) / (2 * step)
        gradient = np.append(slope + 2 * self.bend * x[0] * apart.sum(), -apart)
        return self.law.logpdf(x[0]) - apart @ apart / 2, gradient

    def map(self, function, items):
        return list(map(function, items))


@pytest.mark.parametrize("bend", [0, 0.3])
@pytest.mark.parametrize(
    "law", [stats.norm(0, 1), stats.norm(0, 3), stats.norm(0, 0.1), stats.gumbel_r(), stats.logistic()]
)
def test_a_profile_finds_the_sd_of_a_known_density(law, bend):
    from bayes_pblsgm.inference.intervals import sd_ratios

    found = sd_ratios(Known(law=law, bend=bend), np.zeros(3), np.eye(3), lambda x: {"first": x[:, 0]})
    assert found["first"] == pytest.approx(law.std(), rel=0.1)


def public(name, outcome, time, person, curve, **options):
    with worlds.quietly():
        return worlds.named(pb.read_data(worlds.SHARED / "data" / name, outcome, time, person, **options), curve)


@worlds.needs_shared
@pytest.mark.parametrize("curve", ["random_knot", "exact_knot"])
def test_paquid_says_that_its_intervals_cannot_be_trusted(curve, tmp_path):
    fit = worlds.quick(public("paquid.csv", "IST", "age", "ID", curve, time_origin=65), "map")
    (text,) = (text for text in fit.warnings if UNTRUSTED in text)
    assert "--method nuts" in text and float(re.search(r"([\d.]+) times", text)[1]) > 1.4
    assert fit.summary().at["factor_sd[IST.knot]", "sd"] > 1
    fit.save(tmp_path / "fit.nc")
    assert pb.load(tmp_path / "fit.nc").warnings == fit.warnings
    if curve == "random_knot":
        with worlds.quietly():
            row = fit.robustness().loc[("exact knots", "factor_sd[IST.knot]")]
        direct = worlds.quick(worlds.named(fit.data, "exact_knot"), "map").summary().loc["factor_sd[IST.knot]"]
        assert row["sd"] == pytest.approx(direct["sd"], rel=1 / 3) and row["verdict"] != "holds"


@worlds.needs_shared
@pytest.mark.parametrize("method", ["map", "ml"])
def test_a_width_on_a_kink_has_the_sd_of_nuts(method):
    model = worlds.named(
        pb.read_data(worlds.SHARED / "inputs" / "width_interval.csv", "y", "t", "id"), "flat~linear:random"
    )
    expected = worlds.sample(model, draws=300).summary().at["factor_mean[y.width]", "sd"]
    fit = worlds.quick(model, method)
    assert fit.summary().at["factor_mean[y.width]", "sd"] == pytest.approx(expected, rel=1 / 3)
    assert "intervals" not in worlds.topics(fit)
