"""Residuals of the observed values from each person's own curve."""

import numpy as np
import pandas as pd

from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.kernel.serial.forecast import surprises
from bayes_pblsgm.model.simulation import in_user_units
from bayes_pblsgm.model.spec import Parameters, Spec
from bayes_pblsgm.results.individuals import draw_people, own_curves, residual_sds


def residual_table(
    spec: Spec, draws: Parameters, seed: int, data: GrowthData | None = None, *, standardised: bool = False
) -> pd.DataFrame:
    """A row for each observed value. See `Fit.residuals`, whose further columns only some models have."""
    tables = []
    for batch in draw_people(spec, draws, data or spec.data, seed):
        people, curves = batch.data, own_curves(spec, batch)
        person, _, outcome = cells = np.nonzero(people.observed)
        fitted = in_user_units(spec, curves.mean(axis=0))
        values = np.where(
            people.inexact | bool(spec.links), in_user_units(spec, batch.values.mean(axis=0)), people.values
        )
        columns = {
            "id": np.array(people.ids)[person],
            "outcome": np.array(people.outcomes)[outcome],
            "time": people.times[cells] + people.time_origin,
            "observed": people.values[cells],
            **({"latent": values[cells]} if spec.links else {}),
            "fitted": fitted[cells],
            "residual": (values - fitted)[cells],
        }
        if standardised or spec.serial.width:
            scaled = (batch.values - curves) / residual_sds(spec, draws, people.times)
            columns["standardised"] = surprises(spec.serial, draws.serial, people.times, scaled).mean(axis=0)[cells]
        if spec.data.censored.any():
            columns["censored"] = people.censored[cells] != 0
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)
