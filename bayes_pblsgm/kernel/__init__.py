"""The marginal likelihood and its gradient, compiled with numba. It knows nothing of PyTensor."""
