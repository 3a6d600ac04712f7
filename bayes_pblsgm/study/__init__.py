"""Simulation studies: how well a curve and a method recover a known population.

>>> table = study.run("corners", "my-study", replications=50, methods="ml")
"""

from bayes_pblsgm.study.condition import Condition
from bayes_pblsgm.study.designs import conditions
from bayes_pblsgm.study.performance import metrics
from bayes_pblsgm.study.runner import run

__all__ = ["Condition", "conditions", "metrics", "run"]
