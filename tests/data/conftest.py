"""A small seeded study in each layout, and the panel that all of them must give."""

import numpy as np
import pandas as pd
import pytest


class Study:
    """Twelve people, eleven waves and two outcomes, with one skipped test and one dropout."""

    def __init__(self):
        rng = np.random.default_rng(5)
        self.ids = tuple(str(person) for person in range(1, 13))
        age = (np.arange(11) + rng.uniform(0, 0.5, (12, 11))).round(2)
        self.values = (50 + 3 * age[:, :, None] + rng.normal(0, 4, (12, 11, 2))).round(2)
        self.values[1, 3, 0] = self.values[2, 9:] = age[2, 9:] = np.nan
        self.times = np.where(np.isnan(self.values), np.nan, age[:, :, None])
        cells = {"R": self.values[:, :, 0], "M": self.values[:, :, 1], "T": age}
        self.wide = pd.DataFrame(
            {"ID": np.arange(1, 13)}
            | {f"{name}{wave + 1}": array[:, wave] for name, array in cells.items() for wave in range(11)}
        )
        self.long = pd.DataFrame(
            {"ID": np.repeat(np.arange(1, 13), 11)} | {name: array.ravel() for name, array in cells.items()}
        )

    def assert_read(self, data):
        assert data.ids == self.ids
        np.testing.assert_array_equal(data.values, self.values)
        np.testing.assert_array_equal(data.times, self.times)


@pytest.fixture
def study():
    return Study()


@pytest.fixture
def write(tmp_path):
    def write(content, name="data.csv", encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(content.encode(encoding) if isinstance(content, str) else content)
        return path

    return write
