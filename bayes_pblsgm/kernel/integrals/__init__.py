"""Integrals without a closed form: over exact knots, censored values and latent classes."""
