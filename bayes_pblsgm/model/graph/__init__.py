"""The model in PyMC: its factory, distributions and Ops, and its compiled log density."""
