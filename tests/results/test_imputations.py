"""Stacked imputations, from reading them to every pooled answer."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayes_pblsgm as pb
from bayes_pblsgm.cli import main
from bayes_pblsgm.results import rubin
from tests import worlds
from tests.results.test_serial_residuals import check_saving
from tests.worlds import SHARED, needs_shared

N, GAPS = 150, 50


@cache
def complete():
    people = pd.DataFrame({"x": np.random.default_rng(0).normal(size=N)})
    options = {"covariates": people, "effect": [[3], [0]], "n_clusters": 30, "cluster_share": {"A.intercept": 0.3}}
    table = worlds.frame(["linear"], N, times=range(5), **options)
    return table[["id", "time", "A", "x", "cluster"]].assign(arm=lambda x: x["id"] % 2)


@cache
def stacked(count=4):
    """As mice writes them. The first people's x is missing, and is imputed with noise."""
    table, rng = complete(), np.random.default_rng(1)
    gaps = table["id"] <= GAPS
    noises = [np.nan * gaps, *(rng.normal(0, 0.8, N)[table["id"] - 1] for _ in range(count))]
    return pd.concat(table.assign(imp=i, x=table["x"].mask(gaps, table["x"] + noise)) for i, noise in enumerate(noises))


def model(table=None, read=None, curves="linear", **options):
    data = worlds.read(stacked() if table is None else table, **{"covariates": "x", "imputation": "imp"} | (read or {}))
    return worlds.named(data, curves, **options)


@cache
def fit(method="ml"):
    return worlds.sample(model()) if method == "nuts" else worlds.quick(model(), method)


def test_maximum_likelihood_follows_rubins_rules_for_separate_fits():
    alone = [worlds.quick(model(stacked().query("imp == @i"), {"imputation": None})).summary() for i in range(1, 5)]
    for row in ("effect[A.intercept, x]", "factor_cov[A.intercept, A.intercept]"):
        estimates, errors = np.transpose([own.loc[row, ["estimate", "sd"]] for own in alone])
        within, between = np.mean(errors**2), 1.25 * np.var(estimates, ddof=1)
        degrees, found = 3 * (1 + within / between) ** 2, fit().summary().loc[row]
        assert found["estimate"] == pytest.approx(estimates.mean(), rel=1e-4)
        assert found["sd"] == pytest.approx(np.sqrt(within + between), rel=1e-3)
        assert found["upper"] - found["estimate"] == pytest.approx(found["sd"] * stats.t.ppf(0.975, degrees), rel=1e-3)
        assert found["fmi"] == pytest.approx((between / within + 2 / (degrees + 3)) / (between / within + 1), rel=1e-2)


@given(st.integers(2, 30), st.floats(0.01, 3), st.floats(2, 500))
def test_pooling_never_claims_more_than_the_complete_data_could(count, spread, complete_degrees):
    estimates = spread * np.random.default_rng(count).standard_normal(count)
    found = rubin.pool(estimates, np.ones(count), complete_degrees)
    assert found.sd > 1 and 0 < found.degrees < complete_degrees and 0 < found.missing < 1


@pytest.mark.parametrize("method", ["ml", "map", pytest.param("nuts", marks=pytest.mark.slow)])
def test_each_method_pools_its_copies(method, tmp_path):
    pooled, row = fit(method), "effect[A.intercept, x]"
    own = pd.DataFrame(copy.summary().loc[row] for copy in pooled.imputations.values())
    found = pooled.summary().loc[row]
    assert list(pooled.imputations) == ["1", "2", "3", "4"] and pooled.converged and not pooled.warnings
    assert found["estimate"] == pytest.approx(own["estimate"].mean(), abs=0.01)
    between = own["estimate"].var() * (1.25 if method == "ml" else 0.75)
    assert found["sd"] ** 2 == pytest.approx((own["sd"] ** 2).mean() + between, rel=0.03)
    if method == "nuts":
        assert (found["r_hat"], found["ess_bulk"]) == (own["r_hat"].max(), own["ess_bulk"].min())
        assert len(pb.plots.trace(pooled).legends[0].texts) == 4
        with pytest.raises(pb.InputError, match="no rule for pooling"):
            pb.compare({"pooled": pooled})
    check_saving(pooled, tmp_path)


def test_a_copy_that_did_not_converge_counts_against_the_pooled_fit():
    pooled = worlds.quick(model(), "map")
    record = pooled._lead.copies[2]
    record.estimate, pooled._lead_group.findings = record.estimate._replace(converged=False), None
    assert not pooled.converged and pooled.warnings[0].startswith("In 1 of 4 imputations: The optimiser")


def test_people_are_paired_with_their_own_imputed_values():
    pooled = fit()
    own = [copy.people([1]).set_index("factor") for copy in pooled.imputations.values()]
    found = pooled.people([1]).set_index("factor")
    assert (np.abs(found["estimate"] - sum(x["estimate"] for x in own) / 4) < 0.15 * found["sd"]).all()
    assert pooled.predict([2], people=complete().query("id == 1"))["estimate"].notna().all()
    assert len(pooled.residuals()) == N * 5


@pytest.mark.parametrize("column", [".imp", "Imputation_", "_mi_m"])
def test_the_original_is_left_out_and_the_order_does_not_matter(column):
    table = stacked().rename(columns={"imp": column}).sample(frac=1, random_state=0)
    data, plain = worlds.read(table, covariates="x", imputation=column), fit().data
    assert any("Left out the original" in note for note in data.notes) and list(data.copies) == list(plain.copies)
    for ours, theirs in zip(data.copies.values(), plain.copies.values(), strict=True):
        np.testing.assert_allclose(ours.design, theirs.design)


def test_copies_may_count_from_zero_and_hold_plausible_values():
    rng = np.random.default_rng(0)
    table = pd.concat(complete().assign(pv=i, A=lambda x: x["A"] + rng.normal(size=len(x))) for i in range(3))
    pooled = worlds.quick(model(table, {"imputation": "pv", "covariates": ()}))
    assert list(pooled.imputations) == ["0", "1", "2"] and pooled.summary().at["residual_cov[A, A]", "fmi"] > 0.01
    assert pooled.summary().at["residual_cov[A, A]", "estimate"] == pytest.approx(2, rel=0.15)


@pytest.mark.parametrize(
    ("change", "read", "options", "message"),
    [
        (lambda x: x.query("imp != 2 or id != 7"), {}, {}, r"different people: 1 person \(7\)"),
        (lambda x: x.query("imp < 2"), {}, {}, "tells 1 imputed data set apart"),
        (lambda x: x.assign(imp=x["imp"].replace(0, np.nan)), {}, {}, "Number the original rows 0"),
        (lambda x: x.assign(x=x["x"].mask((x["imp"] == 3) & (x["id"] == 1))), {}, {}, "Where imp is 3: A covariate is"),
        (
            lambda x: x.assign(x=np.where(x["id"] < x["imp"], "c", x["arm"].map({0: "a", 1: "b"}))).query("imp > 0"),
            {},
            {},
            "levels of x differ",
        ),
        (
            lambda x: x.assign(arm=(x["id"] + x["imp"]) % 2),
            {"covariates": ["x", "arm"]},
            {"by": "arm"},
            "itself imputed",
        ),
    ],
)
def test_what_cannot_be_pooled_is_refused_with_the_reason(change, read, options, message):
    with pytest.raises(pb.InputError, match=message):
        model(change(stacked()), read, **options)


@pytest.mark.parametrize(
    ("read", "options"),
    [
        ({"covariates": ["x", "arm"]}, {"by": "arm"}),
        ({"covariates": "x*arm", "cluster": "cluster"}, {"cluster_effects": "intercept"}),
        ({"cluster": "cluster", "weights": "cluster"}, {}),
    ],
    ids=["groups", "interactions and clusters", "weights"],
)
@pytest.mark.slow
def test_imputations_go_with_other_options(read, options, tmp_path):
    pooled = worlds.quick(model(read=read, **options), "map")
    assert pooled.converged and pooled.summary()["fmi"].between(0, 1).all() and "fmi" in repr(pooled)
    pooled.robustness()
    check_saving(pooled, tmp_path)
    if pooled.cluster_effects:
        assert len(pooled.clusters()) == complete()["cluster"].nunique() and pooled.predict(0, cluster=3)["sd"][0] > 0


@pytest.mark.slow
def test_classes_keep_their_labels_in_every_copy(tmp_path):
    table = stacked().assign(A=lambda x: x["A"] + 6 * x["time"] * (x["id"] % 3 == 0))
    pooled = worlds.quick(model(table, classes=2, shared=["factor_cov", "residual_cov", "effects"]))
    shares = [copy.summary().at["class_share[1]", "estimate"] for copy in pooled.imputations.values()]
    assert np.ptp(shares) < 0.02 and pooled.summary().at["class_share[1]", "estimate"] == pytest.approx(
        np.mean(shares), abs=1e-3
    )
    assert len(pooled.part(1).people()) and len(pooled.membership()) == N
    check_saving(pooled, tmp_path)


def test_the_command_chooses_one_model_and_reports_the_pooling(tmp_path, capsys):
    table = worlds.frame(["exact_knot"], 100, values=worlds.population(["exact_knot"], knot_sd=1.0))
    rng = np.random.default_rng(0)
    copies = (table.assign(**{".imp": i, "x": rng.normal(size=100).repeat(10)}) for i in (1, 2))
    pd.concat(copies)[[".imp", "id", "time", "A", "x"]].to_csv(tmp_path / "in.csv", index=False)
    data = [str(tmp_path / "in.csv"), "--outcomes", "A", "--time", "time", "--id", "id", "--covariates", "x"]
    assert main(["fit", *data, "--imputation", ".imp", "--method", "map", "--out", str(tmp_path / "out")]) == 0
    assert "2 imputations are few" in " ".join(capsys.readouterr().out.split())
    loaded = pb.load(tmp_path / "out/fit.nc")
    assert [copy.curves for copy in loaded.imputations.values()] == [{"A": "exact_knot"}] * 2
    assert "each of 2 imputed data sets" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


@needs_shared
def test_pooled_maximum_likelihood_equals_mice():
    theirs = json.loads((SHARED / "reference/imputations.json").read_text())
    visits, imputed = (pd.read_csv(SHARED / f"data/paquid_{name}.csv") for name in ("full", "imputations"))
    table = imputed.merge(visits[["ID", "age", "IST"]], on="ID").assign(t=lambda x: (x["age"] - 75) / 10)
    with worlds.quietly():
        data = pb.read_data(table, "IST", "t", "ID", covariates="bvrt0", imputation="imputation")
    pooled = worlds.quick(worlds.named(data, "linear"))
    np.testing.assert_allclose([x.minus2ll for x in pooled.imputations.values()], theirs["minus2ll"], atol=0.01)
    expected, found = pd.DataFrame(theirs["pooled"]), pooled.summary()
    effects = found.loc[["effect[IST.intercept, bvrt0]", "effect[IST.slope, bvrt0]"]]
    estimates = [*pooled.groups("bvrt0", [10])["estimate"], *effects["estimate"]]
    assert ((estimates - expected["estimate"]).abs() < 0.02 * expected["se"]).all()
    np.testing.assert_allclose(effects["sd"], expected["se"][2:], rtol=0.02)
    np.testing.assert_allclose(effects["fmi"], expected["fmi"][2:], atol=0.002)


def test_an_original_with_coded_gaps_in_its_outcome_is_left_out():
    table = pd.concat(
        [complete().assign(imp=0, A=lambda x: x["A"].mask(x.index % 7 == 0, -9)), stacked().query("imp > 0")]
    )
    assert list(worlds.read(table, imputation="imp", missing={"A": -9}).copies) == ["1", "2", "3", "4"]


@pytest.mark.slow
def test_a_potential_means_the_same_in_copies_whose_covariates_differ_in_spread():
    import pymc as pm

    own, row = model(stacked().assign(x=lambda x: x["x"] * x["imp"])), "effect[A.mean_slope, x]"
    with own.pymc_model:
        pm.Potential("pin", pm.logp(pm.Normal.dist(0.5, 0.001), own.pymc_variable(row)))
    found = [x.summary().loc["effect[A.slope, x]", "estimate"] for x in worlds.quick(own, "map").imputations.values()]
    assert found == pytest.approx([0.5] * 4, abs=0.002)
