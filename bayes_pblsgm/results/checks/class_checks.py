"""Checks on latent classes: the search, class sizes, separation, label switching, and skew that mimics classes."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from bayes_pblsgm.data.messages import count, listed, listing, option
from bayes_pblsgm.inference.result import AMBIGUOUS, RELABELLED, Search
from bayes_pblsgm.model.mixture import RESIDUALS
from bayes_pblsgm.model.simulation import new_observations
from bayes_pblsgm.results.checks.findings import Finding
from bayes_pblsgm.results.fitted import Fitted
from bayes_pblsgm.results.people_tables import classification

_FEW, _SMALL_SHARE, _PLENTY = 25, 0.05, 100  # A tiny class has under 25 people, or under both 5% and 100 people.
_POOR_ENTROPY, _POOR_PROBABILITY = 0.6, 0.7
_OFTEN = 0.05  # The share of ambiguous draws that earns a warning.
_SKEWED, _CLEAR = 0.5, 3.0  # Thresholds for a skewness: absolute, and in its standard errors.
_BIMODAL = 4.0  # SDs between two classes. A class with a tenth of the people needs about 3.3 to make a second mode.
_TIMES, _DRAWS = 8, 2000


def check_classes(fitted: Fitted, *, mixed: bool) -> Iterator[Finding]:
    """All checks on latent classes. `mixed` is whether the chains, which start at the best few optima, converged."""
    assert fitted.membership.search
    yield from _check_search(fitted, fitted.membership.search, mixed)
    yield from _check_sizes(fitted)
    yield _check_separation(fitted)
    yield from _check_labels(fitted)
    yield from _check_skew(fitted)


def _fewer(fitted: Fitted) -> str:
    count = len(fitted.records) - 1
    return option("classes", count) if len(set(fitted.model.kinds)) == 1 else "one class fewer"


def _check_search(fitted: Fitted, search: Search, mixed: bool) -> Iterator[Finding]:
    tally = f"{search.found} of {search.starts} starts found the best optimum"
    if search.collapsed:
        tally += f", and {search.collapsed} that collapsed onto a few people were set aside"
    if search.found > 1:
        yield Finding("starts", "ok", f"{tally}.")
    else:
        more = option("starts", max(4 * search.starts, 100))
        yield Finding("starts", "warning", f"Only {tally}, so a better one may exist. Try {more}, or {_fewer(fitted)}.")
    if search.rivals:
        deficit, moved, shares = search.rivals[0]
        how = f"{moved:.0%} of people are in another class" if moved >= 0.01 else "the knots differ"
        fact = (
            f"A second solution fits nearly as well: its log density is only {deficit:.1f} lower. Its class shares "
            f"are {listed([f'{x:.0%}' for x in shares])}, and {how}."
        )
        if mixed:
            yield Finding("optima", "note", f"{fact} Chains started at both agree, so the intervals cover both.")
        else:
            advice = "" if fitted.lead.sampled else " NUTS shows whether the two are really separate."
            text = f"{fact} The intervals ignore that solution, so do not read much into these classes.{advice}"
            yield Finding("optima", "warning", f"{text} Try {_fewer(fitted)}.")
    if search.outliers:
        text = (
            f"A class of only {count(len(search.outliers), 'person')} ({listing(search.outliers, 5)}) would fit "
            "better, and was not allowed. Check their values. If those are right, fit with and without them."
        )
        yield Finding("collapse", "warning", text)
    if search.bic_gain is not None and search.bic_gain < 0:
        text = (
            f"One class fits as well: its BIC is about {-search.bic_gain:.0f} lower. These classes may only split up "
            "a single population. Leave out classes=, or choose their number with pblsgm compare --classes."
        )
        yield Finding("one class", "warning", text)


def _check_sizes(fitted: Fitted) -> Iterator[Finding]:
    n_people, sizes = fitted.mixture.data.n_people, fitted.membership.probabilities.sum(axis=1)
    for label, size in zip(fitted.mixture.labels, sizes, strict=True):
        if size < max(_FEW, min(_SMALL_SHARE * n_people, _PLENTY)):
            text = (
                f"Class {label} is tiny, with about {size:.0f} of {n_people:,} people. Its estimates are unreliable, "
                f"and it may only hold outliers. Look at them with fit.membership(), and try {_fewer(fitted)}."
            )
            yield Finding("tiny class", "warning", text)


def _check_separation(fitted: Fitted) -> Finding:
    own = np.nan_to_num(np.diag(classification(fitted)))
    fact = (
        f"the entropy is {fitted.entropy:.2f}, and the lowest average classification probability is {own.min():.2f}, "
        f"in class {own.argmin() + 1}"
    )
    if (fitted.entropy or 0) >= _POOR_ENTROPY and own.min() >= _POOR_PROBABILITY:
        return Finding("separation", "ok", f"The classes can be told apart: {fact}.")
    text = (
        f"The classes are poorly separated: {fact}. Their shares and means then depend on the assumption that each "
        f"class is normal. Do not assign people to classes, and compare with {_fewer(fitted)}."
    )
    return Finding("separation", "warning", text)


def _check_labels(fitted: Fitted) -> Iterator[Finding]:
    statistics = fitted.lead.statistics
    if AMBIGUOUS not in statistics:
        return
    ambiguous, relabelled = statistics[AMBIGUOUS].mean(), statistics[RELABELLED].mean()
    if ambiguous > _OFTEN:
        text = (
            f"The classes' labels are ambiguous: {ambiguous:.0%} of the draws divide people differently from the best "
            f"optimum, so each class's estimates blend several classes. Averages over classes, such as predictions, "
            f"still hold. Try {_fewer(fitted)}, or give each class's knot its own bounds."
        )
        yield Finding("labels", "warning", text)
    else:
        swapped = (
            f"{relabelled:.0%} of the draws had swapped them, and were relabelled"
            if relabelled
            else "no draw swapped them"
        )
        yield Finding("labels", "ok", f"The classes' labels are clear: {swapped}.")


def separations(fitted: Fitted) -> np.ndarray:
    """(pair,) Mahalanobis distances between classes' values at typical times, for the pairs of `combinations`."""
    data, rng, moments = fitted.mixture.data, np.random.default_rng(0), []
    times = np.nanquantile(data.times, (np.arange(_TIMES) + 0.5) / _TIMES, axis=(0, 1))[None]
    for spec, part in zip(fitted.mixture.classes, fitted.records, strict=True):
        draws = part.estimate.point.flatten() if part.estimate else part.draws.thin(20)
        design = np.zeros((_DRAWS // len(draws.chol), len(data.terms)))
        values = new_observations(spec, draws, design, times, rng).reshape(-1, times.size)
        moments.append((values.mean(axis=0), np.cov(values.T)))
    return np.sqrt([(a - b) @ np.linalg.solve((x + y) / 2, a - b) for (a, x), (b, y) in combinations(moments, 2)])


def skewness(fitted: Fitted, k: int) -> tuple[float, float]:
    """The skewness of outcome k's residuals from a linear spline in time, and its person-clustered standard error."""
    data = fitted.mixture.data
    seen = data.observed[:, :, k]
    times, values, person = data.times[:, :, k][seen], data.values[:, :, k][seen], np.nonzero(seen)[0]
    nodes = np.unique(np.quantile(times, np.linspace(0, 1, _TIMES)))
    hats = np.column_stack([np.interp(times, nodes, unit) for unit in np.eye(len(nodes))])
    scores = values - hats @ np.linalg.lstsq(hats, values)[0]
    scores /= scores.std()
    skew = (scores**3).mean()
    influence = np.bincount(person, scores**3 - 3 * scores - 1.5 * skew * (scores**2 - 1) - skew)
    return float(skew), float(np.linalg.norm(influence) / len(scores))


def _check_skew(fitted: Fitted) -> Iterator[Finding]:
    data, skews, linked = fitted.mixture.data, {}, fitted.lead.spec.links.splines
    for k, outcome in enumerate(data.outcomes):
        skew, error = skewness(fitted, k)
        if abs(skew) > max(_SKEWED, _CLEAR * error) and not (data.inexact[:, :, k].any() or k in linked):
            skews[data.label(outcome)] = skew
    if not skews or (apart := separations(fitted)).min() > _BIMODAL:
        return
    a, b = list(combinations(fitted.mixture.labels, 2))[apart.argmin()]
    cure = "its log or square root" if min(skews.values()) > 0 else "a transformation that removes the skew"
    shared = (
        "" if RESIDUALS in fitted.mixture.shared else f" Or see whether they survive {option('shared', [RESIDUALS])}."
    )
    found = listed([f"{skew:.1f} for {outcome}" for outcome, skew in skews.items()])
    text = (
        f"The classes may only reflect a skewed outcome: the skewness is {found}, and classes {a} and {b} overlap, "
        f"{apart.min():.1f} SDs apart. A mixture of normals fits a skewed population better than one normal does. "
        f"Declare any floor or ceiling, or fit {cure}, and compare the numbers of classes again.{shared}"
    )
    yield Finding("skew", "warning", text)
