"""The marginal likelihood: a numba kernel, its PyTensor Ops and the PyMC distribution."""
