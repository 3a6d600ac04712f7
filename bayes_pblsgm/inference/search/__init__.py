"""Find the best mode among several, over knots and latent classes."""
