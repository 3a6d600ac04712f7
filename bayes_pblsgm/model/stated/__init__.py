"""Parameter values that a user states, for `simulate` and `log_likelihood`."""
