"""A monotone link from each value to the latent scale, on which the curves hold."""
