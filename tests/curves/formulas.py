"""Piecewise curves as the manual defines them, written without the package."""

import re

import numpy as np


def hinge(x, width):
    if width is None:
        return np.maximum(x, 0)
    return np.where(x > width, x, np.where(x < -width, 0, (x + width) ** 2 / (4 * width)))


def pieces(name):
    """The function of time and the original frame's parameters."""
    shape, kinds = name.split(":")
    kinds, joins = kinds.split(","), re.findall("[-~]", shape)
    kinds *= len(joins) // len(kinds)

    def formula(t, total, *parameters):
        rest = list(parameters)
        widths = [rest.pop() if join == "~" else None for join in joins[::-1]][::-1]
        knots = [rest.pop() if kind.isalpha() else float(kind) for kind in kinds[::-1]][::-1]
        past = [t, *(hinge(t - knot, width) for knot, width in zip(knots, widths, strict=True)), 0]
        for i, piece in enumerate(re.split("[-~]", shape)):
            for power in range(1, 1 + ["flat", "linear", "quadratic"].index(piece)):
                total = total + rest.pop(0) * (past[i] - past[i + 1]) ** power
        return total

    return formula
