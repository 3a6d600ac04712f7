"""The priors' defaults, names, units and bounds. The factory in `graph` states their densities."""
