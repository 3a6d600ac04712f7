"""All the checks of a panel that has been read, in the order in which one fault can explain another."""

from collections.abc import Sequence

import numpy as np

from bayes_pblsgm.data.files.table import Table
from bayes_pblsgm.data.layout.measurements import Measurements
from bayes_pblsgm.data.layout.occasions import Panel
from bayes_pblsgm.data.messages import Remarks
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.data.validate.doubtful_scales import doubt_scale
from bayes_pblsgm.data.validate.doubtful_times import doubt_times, refuse_constant_baseline, refuse_still_time
from bayes_pblsgm.data.validate.doubtful_values import doubt_values, take_samples
from bayes_pblsgm.data.validate.false_rows import doubt_carried_values


def doubt_panel(
    data: GrowthData, panel: Panel, time: Sequence[str], table: Table, found: Measurements, remarks: Remarks
) -> None:
    """Refuse what would make a fit meaningless, and warn of the rest. `time` names the times that may hold codes."""
    samples, declared = take_samples(data, panel, time, table, found), {"floor": data.floor, "ceiling": data.ceiling}
    suspects = doubt_values(samples, data.ids, table, found, remarks)
    for sample, doubted in zip(samples[: len(data.outcomes)], suspects, strict=False):
        coded = np.isin(sample.numbers, doubted)
        refuse_still_time(sample, table, found)
        if sample.name in data.ordinal:  # Piles and runs of equal values are what categories have.
            continue
        refuse_constant_baseline(sample, table, found)
        piled = doubt_scale(sample, doubted, declared, table, found, remarks)
        doubt_carried_values(sample, piled | coded | (sample.sides != 0), table, found, remarks)
    doubt_times(panel.gather(found.times), data.ids, remarks, wide=found.layout == "wide")
