"""Names for print reach the findings, the plots, the report and a saved fit. Rows keep their own names."""

import pytest

import bayes_pblsgm as pb
from tests import worlds

LABELS = {"A": "Reading <b>", "B": "Sums in $", "time": "Age in years"}


@pytest.fixture(scope="module")
def fit(full_frame, tmp_path_factory):
    path = tmp_path_factory.mktemp("labels") / "fit.nc"
    worlds.quick(worlds.named(worlds.read(full_frame.query("id <= 80"), labels=LABELS, time_origin=1))).save(path)
    return pb.load(path)


def test_the_findings_use_them(fit):
    text = str(fit)
    assert "Reading <b>: mean knot (Age in years)" in text and "Reading <b>, Sums in $: knot correlation" in text
    assert "A is Reading <b>; B is Sums in $." in text and "factor_mean[A.knot]" in fit.summary().index


@pytest.mark.parametrize("plot", ["curves", "predictive", "residuals", "knots", "correlations", "people"])
def test_the_plots_use_them(fit, plot):
    axes = getattr(pb.plots, plot)(fit).axes
    texts = [text for ax in axes for text in (ax.xaxis.label, ax.yaxis.label, *ax.get_yticklabels())]
    words = " ".join(" ".join(text.get_text() for text in texts).split())
    assert "Reading <b>" in words and r"Sums in \$" in words and ("Age in years" in words or plot == "correlations")


def test_the_report_uses_them_as_text(fit, tmp_path):
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "<h1>Growth of Reading &lt;b&gt;, Sums in $</h1>" in page and "Reading <b>" not in page
    assert "Sums in $ changes pace at Age in years = " in page


@pytest.mark.parametrize("labels", [{"A": "Score", "B": "Score"}, {"A": "B"}])
def test_two_outcomes_cannot_share_a_name(full_frame, labels):
    with pytest.raises(pb.InputError, match="two outcomes would be called"):
        worlds.read(full_frame, labels=labels)
