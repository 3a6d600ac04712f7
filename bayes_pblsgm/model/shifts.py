"""The directions in which a covariate or a cluster shifts one outcome's growth factors."""

from collections.abc import Collection, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from bayes_pblsgm.curves.base import Curve
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.model.factors import Factor


class Shift(NamedTuple):
    """A shift of one `factor`, under the `label` that it has in the frame of its prior.

    Attributes
    ----------
    direction : (mean of its outcome,)
        What one standard `unit` of it adds.
    breadth
        How large it can plausibly be, in that unit.
    """

    factor: Factor
    label: str
    direction: np.ndarray
    unit: float
    breadth: float


def shifts_of(
    curve: Curve, own: Sequence[Factor], origin: float, shifted: Collection[Factor], cause: str, named: Collection[str]
) -> list[Shift]:
    """Those of the `shifted` among the means of one `curve`, whose time `origin` is in standard units.

    Where all linear factors are shifted, they are defined at the average time, so that the fit does not depend on the
    time origin. Otherwise, or if the user's priors have `named` their labels, they are the original frame's.
    """
    (coefficients, shapes), (centre_names, centre_frame) = curve.split(own), curve.effect_frame()
    at_centre = {x: f"{x.outcome}.{name}" for x, name in zip(coefficients, centre_names, strict=True)}
    only_at_origin = {x.label for x in coefficients} - set(at_centre.values())
    of_growth = [factor for factor in coefficients if not factor.is_time_effect]
    centred = set(of_growth) <= set(shifted) and not only_at_origin & set(named)

    frame = np.eye(len(own))
    if centred:
        frame[: len(coefficients), : len(coefficients)] = centre_frame
    else:
        tied = [factor.parameter.tied_to_shapes for factor in own]
        for factor in set(compress(own, tied)) & set(shifted):
            others = " and ".join(other.name for other in of_growth if other is not factor)
            raise InputError(
                f"The effect of {cause} on {factor.label} needs its effects on that curve's {others} too, "
                f"all with their default priors, since their frame moves with the {shapes[0].name}."
            )
        # The other columns are the same at any shapes.
        frame = np.where(tied, frame, curve.frame(np.full(len(own), 1e-3), origin, anchored=False))
    return [
        Shift(x, at_centre.get(x, x.label), column, x.reparam_unit, 1.0)
        if centred
        else Shift(x, x.label, column, x.unit, float(np.abs(row).sum()))
        for x, row, column in zip(own, frame, np.linalg.inv(frame).T, strict=True)
        if x in shifted
    ]
