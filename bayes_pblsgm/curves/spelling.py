"""The shape of a piecewise curve, and how users spell it: ``linear-linear~flat:6,exact``."""

import math
import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayes_pblsgm.curves.parameters import Variation
from bayes_pblsgm.errors import InputError

PIECES = ("flat", "linear", "quadratic")  # By degree.
MOST_PIECES = 4
_KINDS = {"fixed": Variation.COMMON, "random": Variation.LINEARISED, "exact": Variation.EXACT}
_WORDS = {variation: word for word, variation in _KINDS.items()}
_RELEASED = {f"linear-linear:{word}": f"{word}_knot" for word in _KINDS}

type Knot = Variation | float  # How an estimated knot varies, or a known one on the scale ``time - time_origin``.


class Outline(NamedTuple):
    """Each piece's degree, and for each turn between two pieces its knot and whether it is gradual."""

    degrees: tuple[int, ...]
    knots: tuple[Knot, ...]
    gradual: tuple[bool, ...]

    @property
    def name(self) -> str:
        """The shortest spelling. A single piece is the curve of that name, and never flat."""
        if not self.knots:
            return PIECES[max(self.degrees[0], 1)]
        joins = ("", *("~" if gradual else "-" for gradual in self.gradual))
        pieces = "".join(join + PIECES[degree] for join, degree in zip(joins, self.degrees, strict=True))
        knots = [_WORDS[x] if isinstance(x, Variation) else np.format_float_positional(x, trim="-") for x in self.knots]
        spelt = f"{pieces}:{','.join(knots[:1] if len(set(knots)) == 1 else knots)}"
        return _RELEASED.get(spelt, spelt)

    def without_turn(self, j: int) -> "Outline":
        """The outline without turn j. The two pieces that met there become one of the higher degree."""
        degrees = (*self.degrees[:j], max(self.degrees[j : j + 2]), *self.degrees[j + 2 :])
        return Outline(degrees, self.knots[:j] + self.knots[j + 1 :], self.gradual[:j] + self.gradual[j + 1 :])

    def with_further_turn(self, j: int) -> "Outline":
        """Turn j becomes two of its kind, with a straight piece between them."""
        degrees = (*self.degrees[: j + 1], 1, *self.degrees[j + 1 :])
        return Outline(degrees, self.knots[: j + 1] + self.knots[j:], self.gradual[: j + 1] + self.gradual[j:])


def looks_piecewise(text: str) -> bool:
    return bool(re.search("[-~:]", text)) and any(piece in text for piece in PIECES)


def read_outline(text: str) -> Outline:
    pieces, _, kinds = "".join(text.split()).partition(":")
    names, joins = re.split("[-~]", pieces), re.findall("[-~]", pieces)

    def refuse(reason: str) -> InputError:
        return InputError(f"Cannot use the curve {text!r}: {reason}")

    if unknown := [name for name in names if name not in PIECES]:
        raise refuse(f"{unknown[0]!r} is no piece. Choose from {', '.join(PIECES)}, as in 'flat-linear:exact'.")
    if not 1 < len(names) <= MOST_PIECES:
        raise refuse(f"it needs 2 to {MOST_PIECES} pieces, joined by - for a sharp turn or ~ for a gradual one.")
    if not kinds:
        raise refuse(f"add a colon and its knots, as in '{pieces}:exact'. A knot is {', '.join(_KINDS)} or a number.")
    knots = [_read_knot(word) for word in kinds.split(",")]
    if None in knots:
        raise refuse(f"{kinds.split(',')[knots.index(None)]!r} is no knot. Give {', '.join(_KINDS)} or a number.")
    if len(knots) == 1 and isinstance(knots[0], Variation):
        knots *= len(joins)
    if len(knots) != len(joins):
        raise refuse(f"give a knot for each turn, of which it has {len(joins)}, or one of {', '.join(_KINDS)} for all.")
    degrees, gradual = tuple(map(PIECES.index, names)), tuple(join == "~" for join in joins)
    outline = Outline(degrees, tuple(knot for knot in knots if knot is not None), gradual)
    for reason in _faults(outline):
        raise refuse(reason)
    return outline


def _read_knot(word: str) -> Knot | None:
    try:
        return number + 0.0 if math.isfinite(number := float(word)) else None
    except ValueError:
        return _KINDS.get(word)


def _faults(outline: Outline) -> Iterator[str]:
    if (0, 0) in pairwise(outline.degrees):
        yield "curves are continuous, so two flat pieces in a row are one, and nothing marks their knot."
    if any(a >= b for a, b in pairwise(knot for knot in outline.knots if isinstance(knot, float))):
        yield "its known knots must rise from the first to the last."
