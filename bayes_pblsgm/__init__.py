"""Bayesian parallel bilinear spline growth models.

>>> import bayes_pblsgm as pb
>>> data = pb.read_data(pb.example_path(), outcomes=["R", "M"], time="T", id="ID", time_origin=60)
>>> model = pb.GrowthModel(data, "fixed_knot")
>>> fit = model.fit_ml()

Other examples go on from this one.
The names in ``__init__.pyi`` are the public interface. Each is imported on first use.
"""

import lazy_loader

__version__ = "0.2.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
