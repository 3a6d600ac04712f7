"""Compare models of the same data, and methods on the same model."""

import os
import warnings
from collections.abc import Mapping
from itertools import combinations

import numpy as np
import pandas as pd

from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.data.sampling import Sampling
from bayes_pblsgm.errors import FitWarning, InputError
from bayes_pblsgm.model.mixture import SHARE
from bayes_pblsgm.model.options.regressions import EVENT, response_names, responses
from bayes_pblsgm.model.options.serial import INDEPENDENT, kinds_of
from bayes_pblsgm.results.fit import Fit
from bayes_pblsgm.results.published import read_estimates


def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """A row for each named fit of the same data.

    MAP and ML fits give the article's table, in the order given: minus2ll, aic, bic, n_parameters and
    the residual covariances. Sampled fits are ranked, best first, by leave-one-person-out PSIS-LOO:
    elpd, se, p_loo, elpd_diff, dse, and n_high_pareto_k, the people whose terms are unreliable.
    If any has `cluster_effects`, whole clusters are left out, and the column leaves_out says so.
    With weights, or clusters without their effects, only MAP and ML compare: by a design-based aic, and no bic.
    Fits with classes add entropy, smallest_share, n_starts, and n_found, the starts that found the best optimum.

    Examples
    --------
    >>> pb.compare({"knot": fit, "line": pb.GrowthModel(data, "linear").fit_ml()})["bic"].idxmin()
    'knot'
    """
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise InputError("compare takes named fits, such as {'full': fit, 'reduced': other}.")
    _require_same_data(fits)
    if len({tuple(_observations(fit.data)["censored"]) for fit in fits.values()}) > 1:
        raise InputError(
            "These fits do not censor the same values, or only one has an outcome as ordinal. Such a value has a "
            "probability and any other a density, so their likelihoods cannot be compared. "
            "pb.side_by_side compares their estimates."
        )
    sampled = {fit._lead.sampled for fit in fits.values()}
    require_comparable(_common_sampling(fits), any(fit.data.copies for fit in fits.values()), any(sampled))
    if len(sampled) > 1:
        raise InputError("Sampled fits compare by LOO, and MAP or ML by AIC and BIC, so they cannot share a table.")
    table = _by_loo(fits) if sampled.pop() else _by_information(fits)
    if records := {name: x for name, fit in fits.items() if (x := fit._lead_group.membership.search) and not fit.by}:
        table["entropy"] = pd.Series({name: fits[name].entropy for name in records})
        shares = {name: fits[name].summary()["estimate"].filter(regex=rf"^{SHARE}\[").min() for name in records}
        table["smallest_share"] = pd.Series(shares)
        table["n_starts"] = pd.Series({name: x.starts for name, x in records.items()})
        table["n_found"] = pd.Series({name: x.found for name, x in records.items()})
    kinds = {name: " and ".join(kinds_of(fit._lead.spec.serial)) or INDEPENDENT for name, fit in fits.items()}
    if len(set(kinds.values())) > 1 and any(fit._lead.choice and fit._lead.choice.kinds for fit in fits.values()):
        table["residuals"] = pd.Series(kinds)
        warnings.warn(
            "The default chose residuals for some of these fits that the others lack, so the table does not compare "
            "their curves alone. For that, give each the same residuals=, or use compare_curves.",
            FitWarning,
            stacklevel=2,
        )
    table["converged"] = [fits[name].converged for name in table.index]
    table["n_warnings"] = [len(fits[name].warnings) for name in table.index]
    return table.rename_axis("model")


def require_comparable(sampling: Sampling | None, imputed: bool, sampled: bool) -> None:
    if imputed and sampled:
        raise InputError("LOO has no rule for pooling imputations. Compare fits by MAP or ML, whose AIC is averaged.")
    if sampling and sampled:
        raise InputError(
            f"LOO assumes independent, equally weighted people, so it cannot compare fits with {sampling.words}. "
            "Compare fits by MAP or ML, whose AIC is corrected for the design."
        )


def _common_sampling(fits: Mapping[str, Fit]) -> Sampling | None:
    """Any design that the fits are corrected for. Clusters' effects compare with that, or with no clusters at all."""
    modelled = any(fit.data.clusters for fit in fits.values())
    datasets = ((x, fit.data) for x, fit in fits.items() if fit.data.sampling or fit.data.clusters or not modelled)
    (first, ours), *others = datasets
    for name, theirs in others:
        mine, other = ours.sampling or ours.clusters, theirs.sampling or theirs.clusters
        same = mine.same_as(other, np.argsort(ours.ids), np.argsort(theirs.ids)) if mine and other else mine is other
        if not same:
            raise InputError(
                f"{first!r} and {name!r} have different weights or clusters, so their likelihoods cannot be compared. "
                "pb.side_by_side compares their estimates."
            )
    return next((fit.data.sampling for fit in fits.values() if fit.data.sampling), None)


def _by_information(fits: Mapping[str, Fit]) -> pd.DataFrame:
    outcomes = next(iter(fits.values())).data.outcomes
    pairs = [(a, a) for a in outcomes] + list(combinations(outcomes, 2))
    rows = {}
    for name, fit in fits.items():
        estimates, criteria = fit.summary()["estimate"], fit._information
        penalty = (criteria["aic"] - criteria["minus2ll"]) / (2 * fit.n_parameters)
        rows[name] = criteria | ({"design_effect": penalty} if fit.data.sampling else {})
        rows[name]["n_parameters"] = fit.n_parameters
        for a, b in pairs if all(not fit.by and fit.entropy is None for fit in fits.values()) else ():
            label = f"residual_cov[{a}, {b}]"
            rows[name][label] = estimates.get(label, estimates.get(f"residual_cov[{b}, {a}]"))
    return pd.DataFrame.from_dict(rows, orient="index")


def _by_loo(fits: Mapping[str, Fit]) -> pd.DataFrame:
    from arviz_stats import loo

    from bayes_pblsgm.results.idata import by_cluster

    rows, pointwise = {}, {}
    nested = next((fit.data for fit in fits.values() if fit.data.clusters), None)
    units, advice = "people", "They sway the fit, so check their values, or take more draws."
    if nested:
        units, advice = "clusters", "A whole cluster is much to leave out, so compare fits by MAP or ML, with AIC."
    for name, fit in fits.items():
        idata = fit.idata
        if nested and nested.clusters and not fit.data.clusters:
            idata = idata.copy()
            idata["log_likelihood"] = by_cluster(idata["log_likelihood"].to_dataset(), nested.ids, nested.clusters)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Estimated shape parameter of Pareto")  # Said more plainly below.
            result = loo(idata, pointwise=True)
        pointwise[name] = result.elpd_i.to_series()
        doubtful = pointwise[name].index[~(result.pareto_k.to_numpy() <= result.good_k)]
        rows[name] = {"elpd": result.elpd, "se": result.se, "p_loo": result.p, "n_high_pareto_k": len(doubtful)}
        if len(doubtful):
            warnings.warn(
                f"LOO is unreliable for {name!r}: Pareto k exceeds {result.good_k:.2f} for {len(doubtful)} {units}, "
                f"such as {', '.join(doubtful[:5])}. {advice}",
                FitWarning,
                stacklevel=3,
            )
    table = pd.DataFrame.from_dict(rows, orient="index").sort_values("elpd", ascending=False)
    differences = pd.DataFrame(pointwise).sub(pointwise[table.index[0]], axis=0)
    table.insert(3, "elpd_diff", differences.sum())
    table.insert(4, "dse", differences.std(ddof=0) * np.sqrt(len(differences)))
    return table.assign(leaves_out="cluster") if nested else table


def _observations(data: GrowthData) -> pd.DataFrame:
    person, _, outcome = cells = np.nonzero(data.observed)
    columns = {"id": np.array(data.ids)[person], "outcome": np.array(data.outcomes)[outcome]}
    frame = pd.DataFrame(columns).assign(time=data.times[cells] + data.time_origin, value=data.values[cells])
    frame["censored"] = np.where(data.inexact & (data.censored == 0), 2, data.censored)[cells]
    for name, values in zip(response_names(data), responses(data).T, strict=True):
        own = pd.DataFrame(
            {"id": data.ids, "outcome": f"later {name}", "time": 0.0, "value": values.round(12), "censored": 0}
        )
        if data.event and name == EVENT:
            own = own.assign(time=data.event.entry, censored=~data.event.happened * 1)
        frame = pd.concat([frame, own.dropna()])
    return frame.sort_values(list(frame), ignore_index=True)


def _require_same_data(fits: Mapping[str, Fit]) -> None:
    (first, reference), *others = ((name, _observations(fit.data)) for name, fit in fits.items())
    for name, theirs in others:
        exact = ["id", "outcome", "value"]
        tolerance = 1e-9 * reference["time"].std()
        if not (
            theirs[exact].equals(reference[exact]) and (theirs["time"] - reference["time"]).abs().max() <= tolerance
        ):
            raise InputError(
                f"{first!r} and {name!r} were fitted to different data (people, outcomes, events, times or values), "
                "so they cannot be compared."
            )


def side_by_side(sources: Mapping[str, Fit | pd.DataFrame | str | os.PathLike[str]]) -> pd.DataFrame:
    """One model's estimates and their SDs, a pair of columns for each source.

    A source is a fit, or estimates made elsewhere: a CSV file or frame with the columns ``parameter``
    (labelled as in `Fit.summary`), ``estimate`` and optionally ``sd`` or ``se``.

    Examples
    --------
    >>> pb.side_by_side({"ML": fit, "MAP": model.find_map()}).columns.tolist()
    [('ML', 'estimate'), ('ML', 'sd'), ('MAP', 'estimate'), ('MAP', 'sd')]
    """
    fits = {name: source for name, source in sources.items() if isinstance(source, Fit)}
    if not fits:
        raise InputError("side_by_side needs at least one fit, such as {'posterior': fit, 'FIML': 'fiml.csv'}.")
    _require_same_data(fits)
    tables = {name: fit.summary()[["estimate", "sd"]] for name, fit in fits.items()}
    rows = next(iter(tables.values())).index
    if len({fit.data.time_origin for fit in fits.values()}) > 1:
        raise InputError("These fits have different time origins, so their intercepts and knots do not compare.")
    for name, source in sources.items():
        if not isinstance(source, Fit):
            tables[name] = read_estimates(source, list(rows))
        else:
            rows = rows.append(tables[name].index.difference(rows, sort=False))
    return pd.concat({name: tables[name].reindex(rows) for name in sources}, axis=1)
