import numpy as np
import pytest

from bayes_pblsgm import study


@pytest.fixture(scope="session")
def small():
    return study.Condition(
        "small",
        mean={"A": [10, 4, 1, 2.5]},
        factor_cov=np.diag([4, 1, 1, 0.09]),
        residual_cov=[[0.5]],
        times=range(6),
        n_people=40,
        jitter=0.25,
    )
