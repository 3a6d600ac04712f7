"""Sample the posterior with NUTS, or take in the draws of another sampler."""
