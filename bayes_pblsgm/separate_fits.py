"""Fit each known group and each imputation in turn, and pool the imputations."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.inference.result import Result
from bayes_pblsgm.inference.settings import Starts
from bayes_pblsgm.model.model import Model
from bayes_pblsgm.results.fitted import Fitted
from bayes_pblsgm.results.pooling import pooled
from bayes_pblsgm.threads import searching

if TYPE_CHECKING:
    from bayes_pblsgm.model.graph.user_model import Potentials

type Finish = Callable[[list[Result]], list[Fitted]]
type Method = Callable[[list[Model], list[Starts], "Potentials | None", Finish], list[Fitted]]


@contextmanager
def naming_the_part(by: str | None, label: str, imputation: str | None = None, copy: str = "") -> Iterator[None]:
    """Begin an `InputError` with the group's `label` and the imputed `copy` in which it arose, if there are any."""
    places = [f"the group {by} = {label}"] if label else []
    places += [f"the imputation {imputation} = {copy}"] if copy else []
    try:
        yield
    except InputError as error:
        if not places:
            raise
        raise InputError(f"In {' and '.join(places)}: {error}") from error


def fit_each(
    models: Mapping[str, Model],
    by: str | None,
    method: Method,
    first: Starts,
    potentials: "Potentials | None",
    fitted: Callable[[float, list[Model], list[Result]], list[Fitted]],
) -> dict[str, Fitted]:
    """The fits of known groups' `models`. `fitted` makes them from the time of their start and the `method`'s results.

    Groups are independent, and so are fitted one by one, unless `potentials` may tie them together. Each has a seed of
    its own, from the `first`, or their draws would move together, and understate their differences. So has each
    imputation, whose fit starts from the modes of the first.
    """
    seeds, groups = {label: seed for seed, label in enumerate(models, first.seed)}, dict[str, Fitted]()
    for labels in [list(models)] if potentials else [[label] for label in models]:
        starts, by_copy = [first._replace(seed=seeds[x]) for x in labels], list[list[Fitted]]()
        data = models[labels[0]].mixture.data
        for copy in list(data.copies) or [""]:
            own = [models[x].with_data(models[x].mixture.data.copies[copy]) if copy else models[x] for x in labels]
            with naming_the_part(by, labels[0] if len(labels) == 1 else "", data.imputation, copy), searching():
                by_copy.append(method(own, starts, potentials, partial(fitted, time.perf_counter(), own)))
            starts = [Starts(x.seed + len(models), near=y.modes) for x, y in zip(starts, by_copy[0], strict=True)]
        for label, *copies in zip(labels, *by_copy, strict=True):
            groups[label] = pooled(copies, models[label].mixture.data) if data.copies else copies[0]
    return groups
