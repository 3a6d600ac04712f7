"""One fit from those of several imputations: their draws together, and for ML, Rubin's standard errors."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.inference.result import Correction, Estimate, Membership, Weights
from bayes_pblsgm.model.frames import triangulate
from bayes_pblsgm.model.spec import Parameters, Spec, evenly_spaced
from bayes_pblsgm.results import rubin
from bayes_pblsgm.results.fitted import Fitted
from bayes_pblsgm.results.record import Record

_MOST_DRAWS, _FEWEST = 12_000, 100  # In all, and of a chain. Each imputation's own fit keeps all of its draws.


def pooled(copies: Sequence[Fitted], data: GrowthData) -> Fitted:
    """The pooled fit of these `copies`, whose `data` hold all of them."""
    first = copies[0]
    model = first.model.with_data(data)
    by_class = zip(model.mixture.classes, zip(*(own.records for own in copies), strict=True), strict=True)
    records = [_record(spec, own) for spec, own in by_class]
    return replace(Fitted.of_records(model, records, _membership(copies)), copies=list(copies))


def _stacked(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """(chain, draw, ...) arrays as further chains, each with as many draws, so that the copies count equally."""
    most = max(_MOST_DRAWS // (len(arrays) * len(arrays[0])), _FEWEST)
    length = min(most, *(own.shape[1] for own in arrays))
    return np.concatenate([own[:, evenly_spaced(own.shape[1], length)] for own in arrays])


def _draws(draws: Sequence[Parameters]) -> Parameters:
    return Parameters(*map(_stacked, zip(*draws, strict=True)))


def _averages(tables: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    return {name: np.mean([own[name] for own in tables], axis=0) for name in tables[0]}


def _errors(points: Sequence[Mapping[str, Any]], errors: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    return {x: rubin.pool([own[x] for own in points], [own[x] for own in errors]).sd for x in errors[0]}


def _point(spec: Spec, points: Sequence[Parameters]) -> Parameters:
    """The average of the location parameters, and of the covariance matrices."""
    roots, chol = np.array([own.joint_chol for own in points]), np.zeros((spec.side, spec.side))
    for block in spec.blocks:
        chol[block, block] = triangulate(np.hstack(list(roots[:, block, block]))) / np.sqrt(len(points))
    return spec.parameters(np.mean([own.location for own in points], axis=0), chol)


def _estimate(spec: Spec, records: Sequence[Record]) -> Estimate | None:
    if not (own := [record.estimate for record in records if record.estimate]):
        return None
    errors = [x.standard_errors for x in own if x.standard_errors]
    return own[0]._replace(
        point=_point(spec, [x.point for x in own]),
        minus2ll=float(np.mean([x.minus2ll for x in own])),
        converged=all(x.converged for x in own),
        curved=all(x.curved for x in own),
        standard_errors=_errors([record.point or {} for record in records], errors) if errors else None,
    )


def _record(spec: Spec, records: Sequence[Record]) -> Record:
    first, changes = records[0], dict[str, Any]()
    if corrections := [own.correction for own in records if own.correction]:
        before, effects, overall = zip(*corrections, strict=True)
        changes["correction"] = Correction(_draws(before), _averages(effects), float(np.mean(overall)))
    if first.additions:
        log_priors = [own.additions.log_prior for own in records if own.additions]
        changes["additions"] = first.additions._replace(log_prior=_stacked(log_priors))
    if first.added:
        import xarray as xr

        stack = partial(_stacked_variable, records)
        changes["added"] = xr.Dataset(
            {name: (x.dims, stack(name)) for name, x in first.added.items()}, first.added.coords
        )
    weights = [own.weights for own in records if own.weights]
    statistics = {name: _stacked([own.statistics[name] for own in records]) for name in first.statistics}
    return replace(
        first,
        spec=spec,
        draws=_draws([own.draws for own in records]),
        estimate=_estimate(spec, records),
        seconds=sum(own.seconds for own in records),
        statistics=statistics,
        stopped_early=any(own.stopped_early for own in records),
        quadrature=max((x.quadrature for x in records if x.quadrature), key=lambda x: x.error, default=None),
        weights=reduce(Weights.joined, weights) if weights else None,
        densities=None,
        copies=list(records),
        **changes,
    )


def _stacked_variable(records: Sequence[Record], name: object) -> np.ndarray:
    return _stacked([own.added[name].values for own in records if own.added])


def _membership(copies: Sequence[Fitted]) -> Membership:
    own = [copy.membership for copy in copies]
    points, before = (
        [x.point for x in own if x.point is not None],
        [x.uncorrected for x in own if x.uncorrected is not None],
    )
    shares = [copy.mixture.share_rows(point) for copy, point in zip(copies, points, strict=False)]
    return own[0]._replace(
        odds=_stacked([x.odds for x in own]),
        point=np.mean(points, axis=0) if points else None,
        probabilities=np.mean([x.probabilities for x in own], axis=0),
        errors={row: float(value) for row, value in _errors(shares, [x.errors for x in own]).items()},
        uncorrected=_stacked(before) if before else None,
        design_effects=_averages([x.design_effects for x in own]),
    )
