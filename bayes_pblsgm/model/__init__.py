"""The specification of a model, its priors, and the factory that builds it in PyMC."""
