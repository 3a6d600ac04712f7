"""A test with a ceiling.

``python reports/scripts/make_paquid.py [PAQUID.csv]`` writes a section of reports/real_data.md.
"""

import sys
import warnings
from pathlib import Path

from make_ecls_k import SAMPLING, remarks
from report_writer import REPORTS, write_section

import bayes_pblsgm as pb

ROWS = r"^factor_(mean|sd)|^level_at_knot|^residual_cov"


def main(path: Path) -> None:
    warnings.simplefilter("ignore", pb.FitWarning)  # The report lists them.
    ignored, declared = (pb.read_data(path, "MMSE", "age", "ID", time_origin=65, ceiling=x) for x in (None, 30))
    exact = {
        "ceiling ignored": pb.GrowthModel(ignored, "exact_knot", residuals="independent").sample(
            checks=False, **SAMPLING
        ),
        "ceiling declared": pb.GrowthModel(declared, "exact_knot", residuals="independent").sample(**SAMPLING),
    }
    simpler = {x: pb.GrowthModel(declared, x).sample(**SAMPLING) for x in ("linear", "fixed_knot", "random_knot")}
    text = f"""## A test with a ceiling: Paquid

Made by `python reports/scripts/make_paquid.py`. The data are the Mini-Mental State Examination in the Paquid cohort, as
`paquid` in the R package lcmm. Time is age in years, less 65. Posteriors are by NUTS with the default settings.

```
{declared}
```

### Exact knots, with and without the ceiling

{pb.format_table(pb.side_by_side(exact).filter(regex=ROWS, axis=0))}
{remarks(exact)}
### Which curve, with the ceiling

By leave-one-person-out cross-validation:

{pb.format_table(pb.compare(simpler | {"exact_knot": exact["ceiling declared"]}))}
{remarks(simpler)}"""
    write_section(REPORTS / "real_data.md", "paquid", text)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else REPORTS.parents[1] / "shared" / "data" / "paquid.csv")
