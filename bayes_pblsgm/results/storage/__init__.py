"""Save a fit as netCDF, and load one of any released format."""
