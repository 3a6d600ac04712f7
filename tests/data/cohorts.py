"""Clean simulated cohorts of many kinds, to which tests add faults."""

import numpy as np
import pandas as pd

KINDS = ("continuous", "whole scores", "coarse scores", "plateau", "rounded plateau", "skewed", "hand-rounded")


def cohort(kind="continuous", seed=0, people=80, waves=7, *, own_times=True, dropout=0.0):
    """Long data with the columns id, t and y, and two that explain nothing. No scale has a limit."""
    rng = np.random.default_rng(seed)
    t = np.arange(waves) + own_times * rng.uniform(-0.2, 0.2, (people, waves)) * (np.arange(waves) > 0)
    level, slope, knot = (rng.normal(mean, sd, (people, 1)) for mean, sd in ((50, 6), (3, 0.5), (0.45 * waves, 0.7)))
    flat = "plateau" in kind
    noise = rng.uniform(0.25, 1) if flat else rng.uniform(1, 3)
    y = level + slope * (np.minimum(t, knot) + (0 if flat else 0.3) * np.maximum(t - knot, 0))
    y += rng.normal(0, noise, t.shape)
    favoured = np.where(rng.random(t.shape) < 0.3, 5 * (y / 5).round(), y.round())
    shaped = {"whole scores": y.round(), "coarse scores": (y / 3).round(), "rounded plateau": y.round()}
    shaped |= {"skewed": np.exp(y / 15).round(1), "hand-rounded": favoured}
    person, stays = np.arange(people).repeat(waves), np.cumprod(rng.random(t.shape) > dropout * (t > 0.5), axis=1)
    frame = pd.DataFrame({"id": person, "t": t.round(2).ravel(), "y": shaped.get(kind, y.round(1)).ravel()})
    return frame.assign(sex=person % 2, visit=frame.index % waves)[stays.ravel() > 0].reset_index(drop=True)


def any_cohort(seed):
    rng = np.random.default_rng([seed, 1])
    sizes = rng.choice([30, 100, 400]), rng.choice([4, 7, 12])
    return cohort(KINDS[seed % len(KINDS)], seed, *sizes, own_times=rng.random() < 0.5, dropout=rng.choice([0, 0.08]))


def carried_forward(frame, share=0.3, seed=0):
    """With the last values of that share of people replaced by the one before them, and marked in DTYPE."""
    rng, people = np.random.default_rng(seed), frame.id.max() + 1
    leaves = np.where(rng.random(people) < share, rng.integers(1, frame.visit.max() + 1, people), np.inf)
    gone = frame.visit >= leaves[frame.id]
    return frame.assign(y=frame.y.mask(gone).ffill(), DTYPE=np.where(gone, "LOCF", ""))
