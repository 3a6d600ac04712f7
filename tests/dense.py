"""The model written the slow and obvious way, in the original frame, sharing no code with the package."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import block_diag
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

N_RANDOM = {"linear": 2, "quadratic": 3, "jenss_bayley": 3, "fixed_knot": 3, "random_knot": 4, "exact_knot": 4}


def loadings(curve, t, mean, width=0.0):
    ones = np.ones_like(t)
    if curve in ("linear", "quadratic"):
        return np.column_stack([ones, t, t**2])[:, : N_RANDOM[curve]]
    if curve == "jenss_bayley":
        return np.column_stack([ones, t, np.expm1(mean[3] * t)])
    x = np.clip((t - mean[3]) / width, -1, 1) if width else np.sign(t - mean[3])
    step = (1 + x * (3 - x**2) / 2) / 2
    columns = [ones, np.minimum(t, mean[3]), np.maximum(t - mean[3], 0), (mean[1] - mean[2]) * step]
    return np.column_stack(columns)[:, : N_RANDOM[curve]]


def person_means(data, person, mean, effect):
    flat = np.concatenate([mean[name] for name in data.outcomes]).astype(float)
    if effect is not None:
        flat = flat + effect @ data.design[person]
    return np.split(flat, np.cumsum([len(mean[name]) for name in data.outcomes])[:-1])


def residual_covariance(times, theta, residual_autocorr=(), residual_sd_at=()):
    """(outcome, visit, outcome, visit), for one person's (outcome, visit) times, none missing, and dicts by position.

    Each residual is written out as a sum of all earlier shocks.
    """
    n_outcomes, n_visits = times.shape
    weights, nuggets, scales = np.tile(np.eye(n_visits), (n_outcomes, 1, 1)), np.zeros(n_outcomes), np.ones(times.shape)
    for k, given in dict(residual_autocorr).items():
        share, gap = given.get(0, 1), max(given)
        phi = (given[gap] / share) ** (1 / gap)
        sizes = np.sqrt(share * (1 - np.append(0, phi ** (2 * np.diff(times[k])))))
        weights[k], nuggets[k] = np.tril(phi ** np.abs(times[k, :, None] - times[k])) * sizes, np.sqrt(1 - share)
    for k, given in dict(residual_sd_at).items():
        log_sd = CubicSpline(list(given), np.log(list(given.values())), bc_type="natural")
        scales[k] = np.exp(log_sd(times[k].clip(min(given), max(given)))) / np.sqrt(theta[k, k])
    carried = np.einsum("kjs,kl,lis->kjli", weights, theta, weights)
    passing = np.einsum("k,kl,l,ji->kjli", nuggets, theta, nuggets, np.eye(n_visits))
    return (carried + passing) * scales[:, :, None, None] * scales


def serial_noise(data, person, theta, serial):
    """(outcome, occasion, outcome, occasion). A missing value is left out of the complete visits' covariance."""
    times = data.times[person].T
    visits = np.flatnonzero(~np.isnan(times).all(axis=0))
    middles = (np.nanmin(times[:, visits], axis=0) + np.nanmax(times[:, visits], axis=0)) / 2
    visits, middles = visits[np.argsort(middles, kind="stable")], np.sort(middles)
    by_position = {name: {data.outcomes.index(x): own[x] for x in own} for name, own in serial.items()}
    complete = residual_covariance(
        np.where(np.isnan(times[:, visits]), middles, times[:, visits]), theta, **by_position
    )
    result, outcomes = np.zeros(times.shape * 2), range(len(times))
    result[np.ix_(outcomes, visits, outcomes, visits)] = complete
    return result


def system(data, person, curves, means, residual_cov, widths=None, serial=None):
    """One person's values, their expectation, the loadings and the residual covariance."""
    outcome, occasion = np.nonzero(~np.isnan(data.values[person].T))
    blocks = [
        loadings(curve, data.times[person, occasion[outcome == k], k], means[k], widths[k] if widths is not None else 0)
        for k, curve in enumerate(curves)
    ]
    expected = np.concatenate([block[:, :3] @ mean[:3] for block, mean in zip(blocks, means, strict=True)])
    noise = np.atleast_2d(residual_cov)[np.ix_(outcome, outcome)] * (occasion[:, None] == occasion)
    if serial:
        noise = serial_noise(data, person, np.atleast_2d(residual_cov), serial)[outcome, occasion][:, outcome, occasion]
    return data.values[person, occasion, outcome], expected, block_diag(*blocks), noise


def log_likelihood(data, curves, mean, factor_cov, residual_cov, effect=None, widths=None, **serial):
    result = []
    for person in range(data.n_people):
        means = person_means(data, person, mean, effect)
        y, expected, z, noise = system(data, person, curves, means, residual_cov, widths, serial)
        result.append(multivariate_normal.logpdf(y, expected, z @ factor_cov @ z.T + noise))
    return np.array(result)


def knot_grid(data, person, curves, mean, factor_cov, residual_cov, effect=None, points=241, **serial):
    """A plain grid of exact knots within six SDs, and the log of each cell's joint probability with the data."""
    means, starts = person_means(data, person, mean, effect), np.cumsum([0] + [N_RANDOM[curve] for curve in curves])
    exact = [k for k, curve in enumerate(curves) if curve == "exact_knot"]
    knots = [starts[k] + 3 for k in exact]
    axis = np.linspace(-6, 6, points)
    scores = np.stack(np.meshgrid(*[axis] * len(exact)), axis=-1).reshape(-1, len(exact))
    scores = scores[(scores**2).sum(axis=1) < 36]
    psi = np.asarray(factor_cov)
    shifts = scores @ np.linalg.solve(np.linalg.cholesky(psi[np.ix_(knots, knots)]), psi[knots])
    remaining = psi - psi[:, knots] @ np.linalg.solve(psi[np.ix_(knots, knots)], psi[knots])

    y, _, z, noise = system(data, person, curves, means, residual_cov, serial=serial)
    z = np.repeat(z[None], len(scores), axis=0)
    outcome, occasion = np.nonzero(~np.isnan(data.values[person].T))
    own_knots = np.column_stack([means[k][3] + shifts[:, starts[k] + 3] for k in exact])
    for k, knot in zip(exact, own_knots.T, strict=True):
        t = data.times[person, occasion[outcome == k], k]
        z[:, outcome == k, starts[k] + 1] = np.minimum(t, knot[:, None])
        z[:, outcome == k, starts[k] + 2] = np.maximum(t - knot[:, None], 0)
        z[:, :, starts[k] + 3] = 0
    linear = np.concatenate([np.append(m[:3], 0)[: N_RANDOM[curve]] for m, curve in zip(means, curves, strict=True)])
    residual = y - np.einsum("nij,nj->ni", z, linear + shifts)
    covariance = z @ remaining @ z.transpose(0, 2, 1) + noise
    distance = np.einsum("ni,ni->n", residual, np.linalg.solve(covariance, residual[..., None])[..., 0])
    given = -0.5 * (len(y) * np.log(2 * np.pi) + np.linalg.slogdet(covariance)[1] + distance)
    cell = len(exact) * np.log((axis[1] - axis[0]) / np.sqrt(2 * np.pi))
    return own_knots, given - 0.5 * (scores**2).sum(axis=1) + cell


def exact_log_likelihood(data, curves, *values, **options):
    return np.array([logsumexp(knot_grid(data, i, curves, *values, **options)[1]) for i in range(data.n_people)])


def values_at(fit, chain=0, draw=0):
    """One draw of a fit as the arguments of `log_likelihood`."""
    posterior = fit.idata.posterior.isel(chain=chain, draw=draw)
    means = posterior["factor_mean"].to_series()
    mean = {name: means[means.index.str.startswith(f"{name}.")].to_numpy() for name in fit.data.outcomes}
    effect = posterior["effect"].values if "effect" in posterior else None
    return mean, posterior["factor_cov"].values, posterior["residual_cov"].values, effect


def values_at_mode(fit):
    """A quick fit's estimates as the arguments of `log_likelihood`, and as its keywords."""
    estimates, point, serial = fit.summary()["estimate"], fit._record.point, {}
    mean = {name: estimates.filter(like=f"factor_mean[{name}.").to_numpy() for name in fit.data.outcomes}
    for row, value in estimates.filter(regex="^residual_(autocorr|sd_at)").items():
        name, outcome, time = row[:-1].replace("[", ", ").split(", ")
        serial.setdefault(name, {}).setdefault(outcome, {})[float(time)] = value
    return (mean, point["factor_cov"], point["residual_cov"], point.get("effect")), serial
