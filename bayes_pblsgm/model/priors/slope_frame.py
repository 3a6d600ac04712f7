"""The frame in which Ψ has its default priors: the reparameterised one, but with each piece's own slope.

Slopes with unequal SDs make their mean and their half difference highly correlated. LKJ would pull against that,
which inflates the smaller SD and moves the mean knot.
"""

import numpy as np

from bayes_pblsgm.model.factors import Factor, indices
from bayes_pblsgm.model.spec import Spec

_SLOPE = (-1, -1)  # Its powers of the unit of time.


def to_slopes(spec: Spec) -> tuple[np.ndarray, list[Factor]]:
    """The (row, row) map from the rows of the Cholesky factor, and the factors whose rows it changes.

    An outcome stays as it is if one of its slopes depends on the time origin, as a first quadratic piece's does.
    """
    matrix, changed = np.eye(spec.side), []
    for k, curve in enumerate(spec.curves):
        varying = [factor for factor in spec.means_of(k) if factor.varies]
        slopes = [factor for factor in varying if factor.parameter.time_powers == _SLOPE]
        if len(slopes) < 2 or not curve.turns:
            continue
        first = spec.span(k).start
        frame = curve.frame(np.ones(len(curve.parameters)), 1.0, anchored=False)[indices(slopes) - first]
        block, rows = frame[:, indices(slopes) - first], [factor.row for factor in slopes]
        if np.count_nonzero(frame[:, indices(varying) - first]) == np.count_nonzero(block) > len(slopes):
            matrix[np.ix_(rows, rows)] = block
            changed += slopes
    return matrix, changed
