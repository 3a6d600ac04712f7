"""The parameters of a piecewise curve, in both frames, and the words for it."""

from typing import NamedTuple

from bayes_pblsgm.curves.parameters import INTERCEPT, Parameter, Turn, Variation, knot, width
from bayes_pblsgm.curves.spelling import PIECES, Outline
from bayes_pblsgm.data.messages import listed

_BILINEAR = {
    "fixed_knot": "with one unknown knot for everybody",
    "random_knot": "whose knot varies between people, linearised about the mean knot",
    "exact_knot": "whose knot varies between people, without linearisation",
}
_KNOTS = {
    Variation.COMMON: "one unknown knot for everybody",
    Variation.LINEARISED: "a knot that varies between people, linearised about its mean",
    Variation.EXACT: "a knot that varies between people, without linearisation",
}


class Column(NamedTuple):
    """A coefficient of the reparameterised frame. One unit of it gives each piece these `slopes`.

    If `squared`, its loading is the square of that: of the time spent in one piece.
    """

    parameter: Parameter
    piece: int
    slopes: tuple[int, ...]
    squared: bool = False


def _number(outline: Outline, j: int) -> str:
    return str(j + 1) if len(outline.knots) > 1 else ""


def columns_of(outline: Outline) -> tuple[Column, ...]:
    """The coefficients but the level. Where the pieces allow it, a knot moves only one loading, as the grid needs."""
    pieces, columns = range(len(outline.degrees)), []
    flat = [i for i in pieces if not outline.degrees[i]]
    for i in (i for i in pieces if outline.degrees[i]):
        own, alone = f"slope{i + 1}", tuple(int(j == i) for j in pieces)
        if not flat:  # The article's frame.
            name = f"half_difference{_number(outline, i - 1)}" if i else "mean_slope"
            slopes = tuple(1 if j >= i else -1 for j in pieces)
        elif i + 1 == flat[0]:
            name, slopes = own, tuple(int(j <= i) for j in pieces)
        elif i < flat[0]:
            name, slopes = f"change{i + 1}", tuple(-int(j <= i) for j in pieces)
        elif i > flat[-1]:
            name, slopes = own if i == flat[-1] + 1 else f"change{i}", tuple(int(j >= i) for j in pieces)
        else:
            name, slopes = own, alone
        columns.append(Column(Parameter(own, name, (-1, -1)), i, slopes))
        if outline.degrees[i] == 2:
            columns.append(Column(Parameter(f"quadratic{i + 1}", f"quadratic{i + 1}", (-2, -2)), i, alone, True))
    return tuple(columns)


def turns_of(outline: Outline) -> tuple[Turn, ...]:
    return tuple(
        Turn(
            name=f"knot{_number(outline, j)}",
            known=place if isinstance(place, float) else None,
            width=f"width{_number(outline, j)}" if outline.gradual[j] else None,
            curvatures=tuple(f"quadratic{i + 1}" if outline.degrees[i] == 2 else None for i in (j, j + 1)),
        )
        for j, place in enumerate(outline.knots)
    )


def parameters_of(outline: Outline) -> tuple[Parameter, ...]:
    """The intercept, each piece's slope and quadratic term, the estimated knots, and the widths."""
    turns = turns_of(outline)
    knots = (knot(turn.name, x) for turn, x in zip(turns, outline.knots, strict=True) if isinstance(x, Variation))
    widths = (width(turn.width) for turn in turns if turn.width)
    return (INTERCEPT, *(column.parameter for column in columns_of(outline)), *knots, *widths)


def describe(outline: Outline) -> str:
    """The curve in words, to follow "R followed" in a methods paragraph."""
    if outline.name in _BILINEAR:
        return f"a bilinear spline {_BILINEAR[outline.name]}"
    turns = [
        f"{'gradually, as a bent cable,' if gradual else 'sharply'} at "
        + (_KNOTS[x] if isinstance(x, Variation) else f"a known knot, {x:.12g} from the time origin")
        for x, gradual in zip(outline.knots, outline.gradual, strict=True)
    ]
    how = f"{turns[0]}, each time" if len(turns) > 1 == len(set(turns)) else "; then ".join(turns)
    return f"a continuous curve of {listed([f'a {PIECES[x]}' for x in outline.degrees])} piece, which turns {how}"


def describe_frame(outline: Outline) -> str:
    """The reparameterised parameters, on which the priors are stated, in words."""
    if outline.name in _BILINEAR:
        return "the level at the knot, the mean of the two slopes, half their difference, and the knot"
    several = len(outline.knots) > 1
    coefficients = ["the level at the first knot" if several else "the level at the knot"]
    if all(outline.degrees):
        coefficients += [
            "the mean of the first and last slopes",
            f"half {'each' if several else 'the'} change of slope",
        ]
    else:
        names = [column.parameter.reparam_name for column in columns_of(outline) if not column.squared]
        coefficients += [f"the change of slope at knot{x[-1]}" if x.startswith("change") else x for x in names]
    return listed([*coefficients, *(x.name for x in parameters_of(outline)[1:] if x.time_powers != (-1, -1))])
