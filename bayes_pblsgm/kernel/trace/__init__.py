"""Turn a curve's NumPy formula into instructions for its loadings and their gradient."""
