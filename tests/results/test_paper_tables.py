"""Tables for a paper."""

import pandas as pd
import pytest

import bayes_pblsgm as pb
from bayes_pblsgm.model.rows import DIMS
from bayes_pblsgm.results.paper_tables import in_words


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("factor_mean[R.slope1]", "Mean of R slope 1"),
        ("factor_cov[R.knot, R.knot]", "Variance of R knot"),
        ("factor_corr[girl - boy, R.knot, M.knot]", "Correlation of R knot and M knot (girl - boy)"),
        ("effect[2, R.knot, income, net]", "Effect of income, net on R knot (2)"),
        ("residual_autocorr[R, 6]", "Residual autocorrelation of R at a gap of 6"),
        ("odds_ratio[2, SEX=2]", "Odds ratio of class 2 for SEX=2"),
        ("my_own[3]", "my_own[3]"),
    ],
)
def test_rows_in_words(row, words):
    assert in_words(row) == words


def test_every_variable_of_a_summary_has_words():
    rows = [f"{name}[R, M]" for name in DIMS if "reparam" not in name]
    assert [row for row in rows if "[" in in_words(row)] == []


@pytest.mark.parametrize("method", ["nuts", "ml"])
def test_a_summary_has_even_decimals_that_keep_its_values(full_fits, method):
    table = full_fits[method].summary()
    header, _, *rows = ([x.strip() for x in line.split("|")[1:-1]] for line in pb.format_table(table).splitlines())
    text = pd.DataFrame(rows, columns=header).set_index("Parameter")
    assert text.index.is_unique and not any(sign in "".join([*text, *text.index]) for sign in "_[")
    assert len({len(cell.partition(".")[2]) for cell in text.iloc[:, :4].to_numpy().ravel()}) == 1
    assert (abs(text["Estimate"].astype(float).to_numpy() - table["estimate"]) <= table["sd"] / 2).all()


def test_the_names_of_python_can_stay(full_fits):
    assert "| factor_mean[A.knot] |" in pb.format_table(full_fits["ml"].summary(), words=False)
