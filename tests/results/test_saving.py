import json
import subprocess
import sys
from pathlib import Path

import h5py
import pandas as pd
import pytest
import xarray as xr

import bayes_pblsgm as pb
from tests import internals

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def fits(full_fits, exact_fit, covariate_fit):
    return full_fits | {"exact": exact_fit, "covariates": covariate_fit}


@pytest.mark.parametrize("name", ["nuts", "map", "ml", "exact", "covariates"])
def test_a_fit_comes_back_whole(fits, name, tmp_path):
    fit = internals.fit_of(fits[name]._record, fits[name].idata.copy())
    fit.add_groups("posterior_predictive", draws=4)
    fit.save(tmp_path / "fit.nc")
    loaded = pb.load(tmp_path / "fit.nc")
    assert loaded.summary().equals(fit.summary())
    assert loaded.predict([2, 6], people=[3]).equals(fit.predict([2, 6], people=[3]))
    assert (str(loaded), str(loaded.priors), str(loaded.diagnose())) == (str(fit), str(fit.priors), str(fit.diagnose()))
    xr.testing.assert_equal(loaded.idata, fit.idata)
    loaded.save(tmp_path / "fit.nc", overwrite=True)
    assert pb.load(tmp_path / "fit.nc").summary().equals(fit.summary())


def test_a_new_process_summarises_plots_and_predicts(full_fits, tmp_path):
    full_fits["ml"].save(tmp_path / "fit.nc")
    script = (
        "import bayes_pblsgm as pb; f = pb.load('fit.nc'); pb.plots.curves(f).savefig('c.png'); print(f, f.predict(3))"
    )
    result = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert result.stdout == f"{full_fits['ml']} {full_fits['ml'].predict(3)}\n"
    assert (tmp_path / "c.png").stat().st_size > 10_000


def opened_fixture(version, method):
    """The files and what they held when they were saved. Never make them again."""
    fit = pb.load(FIXTURES / f"format{version}_{method}.nc")
    expected = pd.read_csv(FIXTURES / f"format{version}.csv", index_col=[0, 1]).loc[method]
    found = pd.concat([fit.summary()[["estimate", "sd"]], fit.predict([2, 7])[["estimate", "sd"]].rename(index=str)])
    pd.testing.assert_frame_equal(found.loc[expected.index], expected, check_names=False, rtol=1e-7)
    return fit


@pytest.mark.parametrize(("method", "curve"), [("nuts", "exact_knot"), ("ml", "random_knot"), ("draws", "fixed_knot")])
def test_format_2_still_opens(method, curve):
    fit = opened_fixture(2, method)
    assert (fit.method, fit.curves) == (method, {"A": curve, "B": "negative_exponential"})
    assert fit.priors["factor_mean[A.knot]"] == pb.Uniform(1, 6) and fit.data.terms == ("x", "g=b")
    assert fit.data.labels == {"A": "Reading"} and len(fit.people(1)) == 8
    assert ("near, centre" in str(fit)) == (method == "draws")


def test_format_2_still_opens_with_its_optional_entries():
    fit = opened_fixture(2, "survey")
    assert (fit.curves, fit.common, fit.varying) == ({"A": "linear-linear-linear:2,random"}, ["A.slope1"], ["A.job=on"])
    assert (fit.data.time_terms, fit.data.terms) == (("v", "job=on"), ("v_mean",))
    assert "residuals ar1 and changing" in str(fit) and "8 clusters by school" in str(fit)
    assert fit.data.weighted and (fit.summary()["design_effect"] > 0).all()


def test_format_2_still_opens_with_classes_and_with_groups():
    classes, groups = (opened_fixture(2, name) for name in ("classes", "groups"))
    assert classes.entropy == pytest.approx(0.99183454) and classes.priors["class_share"] == pb.Dirichlet(2)
    assert "share the residuals' parameters" in str(classes) and "29 of 30 starts" in str(classes)
    assert groups.by == "g" and groups.differences()["estimate"].iloc[0] == pytest.approx(0.52, abs=0.005)


@pytest.mark.parametrize("method", ["nuts", "map", "ml"])
def test_format_1_still_opens(method):
    fit = opened_fixture(1, method)
    assert fit.curves == {"A": "exact_knot" if method == "map" else "random_knot", "B": "linear"}
    assert fit.priors["factor_mean[A.knot]"] == pb.Uniform(1, 6) and fit.data.terms == ("x", "g=b")
    assert len(fit.people(1)) == 7


def rewritten(fit, path, change):
    """Save `fit`, change its description and groups, and return the file."""
    fit.save(path)
    tree = xr.load_datatree(path)
    description = json.loads(tree.attrs["bayes_pblsgm_fit"])
    change(description, tree)
    tree.attrs["bayes_pblsgm_fit"] = json.dumps(description)
    tree.to_netcdf(path, engine="h5netcdf")
    return path


def test_parameters_are_read_by_name_in_any_order(covariate_fit, tmp_path):
    def reverse(description, tree):
        for group in ("parameters", "parameters_at_mode"):
            dims = ("reparam", "reparam_factor", "factor_column", "outcome", "term")
            tree[group] = tree[group].to_dataset().isel(dict.fromkeys(dims, slice(None, None, -1)))

    loaded = pb.load(rewritten(covariate_fit, tmp_path / "fit.nc", reverse))
    pd.testing.assert_frame_equal(loaded.summary(), covariate_fit.summary(), rtol=1e-9)
    pd.testing.assert_frame_equal(loaded.people([1, 2]), covariate_fit.people([1, 2]), rtol=1e-7)


@pytest.mark.parametrize(
    ("change", "feature"),
    [
        (lambda description, tree: description["model"].update(residuals="ar1"), "residuals"),
        (lambda description, tree: description["model"]["curves"].update(A="spiral"), "spiral"),
        (lambda description, tree: description["data"].update(weights=[]), "weights"),
        (lambda description, tree: tree["parameters"].update({"class_share": xr.DataArray(0.5)}), "class_share"),
    ],
)
def test_a_later_releases_features_are_not_ignored(full_fits, tmp_path, change, feature):
    with pytest.raises(pb.InputError, match=f"later release, and uses {feature}"):
        pb.load(rewritten(full_fits["ml"], tmp_path / "fit.nc", change))


@pytest.mark.parametrize("method", ["nuts", "map", "ml"])
def test_format_1_is_saved_again_as_format_2_with_nothing_lost(method, tmp_path):
    path = FIXTURES / f"format1_{method}.nc"
    pb.load(path).save(tmp_path / "fit.nc")
    old, new = pb.load(path), pb.load(tmp_path / "fit.nc")
    assert xr.load_datatree(tmp_path / "fit.nc").attrs["bayes_pblsgm_format"] == 2
    assert new.summary().equals(old.summary()) and str(new) == str(old) and new.people(1).equals(old.people(1))
    xr.testing.assert_equal(new.idata, xr.load_datatree(path).drop_nodes("standardised"))
    # The release computed these from the four slots. Today's code must get them from the migrated parameters.
    computed = internals.fit_of(new._record).idata
    for group in {"posterior", "log_likelihood", "log_prior"} & set(computed.children):
        xr.testing.assert_allclose(computed[group].to_dataset(), new.idata[group].to_dataset(), rtol=1e-9)


def test_an_ml_fit_of_format_1_is_not_said_to_keep_bounds_that_it_ignored():
    text = " ".join(str(pb.load(FIXTURES / "format1_ml.nc")).split())
    assert "uses no prior. For factor_mean[A.knot] to count" in text


def test_a_path_may_start_with_a_tilde(full_fits, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    full_fits["ml"].save("~/fit.nc")
    assert (tmp_path / "fit.nc").exists() and pb.load("~/fit.nc").minus2ll == full_fits["ml"].minus2ll


def test_earlier_results_are_not_overwritten_unasked(full_fits, tmp_path):
    (tmp_path / "fit.nc").write_text("precious")
    with pytest.raises(pb.InputError, match="overwrite=True"):
        full_fits["ml"].save(tmp_path / "fit.nc")
    assert (tmp_path / "fit.nc").read_text() == "precious"


def test_a_failed_save_leaves_the_earlier_file(full_fits, tmp_path, monkeypatch):
    def fail(tree, path, **options):
        Path(path).write_text("half")
        raise OSError("disk full")

    (tmp_path / "fit.nc").write_text("precious")
    monkeypatch.setattr(xr.DataTree, "to_netcdf", fail)
    with pytest.raises(OSError, match="disk full"):
        full_fits["ml"].save(tmp_path / "fit.nc", overwrite=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["precious"]


def test_other_files_are_refused(tmp_path):
    whole, path = (FIXTURES / "format1_ml.nc").read_bytes(), tmp_path / "fit.nc"
    with pytest.raises(pb.InputError, match="no file"):
        pb.load(path)
    path.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(pb.InputError, match="damaged"):
        pb.load(path)
    xr.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(pb.InputError, match="not a fit"):
        pb.load(path)
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file.attrs["bayes_pblsgm_format"] = 99
    with pytest.raises(pb.InputError, match="format 99"):
        pb.load(path)
