"""A synthetic data set like the article's application. No real child is in it."""

from pathlib import Path


def example_path() -> Path:
    """The bundled wide CSV file: 1,000 simulated children, their ID, R1-R9, M1-M9, S2-S9 and ages T1-T9 in months."""
    return Path(__file__).with_name("synthetic_scores.csv")
