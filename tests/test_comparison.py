import numpy as np
import pytest

import bayes_pblsgm as pb
from tests import worlds


def test_the_articles_table(full_fits, full_frame):
    swapped = pb.read_data(full_frame, ["B", "A"], "time", "id", time_origin=3)
    table = pb.compare({"full": full_fits["ml"], "reduced": worlds.named(swapped, "fixed_knot").fit_ml()})
    assert table["n_parameters"].tolist() == [47, 32]
    assert table["aic"].idxmin() == "full" and table.at["full", "minus2ll"] == full_fits["ml"].minus2ll
    np.testing.assert_allclose(table[["residual_cov[A, A]", "residual_cov[A, B]"]], [[1, 0.3]] * 2, atol=0.15)


@pytest.mark.parametrize("column", ["A", "time", "id"])
def test_fits_of_different_data_are_refused(full_fits, full_frame, column):
    changed = full_frame.copy()
    changed.loc[changed["id"] == 300, column] += 1
    other = worlds.named(worlds.read(changed), "linear").fit_ml()
    with pytest.raises(pb.InputError, match="different data"):
        pb.compare({"one": full_fits["ml"], "other": other})


def test_sampled_and_quick_fits_do_not_share_a_table(full_fits):
    with pytest.raises(pb.InputError, match="LOO"):
        pb.compare(full_fits)


def test_the_pool_survives_models_that_fail():
    data = worlds.read(worlds.frame(["linear"] * 2, 60, times=range(4), jitter=0))
    table = pb.compare_curves(data, progressbar=False)
    assert table.loc["A + B", "n_parameters"][:2].tolist() == [17, 30]
    assert table.loc["A + B", "bic"].idxmin() == "linear"
    assert "Failed: A has too few distinct times" in table.at[("A + B", "full"), "remarks"]
    assert len(table) == 17


def test_side_by_side_takes_estimates_from_elsewhere(full_fits, tmp_path):
    path = tmp_path / "fiml.csv"
    path.write_text('parameter,estimate,SE\nfactor_mean[A.knot],3.4,0.1\n"factor_cov[B.knot,A.knot]",0.05,\n')
    table = pb.side_by_side(full_fits | {"Mplus": path})
    assert table["ml"].equals(full_fits["ml"].summary()[["estimate", "sd"]])
    assert table["Mplus"]["estimate"].dropna().to_dict() == {
        "factor_mean[A.knot]": 3.4,
        "factor_cov[A.knot, B.knot]": 0.05,
    }
    assert table.at["factor_mean[A.knot]", ("Mplus", "sd")] == 0.1
    path.write_text("parameter,estimate\nmueta0,3.4\n")
    with pytest.raises(pb.InputError, match="no parameter mueta0"):
        pb.side_by_side(full_fits | {"Mplus": path})
