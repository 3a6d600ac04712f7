"""Maximum likelihood with a positive semi-definite Ψ."""

import numpy as np
import pandas as pd

from bayes_pblsgm.inference.log_likelihood import LogLikelihood
from bayes_pblsgm.inference.mcmc.quadrature import check_mode
from bayes_pblsgm.inference.objective import Mode
from bayes_pblsgm.inference.optimise import KNOT_STEP, covariance_root, free_root, maximise, negative_hessian, optimise
from bayes_pblsgm.inference.result import PLAUSIBLE, Result
from bayes_pblsgm.inference.search.nonsmooth import search_nonsmooth
from bayes_pblsgm.inference.search.optimum import Optimum, find_optimum
from bayes_pblsgm.inference.search.recoding import coordinate_map, needs_recoding, recoded, standard_coding
from bayes_pblsgm.inference.settings import Starts
from bayes_pblsgm.inference.wald import INFORMATIVE, wald_result
from bayes_pblsgm.kernel.integrals.exact import STANDARD
from bayes_pblsgm.model.factors import Factor
from bayes_pblsgm.model.frames import from_original, to_original, triangulate
from bayes_pblsgm.model.mixture import Mixture
from bayes_pblsgm.model.model import Model
from bayes_pblsgm.model.priors.defaults import Priors
from bayes_pblsgm.model.spec import Parameters, Spec

_WORTH_MOVING = 0.01  # In log likelihood. Smaller gains are within the grid's error.


def fit_ml(model: Model, starts: Starts) -> Result:
    """Maximise the article's own likelihood. Standard errors come from the one with the smoothed knot loading."""
    objective = LogLikelihood.of(model)
    searched = objective.changed(standard_coding, STANDARD) if needs_recoding(model.mixture, starts) else objective
    best, optimum, precision = _sharpen(find_optimum(searched, model, starts))
    if searched is not objective:
        best, (optimum, precision) = coordinate_map(searched, objective) @ best, recoded(optimum, precision, objective)
    quadrature = check_mode(objective, optimum.modes[0].x, covariance_root(precision, INFORMATIVE))
    return (
        wald_result(optimum, best, precision, starts.seed).noting(quadrature=quadrature)._replace(modes=optimum.found)
    )


def _sharpen(optimum: Optimum[LogLikelihood]) -> tuple[np.ndarray, Optimum[LogLikelihood], np.ndarray]:
    """The unsmoothed likelihood's maximum, the smoothed `optimum` with the nearest mode first, and its precision."""
    smooth, modes, _ = optimum
    best = centre = modes[0]
    final, precision = smooth, negative_hessian(smooth, centre.x)
    if not smooth.estimated:
        best = optimise(smooth, centre.x, covariance_root(precision, smooth.least_curvature), 1e-6)
    elif not smooth.integrates:
        final, starts = smooth.sharpened(0.0), [(centre, precision)]
        starts += [(x, negative_hessian(smooth, x.x)) for x in modes[1:3] if centre.value - x.value < PLAUSIBLE]
        best = max((search_nonsmooth(smooth, *start) for start in starts), key=lambda mode: mode.value)
        # A search can cross to another mode, so the standard errors are the nearest one's.
        centre, precision = min(starts, key=lambda start: np.linalg.norm((start[0].x - best.x)[smooth.knot_places]))
        modes = [centre, *(mode for mode in modes if mode is not centre)]
    elif smooth.mixture.on_grid and not smooth.mixture.censored:
        # The search stops once gains are small, which can be early on a ridge that leads to a singular Ψ.
        further = optimise(smooth, centre.x, covariance_root(precision, smooth.least_curvature), 1e-4, steps=40)
        if further.value - centre.value > _WORTH_MOVING:
            best = centre = maximise(smooth, further.x, _WORTH_MOVING)
            smooth.adapt(centre.x)
            modes, precision = [centre, *modes[1:]], negative_hessian(smooth, centre.x)
    best = _within_bounds(final, best, precision)
    if (smooth.room(centre.x) < max(KNOT_STEP, smooth.width_step)).any():
        unbounded = smooth.unbounded()
        unbounded.adapt(centre.x)
        precision = negative_hessian(unbounded, centre.x)  # The bounds' penalty would inflate the precision.
    return best.x, optimum._replace(modes=modes), precision


def _within_bounds(objective: LogLikelihood, mode: Mode, precision: np.ndarray) -> Mode:
    """Clip any knot or width that the soft penalty let past its bound, and re-optimise the other parameters."""
    if np.array_equal(x := objective.clipped(mode.x), mode.x):
        return mode
    held = np.union1d(objective.knot_movers, np.flatnonzero(x != mode.x))
    return optimise(objective, x, free_root(objective, precision, held), 1e-5)


def profile_knot(spec: Spec, priors: Priors, point: Parameters, knot: Factor, knots: np.ndarray) -> pd.DataFrame:
    """−2 log L at each of `knots` (on the scale ``time - time_origin``), maximised over everything else."""
    if spec.reference.any():  # The profile is that of the summary's row, which is for the reference levels.
        values = to_original(spec, point)
        mean, psi, theta, effect = (values[name] for name in ("factor_mean", "factor_cov", "residual_cov", "effect"))
        spec = spec.uncentred()
        point = from_original(spec, mean, psi, theta, effect)._replace(
            serial=point.serial, distal=point.distal, link=point.link, cluster=point.cluster
        )
    region, grid = priors.standard.region.without(spec.bounded.index(knot)), knot.standardised(knots)
    smooth, sharp = (LogLikelihood(Mixture((own,)), [region]) for own in (spec.smoothed(), spec.unsmoothed()))
    held = smooth.knot_places[spec.knots.index(knot)]
    estimate = smooth.pack(0, np.linalg.lstsq(smooth.bases[0], point.location)[0], triangulate(point.joint_chol))
    deviances = np.empty((len(grid), 2))
    order = np.argsort(grid)
    for side in (order[grid[order] >= estimate[held]], order[grid[order] < estimate[held]][::-1]):
        x = estimate
        for i in side:  # Outwards from the estimate, each from its neighbour.
            x = smooth.carry_over(smooth, x)
            x[held] = grid[i]
            x, value, _ = maximise(smooth, x, 0.01 if smooth.integrates else 1e-3, [held])
            sharp.adapt(x)
            root = free_root(smooth, negative_hessian(smooth, x, central=False), smooth.knot_movers)
            deviances[i] = -2 * (
                np.array([optimise(sharp, x, root, 1e-3).value, value]) + spec.log_jacobian @ spec.data.weights
            )
    return pd.DataFrame({"knot": knots, "minus2ll": deviances[:, 0], "minus2ll_smooth": deviances[:, 1]})
