"""Whether an event that follows the knot is recovered.

``python reports/scripts/make_events.py`` writes a section of reports/extensions.md.
"""

import warnings
from itertools import product
from multiprocessing import get_context

import numpy as np
import pandas as pd
from report_writer import REPORTS, write_section

import bayes_pblsgm as pb

REPLICATIONS, BY_NUTS = 100, 30
POPULATION = {"y": [20, 5, 1.5, 4.5]}, np.diag([16, 0.64, 0.36, 1]), 1.0, range(10)
EVENT = {"median": 6, "sd": 0.15, "effect": {"y.knot": 0.25}}
TRUTH = pd.Series({"factor_mean[y.knot]": 4.5, "factor_sd[y.knot]": 1.0, "event_effect[y.knot]": 0.25})


def recovery(seed: int, method: str, event: tuple[str, str] | None) -> pd.DataFrame:
    warnings.simplefilter("ignore", pb.FitWarning)
    frame = pb.simulate(*POPULATION, n_people=300, jitter=0.25, event=EVENT, random_seed=seed)
    model = pb.GrowthModel(pb.read_data(frame, "y", "time", "id", event=event))
    fit = (
        model.find_map()
        if method == "MAP"
        else model.sample(random_seed=seed, cores=1, progressbar=False, checks=False)
    )
    table = fit.summary().filter(TRUTH.index, axis=0)
    columns = {"truth": TRUTH[table.index], "mean": table["estimate"]}
    columns |= {"coverage": columns["truth"].between(table["lower"], table["upper"]), "converged": fit.converged}
    name = f"{method}, {'with' if event else 'without'} the event"
    return pd.DataFrame(columns).rename_axis("parameter").assign(fit=name)


def main() -> None:
    fits = [*product(range(REPLICATIONS), ["MAP"], [("event_time", "event"), None])]
    fits += product(range(BY_NUTS), ["NUTS"], [("event_time", "event")])
    with get_context("spawn").Pool() as pool:
        recovered = pd.concat(pool.starmap(recovery, fits, 1)).groupby(["fit", "parameter"]).mean()
    text = f"""## Events and dropout

Made by `python reports/scripts/make_events.py`. People have ten waves, an exact knot with a mean of 4.5 and an SD of 1,
and a slope that falls from 5 to 1.5 there. The residual SD is 1. Over {REPLICATIONS} data sets, a share near 0.95 has a
Monte Carlo error of 0.02.

### An event that follows the knot

Visits stop at a log-normal event, whose median is 6. Its log rises by 0.25 for each unit of a person's knot, and has a
residual SD of 0.15. Each data set has 300 people, and the default chooses the model. NUTS fits the first {BY_NUTS}.

{pb.format_table(recovered)}"""
    write_section(REPORTS / "extensions.md", "events", text)


if __name__ == "__main__":
    main()
