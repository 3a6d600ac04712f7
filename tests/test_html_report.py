import base64
from dataclasses import replace
from functools import cache
from html.parser import HTMLParser

import pytest
from matplotlib import pyplot

import bayes_pblsgm as pb
from bayes_pblsgm.html_report import render_report
from bayes_pblsgm.html_report.parts import describe_methods
from bayes_pblsgm.html_report.sentences import main_findings
from tests import internals
from tests.plots import fits

every_fit = pytest.mark.parametrize("make", [fits.sampled, fits.exact, fits.knotless, fits.hostile, fits.boundary])


class Page(HTMLParser):
    """The tags, and by section the text and the rows of the tables."""

    def __init__(self, html):
        super().__init__()
        self.html, self.tags, self.text, self.rows = html, [], {}, {}
        self._section, self._in_cell = "top", False
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag == "section":
            self._section = dict(attributes)["id"]
        elif tag == "tr":
            self.rows.setdefault(self._section, []).append([])
        elif tag in ("th", "td"):
            self._in_cell = True
            self.rows[self._section][-1].append("")

    def handle_endtag(self, tag):
        self._in_cell = False

    def handle_data(self, data):
        self.text[self._section] = self.text.get(self._section, "") + data
        if self._in_cell:
            self.rows[self._section][-1][-1] += data

    def row(self, section, label):
        return next(row[1:] for row in self.rows[section] if row[0] == label)


@cache
def page(make):
    return Page(render_report(make()))


def assert_shows(cell, row, scale=1):
    """A cell such as "1.2 (0.8 to 1.5)" has the row's values, to its last digit."""
    numbers = cell.replace("(", "").replace(")", "").replace(" to ", " ").split()
    for text, value in zip(numbers, scale * row[["estimate", "lower", "upper"]], strict=True):
        assert float(text) == pytest.approx(value, abs=0.5 * 10.0 ** -len(text.partition(".")[2]))


@every_fit
def test_the_page_is_whole_and_self_contained(make):
    fit, found = make(), page(make)
    optional = {"covariates": fit.data.covariates, "priors": fit.method != "ml"}
    order = ["findings", "figures", "diagnostics", "covariates", "estimates", "priors", "data", "methods"]
    sections = [name for name in order if optional.get(name, True)]
    assert list(found.text) == ["top", *sections]
    assert [attributes["href"] for tag, attributes in found.tags if tag == "a"][: len(sections)] == [
        f"#{name}" for name in sections
    ]
    images = [attributes for tag, attributes in found.tags if "src" in attributes]
    assert len(images) >= 6
    for image in images:
        assert image["alt"]
        assert base64.b64decode(image["src"].removeprefix("data:image/png;base64,")).startswith(b"\x89PNG")
    assert "://" not in found.html
    assert set(fit.summary().index) <= {row[0] for row in found.rows["estimates"]}
    assert "nan" not in " ".join(found.text.values()).replace("(", " ").replace(")", " ").split()
    assert not pyplot.get_fignums()
    assert fit._idata is None  # Its log likelihood is slow to compute.


@every_fit
def test_warnings_stand_above_the_findings(make):
    fit, found = make(), page(make)
    assert any(attributes.get("role") == "alert" for _, attributes in found.tags) == bool(fit.warnings)
    assert all(text in found.text["top"] for text in fit.warnings)
    assert all(finding.text in found.text["diagnostics"] for finding in fit.diagnose())


def test_names_stay_text():
    found = page(fits.hostile)
    assert not {"script", "u", "s"} & {tag for tag, _ in found.tags}
    assert not any(name in found.html for name in (fits.OUTCOME, fits.TIME, fits.GROUP, fits.LEVELS[0]))
    assert all(name in found.text["methods"] for name in (fits.OUTCOME, fits.GROUP, fits.LEVELS[0]))
    assert f"Mean curves by {fits.GROUP}" in [attributes.get("alt") for _, attributes in found.tags]


def test_the_articles_table_has_the_summarys_values():
    found, summary = page(fits.sampled), fits.sampled().summary()
    expected = {
        "M.slope1": ["factor_mean[M.slope1]", "factor_cov[M.slope1, M.slope1]"],
        "R.knot, M.knot": ["factor_cov[R.knot, M.knot]", "factor_corr[R.knot, M.knot]"],
        "R, M residuals": ["residual_cov[R, M]", "residual_corr[R, M]"],
    }
    for label, names in expected.items():
        for cell, name in zip(found.row("estimates", label), names, strict=True):
            assert_shows(cell, summary.loc[name])
    assert page(fits.boundary).row("estimates", "M.knot")[1] == "—"


def test_covariates_have_groups_shares_and_residual_labels():
    fit, found, knot = fits.hostile(), page(fits.hostile), f"{fits.OUTCOME}.knot"
    contrast = f"{fits.LEVELS[2]} - {fits.LEVELS[0]}"
    assert_shows(found.row("covariates", contrast)[3], fit.groups(fits.GROUP).loc[(contrast, knot)])
    assert_shows(found.row("covariates", knot)[0], fit.summary().loc[f"explained[{knot}]"], scale=100)
    assert found.row("estimates", "Growth factor") == ["Mean", "Residual variance"]


def test_the_data_section_counts_who_is_in_and_who_is_out():
    found, notes = page(fits.hostile), fits.hostile().data.notes
    assert found.row("data", fits.OUTCOME)[:3] == ["59", "590", "10 (10 to 10)"]
    assert notes and all(note in found.text["data"] for note in notes)


def test_priors_say_whose_they_are():
    found = page(fits.sampled)
    assert found.row("priors", "factor_mean[R.knot]") == ["Uniform(20, 50)", "chosen"]
    assert found.row("priors", "factor_mean[M.knot]")[1] == "default"


def test_findings_put_knots_on_the_files_scale_and_in_order():
    fit = fits.sampled()
    reading, _, both = main_findings(fit._record, fit.summary())
    stated = reading.removeprefix("R changes pace at T = ").split(")")[0].replace("95% interval ", "")
    assert_shows(stated, fit.summary().loc["factor_mean[R.knot]"] + 60)
    stated = both.removeprefix("The mean knot of R comes before that of M, by ").split(")")[0]
    assert_shows(stated, fit.knot_order().loc["M.knot - R.knot"])


@pytest.mark.parametrize(
    ("term", "interval", "expected"),
    [
        ("male", (-1, 1), "The knot does not clearly differ by male (1 against 0): the effect is"),
        ("male", (1, 3), "The knot is later with male=1: the effect is"),
        ("income", (-1, 1), "The knot does not clearly differ by income (per unit)"),
        ("income", (-3, -1), "The knot is earlier with a one-unit increase in income"),
        (f"{fits.GROUP}={fits.LEVELS[2]}", (-1, 1), f"by {fits.GROUP} ({fits.LEVELS[2]} against {fits.LEVELS[0]})"),
    ],
)
def test_findings_name_the_contrast_of_a_covariate(term, interval, expected):
    record, summary = fits.hostile()._record, fits.hostile().summary()
    if term == "male":
        group, income = record.spec.data.covariates
        male = replace(income, name="male", values=1.0 * (income.values > 50_000))
        record = replace(record, spec=replace(record.spec, data=replace(record.spec.data, covariates=(group, male))))
        summary = summary.rename(index=lambda row: row.replace("income", "male"))
    row = f"effect[{fits.OUTCOME}.knot, {term}]"
    summary.loc[row, ["estimate", "sd", "lower", "upper"]] = sum(interval) / 2, 0.5, *interval
    assert expected in main_findings(record, summary)[0]


def test_findings_claim_nothing_from_an_interval_that_holds_zero():
    fit = fits.sampled()
    summary = fit.summary()
    rows = ["slope_change[R]", "factor_corr[R.knot, M.knot]"]
    summary.loc[rows, ["estimate", "sd", "lower", "upper"]] = 0, 0.5, -1, 1
    reading, mathematics, both = main_findings(fit._record, summary)
    assert "no clear change" in reading and "changes pace" in mathematics and "unclear" in both


@pytest.mark.parametrize(
    ("make", "said", "unsaid"),
    [
        (
            fits.sampled,
            ["2 chains of 60 warm-up iterations and 40 kept draws", "seed 7", "1.25 for R", "~ Uniform(20, 50)"],
            ["Laplace", "All priors"],
        ),
        (fits.exact, ["without linearisation", "1 chain of"], ["ramp", "parallel"]),
        (fits.mixed, ["M and S followed", "Wald", "For the standard errors"], ["Priors", "seed"]),
        (fits.knotless, ["Jenss-Bayley", "straight line", "Laplace"], ["knot", "seed"]),
    ],
)
def test_the_methods_describe_what_was_done(make, said, unsaid):
    text = describe_methods(make())
    assert [phrase for phrase in [*said, f"bayes-pblsgm {pb.__version__}"] if phrase not in text] == []
    assert [phrase for phrase in unsaid if phrase in text] == []


def test_answers_that_move_are_side_by_side_in_the_findings(misled_fit):
    fit = internals.fit_of(misled_fit._record)
    found, table = Page(render_report(fit)), fit.robustness()
    first, second, *others = found.row("findings", "Quantity")
    assert [first, second] == ["As fitted", "With exact knots"]
    assert sorted(others) == [
        "With a changing residual SD",
        "With a curved scale",
        "With a shift at the first visit",
        "With autocorrelated residuals",
        "With gradual turns",
    ]
    fitted, relaxed, *_ = found.row("findings", "SD of the knots of A")
    assert relaxed.endswith(" ⚠") and 'curves="exact_knot"' in found.text["top"]
    assert_shows(fitted, table.loc[("as fitted", "factor_sd[A.knot]")])
    assert_shows(relaxed[:-2], table.loc[("exact knots", "factor_sd[A.knot]")])
    assert "with exact knots" in found.text["methods"]


def test_a_report_runs_no_refit():
    assert "xact knots" not in page(fits.sampled).text["findings"] and fits.sampled()._record.refits is None
