"""Whether autocorrelated residuals stand in for a part of the mean curve.

Near an autocorrelation of 1, an offset that everybody shares costs little likelihood. So a curve of the wrong shape can
leave the data altogether, and still fit far better than with independent residuals.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayes_pblsgm.results.checks.findings import Finding
from bayes_pblsgm.results.record import OFFSET, Record
from bayes_pblsgm.results.residual_table import residual_table

_LASTING = 0.8  # A high autocorrelation, at the usual gap between visits.
_CLEAR, _LARGE = 5.0, 0.3  # Thresholds for the mean residual: in standard errors, and over the RMS residual.
_MOST_PEOPLE, _DRAWS = 500, 8


def check_offset(record: Record, table: pd.DataFrame) -> Iterator[Finding]:
    spec, data = record.spec, record.spec.data
    if not spec.serial.gap or not (table["estimate"].filter(like="residual_autocorr[") > _LASTING).any():
        return
    draws = record.estimate.point.take(None).take([0] * _DRAWS) if record.estimate else record.draws.thin(_DRAWS)
    some = data.take(np.arange(0, data.n_people, -(-data.n_people // _MOST_PEOPLE)))
    for outcome, own in residual_table(spec, draws, 0, some).groupby("outcome", sort=False):
        offsets, size = own.groupby("id")["residual"].mean(), np.sqrt((own["residual"] ** 2).mean())
        measured = some.take(np.flatnonzero(some.observed[:, :, data.outcomes.index(outcome)].any(axis=1)))
        offset, error = np.divide(measured.total(offsets[list(measured.ids)].to_numpy()), measured.n_people)
        if abs(offset) > max(_CLEAR * error, _LARGE * size):
            text = (
                f"The curves of {data.label(str(outcome))} miss the data: they lie {abs(offset):.3g} too "
                f"{'low' if offset > 0 else 'high'} on average. Highly autocorrelated residuals are absorbing a shape "
                "that the curve lacks, so its growth factors mean little. Try another curve, or simpler residuals."
            )
            yield Finding(OFFSET, "warning", text)
