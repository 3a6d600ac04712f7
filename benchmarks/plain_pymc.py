"""The full model's posterior as a PyMC user would write it, with a batched `pm.MvNormal`. For complete data."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bayes_pblsgm as pb


def plain_model(model: pb.GrowthModel) -> pm.Model:
    """With the priors, the ramp and the standard units of `model`, which has two random knots."""
    spec, standard = model.priors.spec, model.priors.standard
    times, values = spec.scaling.times(model.data.times), spec.scaling.values(model.data.values)
    n_people, n_waves, _ = times.shape
    eta, knot_eta, residual_eta = model.priors.etas
    rows = [factor.row for factor in spec.factors]
    with pm.Model() as plain:
        mean = pm.Normal("mean", *standard.mean).reshape((2, 3))
        knot = pm.Uniform("knot", *standard.knot[2:])
        sd = pm.HalfNormal("sd", standard.sd[1, [*rows, 8, 9]])
        correlation = pm.LKJCorr("factor_corr", n=8, eta=eta)
        pm.Potential("knot_corr", (knot_eta - eta - 3) * pt.log1p(-((correlation[3] @ correlation[7]) ** 2)))
        residual = sd[8:, None] * pm.LKJCorr("residual_corr", n=2, eta=residual_eta)

        loadings, expected = pt.zeros((n_people, 2 * n_waves, 8)), []
        for k in range(2):
            past = times[:, :, k] - knot[k]
            x = pt.clip(past / spec.ramp[k], -1, 1)
            own = pt.stack([pt.ones_like(past), past, abs(past), -mean[k, 2] * (1 + x * (3 - x**2) / 2)], axis=-1)
            loadings = loadings[:, k * n_waves : (k + 1) * n_waves, 4 * k : 4 * k + 4].set(own)
            expected.append(mean[k, 0] + mean[k, 1] * past + mean[k, 2] * abs(past))
        root = loadings @ (standard.mixing[np.ix_(rows, rows)] @ (sd[:8, None] * correlation))
        covariance = root @ root.mT + pt.linalg.kron(residual @ residual.T, np.eye(n_waves))
        observed = values.transpose(0, 2, 1).reshape(n_people, -1)
        pm.MvNormal("y", pt.concatenate(expected, axis=1), cov=covariance, observed=observed)
    return plain


def plain_point(model: pb.GrowthModel, fit: pb.Fit) -> dict[str, np.ndarray]:
    """The values of `plain_model`'s variables at the mode of a quick `fit`."""
    assert fit._record.estimate
    spec, (coefficients, chol, *_) = model.priors.spec, fit._record.estimate.point
    root = (model.priors.frame @ chol)[[*(factor.row for factor in spec.factors), 8, 9]]
    sd = np.linalg.norm(root, axis=1)
    unit = np.linalg.cholesky(root @ root.T / np.outer(sd, sd))
    by_outcome = coefficients.reshape(2, 4)
    means = {"mean": by_outcome[:, :3].ravel(), "knot": by_outcome[:, 3]}
    return means | {"sd": sd, "factor_corr": unit[:8, :8], "residual_corr": unit[8:, 8:]}
