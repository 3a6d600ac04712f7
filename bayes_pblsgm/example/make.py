"""Make the bundled example again: ``python -m bayes_pblsgm.example.make``.

Means, variances and same-factor correlations are Liu and Perera's estimates for reading (R),
mathematics (M) and science (S). They publish no other correlations, so those are our choice.
The knots' SDs are 8 months, as exact knots find them in ECLS-K. The article's linearised model finds half that.
"""

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from bayes_pblsgm.example import example_path
from bayes_pblsgm.synthetic_data import simulate

MEAN = {
    "R": [42.138, 2.030, 0.678, 34.606],
    "M": [26.355, 1.787, 0.737, 39.989],
    "S": [22.055, 0.839, 0.575, 40.081],
}
VARIANCES = [172.271, 0.207, 0.021, 64.0, 104.276, 0.086, 0.033, 64.0, 36.673, 0.046, 0.022]
RESIDUAL_COV = [[42.93, 6.87, 2.0], [6.87, 31.94, 2.45], [2.0, 2.45, 19.28]]
R_WITH_M, S_WITH_M = [0.75, 0.64, 0.34, 0.59], [0.65, 0.60, 0.26]
WITHIN = np.array([[1, 0.1, -0.3, -0.4], [0.1, 1, -0.3, -0.3], [-0.3, -0.3, 1, 0.2], [-0.4, -0.3, 0.2, 1]])
WAVES = np.array([67, 73, 79, 85, 91, 97, 109, 121, 133])


def factor_cov() -> np.ndarray:
    """Reading and science each follow mathematics factor by factor, and have `WITHIN` among their own."""
    on_mathematics = np.vstack([np.diag(R_WITH_M), np.eye(4), np.diag(S_WITH_M) @ np.eye(3, 4)])
    own = block_diag(WITHIN, WITHIN, WITHIN[:3, :3])
    same_outcome = block_diag(np.ones((4, 4)), np.ones((4, 4)), np.ones((3, 3))) > 0
    correlation = np.where(same_outcome, own, on_mathematics @ WITHIN @ on_mathematics.T)
    return correlation * np.sqrt(np.outer(VARIANCES, VARIANCES))


def ages(n_people: int, rng: np.random.Generator) -> np.ndarray:
    """(person, wave) ages in months: a school year's spread of birthdays, and a testing window at each wave."""
    return WAVES + rng.uniform(-7, 7, (n_people, 1)) + rng.uniform(-1, 1, (n_people, len(WAVES)))


def make_example() -> pd.DataFrame:
    rng = np.random.default_rng(2011)
    curves = ["exact_knot", "exact_knot", "fixed_knot"]
    long = simulate(
        MEAN,
        factor_cov(),
        RESIDUAL_COV,
        ages(1000, rng).round(1),
        curves=curves,
        time_origin=60,
        random_seed=rng,
    )
    long = long.rename(columns={"id": "ID", "time": "T"}).assign(wave=long.groupby("id").cumcount() + 1)
    wide = long.pivot(index="ID", columns="wave", values=[*MEAN, "T"]).round(2)
    wide.columns = [f"{name}{wave}" for name, wave in wide.columns]
    return wide.drop(columns="S1").reset_index()


if __name__ == "__main__":
    make_example().to_csv(example_path(), index=False)
