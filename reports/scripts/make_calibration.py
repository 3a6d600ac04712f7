"""Report on the folder of ``pblsgm study --calibration``, finished or not, in reports/simulation/README.md."""

import argparse
from collections import Counter
from pathlib import Path

import pandas as pd
from report_writer import REPORTS, write_section

import bayes_pblsgm as pb
from bayes_pblsgm.study import calibration
from bayes_pblsgm.study.paths import PATHS

COLUMNS = {
    "replications": "replications",
    "n_failed": "failed",
    "n_not_converged": "not converged",
    "n_divergent": "with a divergence",
    "seconds": "median seconds",
}
FULL_REPLICATIONS = 200


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path, default=REPORTS / "simulation", help="the folder of the report")
    options = parser.parse_args()
    results = calibration.read_calibration(options.folder)
    table = calibration.uniformity(results)
    options.out.mkdir(exist_ok=True)
    calibration.plot_ranks(results, options.out)

    rows = {}
    for name in (name for name in PATHS if name in results):
        own = table[table["curve"] == name]
        tests = {"quantities": len(own), "smallest adjusted p": own["p_adjusted"].min()}
        rows[name] = own.iloc[0][list(COLUMNS)].rename(COLUMNS).to_dict() | tests
    links = ", ".join(f"[{name}](ranks-{name}.png)" for name in rows)
    absent = ", ".join(f"`{name}`" for name in PATHS if name not in (*results, "surrogate"))
    few = ", ".join(f"`{name}`" for name in rows if rows[name]["replications"] < FULL_REPLICATIONS)
    caveats = [f"Few replications show only a gross error: {few}."] if few else []
    caveats += [f"Not run: {absent}."] if absent else []
    fits = (fit for own in results.values() for fit in own.values())
    at_bound = Counter("bound" in fit["warnings"] for fit in fits if fit.get("converged") is False)
    text = f"""## Simulation-based calibration

```sh
pblsgm study --calibration --curves all --replications 200 --out FOLDER
python reports/scripts/make_calibration.py FOLDER
```

This checks that the sampler computes the posterior that it should. It says nothing about the default priors.
Each replication draws parameters from fixed priors, and then data from the very model that is fitted. For `random_knot`
that is the linearised model, with its smoothed knot loading. The default sampler runs on one core, and the truth is
ranked among 49 thinned draws. If sampling and transformations are correct, the ranks are uniform. The log likelihood,
without any censoring, is ranked too, which exposes a sampler that ignores the data.

| `--curves` | Checks | Data: 40 people at 8 waves, unless stated |
|---|---|---|
| `random_knot`, `fixed_knot` | the Gaussian likelihood | two outcomes |
| `exact_knot` | quadrature over the knots | two outcomes |
| `surrogate` | [sampling on a surrogate](#the-surrogate), reported there | one exact knot in 400 people |
| `two_knots` | ordered knots, by quadrature | one outcome at 12 waves |
| `sampled_knots` | people's knots as parameters | three exact knots |
| `serial` | autocorrelation and a changing SD | two fixed knots, and 5% of values missing |
| `censored` | censored values | two fixed knots, a ceiling and a floor |
| `censored_exact` | censored values, with quadrature | one exact knot, and a ceiling |
| `classes` | latent classes | 100 people in two of `fixed_knot`, ordered by their knots |
| `classes_exact` | latent classes, with quadrature | 100 people, in `exact_knot` and `linear` |

Known groups are separate fits. Draws under weights or clusters are not a posterior, so
[their coverage](../extensions.md#weights-and-clusters) is measured instead.

Each quantity has two Kolmogorov-Smirnov tests, one for a shifted posterior and one for a wrong spread. The folder's
`calibration.csv` lists them, and its `p_adjusted` has Bonferroni's correction over the whole table.

{calibration.verdict(table)}

{pb.format_table(pd.DataFrame.from_dict(rows, orient="index").rename_axis("path"))}
{" ".join(caveats)}

ArviZ's ECDF plots of the ranks, whose p-values are not adjusted: {links}.

Every fit counts, converged or not. True knots often lie near their prior's bounds here, and a fit that warns of a bound
takes no further draws. That holds for {at_bound[True]} of the {at_bound.total()} that did not converge.
"""
    write_section(options.out / "README.md", "calibration", text)


if __name__ == "__main__":
    main()
