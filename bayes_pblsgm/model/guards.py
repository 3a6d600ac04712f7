"""Keep PyMC's tools from giving wrong answers in silence with the factory's model."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.likelihood.bounds import OTHER_DATA


class GuardedModel(pm.Model):
    """An ordinary model that refuses two mistakes. The kernel checks its inputs too, but later and less plainly."""

    def seal(self) -> None:
        """Remember the data that the model has now."""
        self._built_with = {variable.name: variable.get_value() for variable in self.data_vars}

    def changed_data(self) -> list[str]:
        return [name for name, value in self._built_with.items() if not np.array_equal(self[name].get_value(), value)]

    def set_data(self, name: str, values: Any, coords: dict[str, Sequence] | None = None) -> None:
        if name in self._built_with:
            built = self._built_with[name]
            if np.shape(values) != built.shape or (name == "is_observed" and not np.array_equal(values, built)):
                raise InputError(f"{name!r} cannot change like this. {OTHER_DATA}")
            values = np.asarray(values, built.dtype)
        super().set_data(name, values, coords)

    @property
    def dim_lengths(self) -> Any:
        # Predictive sampling draws from the prior whatever its trace lacks, and `Fit.idata` is in another frame.
        # PyMC has no hook for checking a trace, but this is read while the trace's labels are compared with ours.
        caller = sys._getframe(1)
        if caller.f_code.co_name == "_build_constant_data":
            labels = caller.f_locals.get("trace_coords", ())
            if "reparam" in labels and "mean_name" not in labels:
                raise InputError(
                    "fit.idata is in your units, and lacks pymc_model's standardised variables, so PyMC would draw "
                    "them from their priors. Use fit.add_groups('posterior_predictive'), or pass what pm.sample gave."
                )
        return super().dim_lengths
