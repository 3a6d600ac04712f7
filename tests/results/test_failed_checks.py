"""No check that fails may cost a finished fit."""

import pytest

import bayes_pblsgm as pb
from bayes_pblsgm.inference.mcmc import quadrature
from bayes_pblsgm.results.checks import convergence, diagnosis
from bayes_pblsgm.results.refits import refitting
from tests import worlds

SHORT = {"tune": 50, "chains": 2}


def fail(*arguments, **options):
    raise KeyError("broken")


def two_classes():
    table = worlds.frame(["fixed_knot"], 80)
    return worlds.read(table.assign(A=table["A"] + 40 * (table["id"] % 2)))


def test_classes_with_a_gradual_turn_are_sampled_and_advised_by_class(tmp_path):
    fit = worlds.sample(worlds.named(two_classes(), "linear~linear:fixed", classes=2, starts=4), draws=50, **SHORT)
    intercepts = fit.summary()["estimate"].filter(regex=r"factor_mean.*intercept")
    assert sorted(intercepts) == pytest.approx([100, 140], abs=3) and not fit.converged
    table = fit.summary().assign(r_hat=1.0)
    table.loc["factor_mean[2, A.width]", "r_hat"] = 1.5
    specs = {label: fit.part(label)._record.spec for label in "12"}
    text = next(convergence.check_sampler(fit.part(1)._record, table, specs)).text
    assert "'fixed_knot' for A in class 2" in text
    fit.report(tmp_path / "report.html")


@pytest.mark.parametrize(
    ("module", "name", "topic"),
    [
        (diagnosis, "check_sampler", "convergence"),
        (diagnosis, "check_knots", "knot"),
        (refitting, "refit", "robustness"),
        (diagnosis, "check_design", "data"),
    ],
)
def test_a_sampled_fit_outlives_its_checks(forgiving, monkeypatch, tmp_path, module, name, topic):
    model = worlds.named(worlds.read(worlds.frame(["linear"], 60)), "linear")
    expected = worlds.sample(model, **SHORT).summary()["estimate"]
    monkeypatch.setattr(module, name, fail)
    with pytest.warns(pb.FitWarning) as issued:
        fit = model.sample(random_seed=1, progressbar=False, **SHORT)
    assert any(f"check of the {topic} failed (KeyError: 'broken')" in str(x.message) for x in issued)
    assert fit.converged == (topic != "convergence")
    fit.save(tmp_path / "fit.nc")
    assert pb.load(tmp_path / "fit.nc").summary()["estimate"].to_numpy() == pytest.approx(expected, rel=0.05, abs=0.05)


def test_classes_outlive_their_checks(forgiving, monkeypatch):
    monkeypatch.setattr(diagnosis, "check_classes", fail)
    fit = worlds.quick(worlds.named(two_classes(), "fixed_knot", classes=2, starts=4), "map")
    assert any("check of the classes failed" in text for text in fit.warnings) and fit.entropy > 0.9


def test_a_mode_outlives_the_checks_of_its_intervals_and_its_grid(forgiving, monkeypatch, exact_frame):
    monkeypatch.setattr("bayes_pblsgm.inference.intervals._profile", fail)
    monkeypatch.setattr(quadrature, "_described", fail)
    fit = worlds.quick(worlds.named(worlds.read(exact_frame), "exact_knot"), "map")
    assert worlds.topics(fit) == {"intervals", "quadrature"} and all("could not be checked" in x for x in fit.warnings)
    assert fit.summary().at["factor_sd[A.knot]", "estimate"] == pytest.approx(1, abs=0.2)
