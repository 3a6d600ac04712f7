"""Draw a plot of one model for each group or class of a fit, one above another."""

from collections.abc import Callable
from difflib import get_close_matches
from functools import wraps
from inspect import signature
from typing import Any, cast

from matplotlib.figure import Figure

from bayes_pblsgm.data.arguments import as_list
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.model.priors.part_priors import without_label
from bayes_pblsgm.plots.canvas import Stack
from bayes_pblsgm.results.fit import Fit, Leaf, require_fit


def for_each_part[F: Callable[..., Figure]](plot: F) -> F:
    """Make `plot` draw each group or class, with its own rows of `parameters`. One with nothing to draw is skipped."""

    @wraps(plot)
    def stacked(fit: Fit, *arguments: Any, **options: Any) -> Figure:
        leaves = require_fit(fit)._leaves
        if not leaves[0].label:
            return plot(fit, *arguments, **options)
        given, stack, errors = signature(plot).bind(fit, *arguments, **options).arguments, Stack(len(leaves)), []
        rows = as_list(given.get("parameters"))
        for row in (row for row in rows if not any(_own_rows(leaf, [row]) for leaf in leaves)):
            close = get_close_matches(str(row), list(fit.summary().index), n=1, cutoff=0)[0]
            raise InputError(f"{row!r} is not a row of fit.summary(). Did you mean {close!r}?")
        for leaf in leaves:
            try:
                with stack.section(leaf.title):
                    plot(**given | {"fit": leaf.fit} | ({"parameters": _own_rows(leaf, rows)} if rows else {}))
            except InputError as error:
                errors.append(error)
        if len(errors) == len(leaves):
            raise errors[0]
        return stack.finished()

    return cast(F, stacked)


def _own_rows(leaf: Leaf, rows: list[str]) -> list[str]:
    """The `rows` that apply to one group or class, with its label removed. An unlabelled row applies to all."""
    known = leaf.fit._record.rows
    return [own for row in rows if (own := without_label(str(row), leaf.label) or row) in known]
