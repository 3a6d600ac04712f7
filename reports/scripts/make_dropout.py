"""When a fit names dropout.

``python reports/scripts/make_dropout.py`` writes a section of reports/extensions.md.
"""

import warnings
from itertools import product
from multiprocessing import get_context

import numpy as np
import pandas as pd
from make_events import POPULATION, REPLICATIONS
from report_writer import REPORTS, write_section
from scipy.special import ndtr

import bayes_pblsgm as pb
from bayes_pblsgm.results.checks.dropout_checks import TOPIC
from bayes_pblsgm.results.refits.relaxations import OF_DROPOUT

LEAVING = {
    "35% at each visit after one's own knot": lambda frame: 0.35 * (frame["time"] > frame["true.y.knot"]),
    "at random: 12% at each visit": lambda frame: 0.12 * (frame["time"] > 0.5),
    "at random, but at the first row's times": lambda frame: 0.35 * ndtr(frame["time"] - 4.5),
}


def naming(seed: int, leaving: str) -> dict[str, object]:
    warnings.simplefilter("ignore", pb.FitWarning)
    rng = np.random.default_rng([1, seed])
    frame = pb.simulate(*POPULATION, n_people=200, jitter=0.25, random_seed=rng)
    gone = (LEAVING[leaving](frame) > rng.random(len(frame))).groupby(frame["id"]).cummax()
    data = pb.read_data(frame[~gone], "y", "time", "id")
    fit = pb.GrowthModel(data, "exact_knot", residuals="independent").find_map()
    refit = fit.robustness().at[(OF_DROPOUT.name, "factor_mean[y.knot]"), "estimate"]
    found = [x for x in fit.diagnose() if x.level != "ok" and (x.topic == TOPIC or OF_DROPOUT.name in x.text)]
    quoted = [float(x.text.partition("about ")[2].partition(",")[0]) for x in found if x.topic == TOPIC]
    knot = fit.summary().at["factor_mean[y.knot]", "estimate"]
    return {
        "who leaves": leaving,
        "named": bool(found),
        "as a warning": any(x.level == "warning" for x in found),
        "mean knot": knot,
        "in the refit": refit,
        "as quoted": quoted[0] if quoted else np.nan,
    }


def main() -> None:
    with get_context("spawn").Pool() as pool:
        named = pd.DataFrame(pool.starmap(naming, product(range(REPLICATIONS), LEAVING), 1))
    text = f"""### When a fit names dropout

Made by `python reports/scripts/make_dropout.py`, with {REPLICATIONS} data sets a row from the same population. Each has
200 people and no event, and is fitted with exact knots by MAP. `named` is the share of fits with a
warning or a note on [dropout](../docs/reference/checks.md#dropout). The last three columns average the mean knot: in
the fit, in its refit with leaving as a log-normal event, and as that finding quotes it.

{pb.format_table(named.groupby("who leaves", sort=False).mean())}

The first and last rows give almost the same data. So the note cannot tell them apart, and says so. Only the warning
claims that leaving follows people's own knots."""
    write_section(REPORTS / "extensions.md", "dropout", text)


if __name__ == "__main__":
    main()
