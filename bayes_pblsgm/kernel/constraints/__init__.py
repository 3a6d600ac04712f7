"""Transformations from free parameters to a valid Cholesky factor and bounded knots, with gradients."""
