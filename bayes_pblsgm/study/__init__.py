"""Simulation studies: how well a curve and a method recover a known population.

>>> table = pb.study.run("ecls-n200-sd4", "my-study", replications=2, methods="ml", workers=0)
"""

from bayes_pblsgm.study.condition import Condition
from bayes_pblsgm.study.designs import conditions
from bayes_pblsgm.study.performance import metrics
from bayes_pblsgm.study.runner import run

__all__ = ["Condition", "conditions", "metrics", "run"]
