"""Small fits that the tests of the plots and of the report share. Each is made once."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

import bayes_pblsgm as pb
from bayes_pblsgm.curve_comparison import fit_by
from tests import internals, worlds

# Each would be mathematics to matplotlib, hidden from a legend, or markup to a browser.
OUTCOME, TIME, GROUP = "_$a^$<b>", "$t_$<u>", "_$g^$<s>"
LEVELS = ('"><script>x', "$y^$", "_z")


def read(outcomes, n_people=80):
    return pb.read_data(pd.read_csv(pb.example_path())[:n_people], outcomes, "T", "ID", time_origin=60)


@cache
def sampled():
    model = worlds.named(read(["R", "M"]), priors={"R.knot": pb.Uniform(20, 50)}, knot_smoothing=1.25)
    return fit_by(model, "nuts", draws=40, tune=60, chains=2, random_seed=7, progressbar=False)


@cache
def exact():
    """The fewest draws allowed, in one chain."""
    model = worlds.named(read(["R"], 40), "exact_knot")
    return fit_by(model, "nuts", draws=10, tune=30, chains=1, random_seed=7, progressbar=False)


@cache
def mixed():
    return fit_by(worlds.named(read(["R", "M", "S"]), ["random_knot", "fixed_knot", "fixed_knot"]), "ml")


@cache
def knotless():
    return fit_by(worlds.named(read(["R", "M"]), ["jenss_bayley", "linear"]), "map")


@cache
def hostile():
    """Covariates, serial residuals, awkward names everywhere, and a person who is left out."""
    rng, n_people = np.random.default_rng(3), 60
    covariates = pd.DataFrame({"income": rng.normal(50_000, 5_000, n_people).round()})
    long = pb.simulate(
        {OUTCOME: [10, 3, 0.5, 4.5]},
        np.diag([4, 0.1, 0.1, 0.1]),
        [[0.5]],
        np.arange(10.0),
        n_people=n_people,
        jitter=0.3,
        covariates=covariates,
        effect=[[0], [0], [0], [0]],
        random_seed=rng,
    )
    long[GROUP] = np.array(LEVELS)[long["id"] % 3]
    long[OUTCOME] = long[OUTCOME].where(long["id"] > 1)
    long = long.rename(columns={"time": TIME}).assign(id=[f"_$<p{person}^$" for person in long["id"]])
    data = pb.read_data(long, OUTCOME, TIME, "id", covariates=[GROUP, "income"])
    return fit_by(worlds.named(data, effects={"income": ["knot", "intercept"]}, residuals=["ar1", "changing"]), "map")


@cache
def with_event():
    long = worlds.frame(["linear"], 60, event={"median": 7, "sd": 0.4}).rename(columns={"time": TIME, "event": GROUP})
    return fit_by(worlds.named(worlds.read(long, time=TIME, event=("event_time", GROUP)), "linear"), "map")


@cache
def with_links():
    long = worlds.frame(["linear", "linear"], 40, times=range(5), threshold={"A": [103, 110]})
    long = long.assign(A=np.array(LEVELS)[long["A"].astype(int)]).rename(columns={"B": OUTCOME})
    data = pb.read_data(long, ["A", OUTCOME], "time", "id", ordinal={"A": LEVELS})
    return fit_by(worlds.named(data, "linear", link="spline"), "map")


@cache
def boundary():
    """`mixed` with a knot variance of exactly zero, so that its correlations are NaN."""
    record = mixed()._record
    chol = record.estimate.point.chol.copy()
    chol[record.spec.knots[0].row] = 0
    estimate = record.estimate._replace(point=record.estimate.point._replace(chol=chol))
    return internals.fit_of(replace(record, estimate=estimate))


def with_many_people(fit, copies):
    """The same estimates, over `copies` of each person."""
    record = fit._record
    data = fit.data.take(np.tile(np.arange(fit.data.n_people), copies))
    data = replace(data, ids=tuple(map(str, range(data.n_people))))
    return internals.fit_of(replace(record, spec=replace(record.spec, data=data)))


@cache
def with_clusters():
    table = worlds.frame(["linear"], 120, n_clusters=8, cluster_cov=np.diag([9, 0.25]))
    data = worlds.read(table.assign(cluster="$St. Mary's, no^ $" + table["cluster"].astype(str)), cluster="cluster")
    return worlds.quick(worlds.named(data, "linear", cluster_effects=True), "map")
