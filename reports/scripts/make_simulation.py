"""Write the simulation report from the folders of ``pblsgm study``, finished or not.

python reports/scripts/make_simulation.py FOLDER [FOLDER ...] [--defaults FOLDER] [--out FOLDER]
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from simulation_report.sections import (
    article_section,
    counts_section,
    ecls_section,
    paired_section,
    worse_section,
)
from simulation_report.tables import (
    DEFAULTS,
    beside_article,
    markdown,
    nuts_beside_ml,
    read_studies,
    tabulate,
)
from simulation_report.targets import exact_targets, ml_target, nuts_targets

from bayes_pblsgm import InputError
from bayes_pblsgm.study.performance import CELL
from bayes_pblsgm.writing import write_csv

REPORTS = Path(__file__).resolve().parents[1]


def write_report(folders: Sequence[Path], out: Path, defaults: Path | None = None) -> list[dict[str, str]]:
    """Write the report's files into `out`, and return its table of targets."""
    cells, truths, settings = read_studies(folders)
    if defaults:
        more_cells, more_truths, _ = read_studies([defaults])
        cells |= {
            (name, curve, DEFAULTS): fits for (name, curve, method), fits in more_cells.items() if method == "nuts"
        }
        truths |= more_truths
    article = pd.read_csv(REPORTS / "article_simulation.csv", comment="#")
    table = tabulate(cells, truths)
    both, paired = beside_article(table, article), nuts_beside_ml(cells, truths)
    targets = [
        {
            "Target": goal,
            "Measured": "not run" if met is None else text,
            "Met": "" if met is None else ("no", "yes")[int(met)],
        }
        for goal, text, met in (ml_target(both), *nuts_targets(table, paired), *exact_targets(table))
    ]

    out.mkdir(parents=True, exist_ok=True)
    tidy = table[
        CELL + [name for name in table if name not in (*CELL, "waves", "nominal_mcse") and "absolute" not in name]
    ]
    write_csv(tidy.map(lambda x: float(f"{x:.5g}") if isinstance(x, float) else x), out / "metrics.csv")
    samplers = "".join(
        f" The {name} has {x['chains']} chains of {x['draws']} draws after {x['tune']} of warm-up"
        + ("." if "rounds" in x else ", and adds rounds of as many if they have not converged.")
        for name, x in settings.items()
        if name.startswith("sampler")
    )
    if defaults:
        samplers += (
            " Those chains are shorter than the default, which is enough for estimates but seldom for an ESS of 400"
            f' on every row. Convergence is measured by a smaller run with default settings, "{DEFAULTS}".'
        )
    sections = {
        "Targets": markdown(targets),
        "Where we are worse": worse_section(both, paired, table),
        "Replications and convergence": counts_section(table, article),
        "ML beside the article": article_section(both, out),
        "NUTS beside ML": paired_section(paired, out),
        "Exact and linearised knots": ecls_section(cells, truths, out),
    }
    opening = (
        "# Simulation study\n\nThe design and the published figures are Liu and Perera's (2021, "
        f"doi:10.1037/met0000309). Ours are from bayes-pblsgm {settings['version']} with the seed {settings['seed']}."
        f"{samplers} [metrics.csv](metrics.csv) has each condition's figures with their Monte Carlo errors, and "
        "[the manual](../../docs/simulation.md) defines them. `reports/scripts/make_simulation.py` writes this page.\n"
    )
    body = "".join(f"\n## {title}\n\n{text}\n" for title, text in sections.items())
    (out / "README.md").write_text(opening + body, encoding="utf-8")
    return targets


def main() -> int:
    parser = argparse.ArgumentParser(description="Write the simulation report.")
    parser.add_argument("folders", nargs="+", type=Path, metavar="FOLDER", help="a folder of pblsgm study")
    parser.add_argument("--defaults", type=Path, metavar="FOLDER", help="a NUTS study at the default length")
    parser.add_argument("--out", type=Path, default=REPORTS / "simulation", metavar="FOLDER")
    options = parser.parse_args()
    try:
        targets = write_report(options.folders, options.out, options.defaults)
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    for target in targets:
        print(f"[{target['Met'] or '-':^3}] {target['Target']}: {target['Measured']}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
