"""The likelihood with people's Gaussian growth factors integrated out in closed form."""
