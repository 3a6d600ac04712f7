"""The article's simulation study, and conditions with visits at the knot. Writes reports/simulation/.

``python reports/scripts/make_simulation.py STUDY ...`` runs or resumes those studies, and replaces their files of
metrics. Their section of README.md is then written from all such files, so each study can be remade alone.
"""

from pathlib import Path
from typing import NamedTuple

import pandas as pd
from make_piecewise import report_parser
from report_writer import REPORTS, write_section
from simulation_report.sections import article_section, counts_section, ecls_section, ml_section, worse_section
from simulation_report.tables import beside_article, markdown, pair, read_metrics, read_source, write_metrics
from simulation_report.targets import exact_targets, ml_target, nuts_targets

import bayes_pblsgm as pb


class Study(NamedTuple):
    """Of the set of conditions with its name. `fits` are curves with their methods."""

    replications: int
    fits: list[tuple[str, str]]


_EXACT_AND_LINEARISED = Study(50, [("exact_knot", "nuts"), ("random_knot", "ml")])
STUDIES = {
    "article": Study(50, [("random_knot", "ml"), ("fixed_knot", "ml")]),
    "corners": Study(200, [("random_knot", "nuts"), ("random_knot", "ml")]),
    "ecls": _EXACT_AND_LINEARISED,
    "dropout": _EXACT_AND_LINEARISED,
}


def remake(name: str, runs: Path, out: Path, workers: int | None) -> None:
    count, fits = STUDIES[name]
    for curve, method in fits:
        table = pb.study.run(
            name,
            runs / name,
            replications=count,
            curves=curve,
            methods=method,
            residuals="independent",
            workers=workers,
        )
    write_metrics(table, f"`make_simulation.py {name}`, with the default settings", out / f"{name}.csv")


def write_page(out: Path) -> list[dict[str, str]]:
    """Write this script's section of the page, and its figures, from the metrics in `out`. Return the targets."""
    files = [path for name in STUDIES if (path := out / f"{name}.csv").exists()]
    table = pd.concat(map(read_metrics, files), ignore_index=True)
    published = pd.read_csv(REPORTS / "article_simulation.csv", comment="#")
    with_article = beside_article(table[table["study"] == "article"], published)
    nuts, ml = (table[(table["study"] == "corners") & (table["method"] == method)] for method in ("nuts", "ml"))
    with_ml = pair(nuts, ml)
    found = ml_target(with_article), *nuts_targets(nuts, with_ml), *exact_targets(table)
    targets = [{"Target": goal, "Measured": text, "Met": "yes" if met else "no"} for goal, text, met in found]
    sources = [{"Metrics": f"[{path.stem}]({path.name})", "From": read_source(path)} for path in files]
    sections = {
        "Targets": markdown(targets),
        "Where we are worse": worse_section(with_article, with_ml, table),
        "Replications and convergence": counts_section(table, published),
        "ML beside the article": article_section(with_article, out),
        "NUTS beside ML": ml_section(with_ml, out),
        "Exact and linearised knots": ecls_section(table[table["waves"].isna()], out),
    }
    opening = (
        "## The simulation study\n\nThe design and the published figures are Liu and Perera's (2021, "
        "doi:10.1037/met0000309). `python reports/scripts/make_simulation.py` writes this section from the files "
        "below, which have each condition's figures with their Monte Carlo errors. "
        f"[The manual](../../docs/simulation.md) defines the conditions and the metrics.\n\n{markdown(sources)}\n"
    )
    body = "".join(f"\n### {title}\n\n{text}\n" for title, text in sections.items())
    write_section(out / "README.md", "simulation", opening + body)
    return targets


def main() -> None:
    parser = report_parser(__doc__, "simulation")
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    options = parser.parse_args()
    if unknown := [name for name in options.studies if name not in STUDIES]:
        parser.error(f"there is no study {unknown[0]!r}; choose from {', '.join(STUDIES)}")
    for name in options.studies:
        remake(name, options.out, options.report, options.workers)
    for target in write_page(options.report):
        print(f"[{target['Met']:^3}] {target['Target']}: {target['Measured']}")


if __name__ == "__main__":
    main()
