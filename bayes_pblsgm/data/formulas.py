"""Covariates that are written as in R's formulas, such as ``SEX*INCOME``. They are parsed, and never evaluated."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import combinations

from bayes_pblsgm.data.messages import Remarks, listed, listing, option
from bayes_pblsgm.data.names import find_column
from bayes_pblsgm.data.panel import GrowthData, Interaction
from bayes_pblsgm.data.validate.checks import find_collinear, is_constant
from bayes_pblsgm.errors import InputError

type Term = tuple[str, ...]  # The names of the covariates that it is a product of.

_OPERATORS, _MOST_PARTS = "*:+^", 4


def parse(text: str) -> list[Term]:
    """The terms of one entry. Without an operator it is a name, whatever else it holds."""
    if not set(text) & set(_OPERATORS):
        return [(text,)]
    from formulaic.parser import DefaultFormulaParser

    advice = "Write names joined by * or :, as in SEX*INCOME, with backticks around a name that has spaces or signs."
    parser = DefaultFormulaParser(include_intercept=False, feature_flags=DefaultFormulaParser.FeatureFlags.NONE)
    try:
        terms = list(parser.get_terms(text).root)
    except Exception as error:  # The parser lets Python's own errors through, beside its own.
        raise InputError(f"{text!r} is neither a column nor a formula. {advice}") from error
    for factor in (x for term in terms for x in term.factors if x.eval_method is not x.EvalMethod.LOOKUP):
        raise InputError(f"{text!r} has {factor.expr!r}, and nothing is computed. Make that a column first. {advice}")
    found = [tuple(factor.expr for factor in term.factors) for term in terms]
    if len({name for term in found for name in term}) < 2:
        raise InputError(f"{text!r} joins no two covariates. For a power, make a column of it first. {advice}")
    if max(map(len, found)) > _MOST_PARTS:
        raise InputError(f"{text!r} has a product of over {_MOST_PARTS} covariates, which is more than is supported.")
    return found


def possible_names(entries: Sequence[str]) -> list[str]:
    """The columns that the `entries` name if they are formulas, for use before the file's columns are known."""
    names = []
    for text in entries:
        terms: list[Term] = [(text,)]
        with suppress(InputError):
            terms = parse(text)
        names += [name for term in terms for name in term]
    return list(dict.fromkeys(names))


def resolve(entries: Sequence[str], columns: Sequence[str], remarks: Remarks) -> tuple[list[str], list[Interaction]]:
    """The covariates and their interactions. An entry that names one of the `columns` is no formula.

    Every product has its lower-order terms. Without them, a fit would depend on each number's zero, and on which
    level is the reference.
    """
    written = [term for text in entries for term in ([(text,)] if find_column(columns, text) else parse(text))]
    found, spelled = {x: find_column(columns, x) or x for term in written for x in term}, dict[str, str]()
    for name, column in found.items():
        spelled.setdefault(column, name)
    names, places = list(spelled.values()), {name: list(spelled).index(column) for name, column in found.items()}
    stated = {tuple(sorted({places[name] for name in term})) for term in written}
    every = {part for term in stated for size in range(1, len(term) + 1) for part in combinations(term, size)}
    products = {own: Interaction(tuple(names[i] for i in own)) for own in sorted(every, key=lambda x: (len(x), x))}
    if added := [product.name for own, product in products.items() if own not in stated]:
        remarks.notes.append(f"Added {listed(added)}, since an interaction needs its lower-order terms.")
    return names, [product for product in products.values() if len(product.parts) > 1]


def expanded(text: str, data: GrowthData) -> list[str]:
    """The names of the covariates and interactions of `data` that an entry stands for, or else the entry itself."""
    by_parts = {frozenset(x.parts if isinstance(x, Interaction) else [x.name]): x.name for x in data.predictors}
    if text in by_parts.values() or any(text == item.name for item in data.time_varying):
        return [text]
    return [by_parts.get(frozenset(term), ":".join(term)) for term in parse(text)]


def with_interactions(data: GrowthData, interactions: Sequence[Interaction]) -> GrowthData:
    """The data with these, checked. The numbers' centres are then held, since the products depend on them."""
    if not interactions:
        return data
    data = replace(data.held_still(), interactions=tuple(interactions))
    design = data.design
    if related := [i for i, column in enumerate(design.T) if is_constant(column)] or list(find_collinear(design)):
        raise InputError(
            f"{listing(data.terms[i] for i in related)} cannot have separate effects, as when nobody has some "
            f"combination of levels. Merge levels, or leave that interaction out of {option('covariates')}."
        )
    return data
