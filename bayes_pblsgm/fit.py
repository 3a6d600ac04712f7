"""A finished fit, by any method."""

import os

from bayes_pblsgm.results.answers import Answers
from bayes_pblsgm.results.class_answers import ClassAnswers
from bayes_pblsgm.results.class_record import ClassRecord
from bayes_pblsgm.results.group_answers import GroupAnswers
from bayes_pblsgm.results.record import Record
from bayes_pblsgm.writing import atomic


class Fit(Answers):
    """What `GrowthModel.sample`, `find_map`, `fit_ml`, `from_draws` and `load` return. Print it for the findings.

    Attributes
    ----------
    method : "nuts", "map" or "ml"; or "draws", from another sampler
    curves : dict of each outcome's curve, or its classes' curves as in "exact_knot / linear"
    by : the covariate whose groups each have their own parameters, or None
    entropy : how well latent classes are told apart, from 0 to 1, or None
    minus2ll, aic, bic
        Of MAP and ML, by the article's own formula. None for NUTS. With weights or clusters, aic is corrected for
        the design, and bic is None.
    """

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the fit, with its data, as netCDF. `load` opens it, and so does xarray."""
        from bayes_pblsgm.results.saved_parts import write

        write(self, path, overwrite)

    def report(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one self-contained HTML page with the findings, diagnostics, figures and methods."""
        from bayes_pblsgm.html_report import render_report

        with atomic(path, overwrite=overwrite) as temporary:
            temporary.write_text(render_report(self), encoding="utf-8")


class ClassFit(ClassAnswers, Fit):
    """A `Fit` with latent classes."""


class GroupFit(GroupAnswers, Fit):
    """A `Fit` with known groups."""


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that `Fit.save` wrote, in this release or an earlier one.

    Examples
    --------
    >>> fit.save("fit.nc")
    >>> pb.load("fit.nc").summary().equals(fit.summary())
    True
    """
    from bayes_pblsgm.results.saved_parts import read

    found, idata = read(path)
    if isinstance(found, Record):
        return Fit(found, idata)
    if isinstance(found, ClassRecord):
        return ClassFit(found, idata)
    parts = {label: Fit(x) if isinstance(x, Record) else ClassFit(x) for label, x in found.parts.items()}
    return GroupFit(found.data, found.by, parts, idata)
