"""The probability of staying free of the event: in the population, for people given their visits, and as observed."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, logsumexp

from bayes_pblsgm.data.panel import Event, GrowthData
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.model.distal_frames import split
from bayes_pblsgm.model.frames import event_sd
from bayes_pblsgm.model.mixture import Mixture, MixtureParameters, log_odds
from bayes_pblsgm.results.covariate_values import covariate_row
from bayes_pblsgm.results.fitted import Fitted
from bayes_pblsgm.results.people_tables import at_each_draw
from bayes_pblsgm.results.summary import describe

_DRAWS, _FOR_PEOPLE, _FOR_CHECK = 1000, 400, 100
_MOST_COPIES, _MOST_PEOPLE, _STEPS = 4096, 1000, 60
_FEWEST_AT_RISK = 10


def require_event(data: GrowthData) -> Event:
    if not data.event:
        raise InputError("This fit has no event. Name its time and status in read_data(event=...), or with --event.")
    return data.event


def _log_survival(
    mixture: Mixture, draws: MixtureParameters, design: np.ndarray, times: np.ndarray, entry: np.ndarray
) -> np.ndarray:
    """(draw, person, time) for a standardised (person, term) `design`, given no event by each one's `entry`."""
    shares = log_odds(draws.odds, design[:, mixture.columns])
    by_class = []
    for c, (spec, own) in enumerate(zip(mixture.classes, draws.classes, strict=True)):
        parts, regressions = split(spec, own.distal), spec.regressions
        mean, sd = parts.mean[:, -1:] + parts.total[:, -1] @ design.T, event_sd(spec, own)[:, None, None]
        with np.errstate(divide="ignore"):
            logs = np.log(np.column_stack([entry, np.maximum(times, entry[:, None])]))
        tails = log_ndtr((mean[..., None] - (logs - regressions.centre[-1]) / regressions.scale[-1]) / sd)
        by_class.append(tails[..., 1:] - tails[..., :1] + (shares[:, c] - logsumexp(shares, axis=1))[..., None])
    return logsumexp(by_class, axis=0)


def population_survival(
    fitted: Fitted, covariates: Mapping[str, object], times: np.ndarray, prob: float
) -> pd.DataFrame:
    """See `Fit.survival`."""
    mixture, data = fitted.mixture, fitted.mixture.data
    design = mixture.classes[0].scaling.design(covariate_row(data, covariates)[None])
    since = times - data.time_origin - require_event(data).start
    logs = _log_survival(mixture, fitted.draws.thin(_DRAWS), design, since, np.zeros(1))
    return pd.DataFrame({"time": times} | describe(np.exp(logs[:, 0]), prob))


def people_survival(fitted: Fitted, data: GrowthData, times: np.ndarray, prob: float) -> pd.DataFrame:
    """See `Fit.survival`. Each is a ratio of two likelihoods, with the event censored then and at the start."""
    cells, tables = data.n_people * (len(times) + 1), []
    for people in np.array_split(np.arange(data.n_people), 1 + min(cells // _MOST_COPIES, data.n_people - 1)):
        pairs, count = fitted.paired_with(data.take(people)), fitted.share_of(_FOR_PEOPLE)
        shares = np.concatenate([_own_survival(own.mixture, own.draws.thin(count), x, times) for own, x in pairs])
        index = pd.MultiIndex.from_product([[data.ids[i] for i in people], times], names=["id", "time"])
        tables.append(pd.DataFrame(describe(shares.reshape(len(shares), -1), prob), index).reset_index())
    return pd.concat(tables, ignore_index=True)


def _own_survival(mixture: Mixture, draws: MixtureParameters, data: GrowthData, times: np.ndarray) -> np.ndarray:
    """(draw, person, time) probabilities."""
    event = require_event(data)
    after = event.happened[:, None, None] & (data.times >= (event.start + event.times)[:, None, None])
    visits, values = (np.where(after, np.nan, x) for x in (data.times, data.values))
    unknown = tuple(replace(x, values=x.values * np.nan) for x in data.distal)
    data = replace(data, times=visits, values=values, distal=unknown)
    known = np.fmax(np.fmax.reduce(data.times, axis=(1, 2)) - event.start, event.entry)
    ends = np.column_stack([known, np.maximum(times - data.time_origin - event.start, known[:, None])])
    copies, until = data.take(np.arange(data.n_people).repeat(ends.shape[1])), ends.ravel()
    censored = require_event(copies)._replace(times=np.where(until > 0, until, np.nan), happened=until < 0)
    logs = at_each_draw(mixture, draws, replace(copies, event=censored), joint=True).reshape(-1, *ends.shape)
    logs = np.minimum.accumulate(logs[..., [0, *1 + np.argsort(times)]], axis=-1)
    shares = np.exp(logs[..., 1:] - logs[..., :1])[..., np.argsort(np.argsort(times))]
    return np.where(ends[:, 1:] > ends[:, :1], shares, 1.0)


def kaplan_meier(event: Event, weights: np.ndarray) -> pd.DataFrame:
    """Its estimate with delayed entry, and Greenwood's SE, from when enough people are at risk until too few are."""

    def at_risk(times: np.ndarray, counted: np.ndarray) -> np.ndarray:
        ends = ((np.sort(x), np.append(0, counted[np.argsort(x)].cumsum())) for x in (event.entry, event.times))
        entered, left = (totals[np.searchsorted(ordered, times)] for ordered, totals in ends)
        return entered - left

    every = np.unique(np.append(event.times, np.nextafter(event.entry, np.inf)))
    enough = every[(counts := at_risk(every, np.ones(len(weights)))) >= min(_FEWEST_AT_RISK, counts.max())]
    happened = event.happened & (enough[0] <= event.times) & (event.times <= enough[-1])
    times, positions = np.unique(np.append(event.times[happened], enough[[0, -1]]), return_inverse=True)
    hazard = np.bincount(positions[:-2], weights[happened], len(times)) / at_risk(times, weights)
    effective = at_risk(times, weights) ** 2 / at_risk(times, weights**2)
    estimate, left = np.cumprod(1 - hazard).clip(0), (1 - hazard).clip(1e-12)
    return pd.DataFrame(
        {"time": times, "estimate": estimate, "sd": estimate * np.sqrt(np.cumsum(hazard / left / effective))}
    )


def expected_survival(fitted: Fitted, first: float, last: float, prob: float) -> pd.DataFrame:
    """What the model expects of `kaplan_meier` between two of its times: from the mean hazard of those at risk."""
    data = fitted.mixture.data.held_still()
    data = data.take(np.unique(np.linspace(0, data.n_people - 1, _MOST_PEOPLE).astype(int)))
    event, grid = require_event(data), np.linspace(first, last, _STEPS + 1)
    logs = _log_survival(
        fitted.mixture,
        fitted.draws.thin(_FOR_CHECK),
        fitted.lead.spec.design(data),
        grid,
        np.minimum(event.entry, first),
    )
    at_risk = ((event.entry[:, None] < grid[1:]) & (grid[:-1] <= event.times[:, None])) * data.weights[:, None] + 1e-12
    staying = (np.exp(np.diff(logs)) * at_risk).sum(axis=1) / at_risk.sum(axis=0)
    return pd.DataFrame(
        {"time": grid} | describe(np.pad(staying, ((0, 0), (1, 0)), constant_values=1).cumprod(axis=1), prob)
    )
