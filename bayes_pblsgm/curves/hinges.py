"""The hinge function of a turn, sharp or gradual, and its expectation over a normal knot."""

import numpy as np

from bayes_pblsgm.curves.base import Values


def corner(x: Values, width: Values | None) -> Values:
    """``|x|``, or with a half `width` the parabola that joins its two sides: a bent cable.

    That is the average of ``|x|`` over the width. Written so, the grid can correct it as it corrects a kink.
    """
    if width is None:
        return np.abs(x)
    ahead, behind = x + width, x - width
    return (ahead * np.abs(ahead) - behind * np.abs(behind)) * (0.25 / width)


def average_hinge(x: np.ndarray, sd: np.ndarray, width: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The expectation of ``(x + corner(x)) / 2``, and of its slope, when x has normal noise of this `sd`."""
    from scipy.special import ndtr

    def integrals(x: np.ndarray) -> np.ndarray:
        """The chance of being past the knot, and its first two integrals."""
        past, density = ndtr(x / sd), sd * np.exp(-0.5 * (x / sd) ** 2) / np.sqrt(2 * np.pi)
        return np.array([past, x * past + density, ((x**2 + sd**2) * past + x * density) / 2])

    slope, hinge = (
        integrals(x)[:2] if width is None else (integrals(x + width) - integrals(x - width))[1:] / (2 * width)
    )
    return hinge, slope
