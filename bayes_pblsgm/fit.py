"""A finished fit, by any method."""

import os

from bayes_pblsgm.results.answers import Answers
from bayes_pblsgm.writing import atomic


class Fit(Answers):
    """What `GrowthModel.sample`, `find_map`, `fit_ml`, `from_draws` and `load` return. Print it for the findings.

    Attributes
    ----------
    method : "nuts", "map" or "ml"; or "draws", from another sampler
    curves : dict of each outcome's curve
    minus2ll, aic, bic
        Of MAP and ML, by the article's own formula. None for NUTS. With weights or clusters, aic is corrected for
        the design, and bic is None.
    """

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the fit, with its data, as netCDF. `load` opens it, and so does xarray."""
        from bayes_pblsgm.results.saving import write

        write(self._record, self.idata, path, overwrite)

    def report(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one self-contained HTML page with the findings, diagnostics, figures and methods."""
        from bayes_pblsgm.html_report import render_report

        with atomic(path, overwrite=overwrite) as temporary:
            temporary.write_text(render_report(self), encoding="utf-8")


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that `Fit.save` wrote, in this release or an earlier one."""
    from bayes_pblsgm.results.saving import read

    return Fit(*read(path))
