"""From the user's options to the specification of a model, or to the reason why there is none."""
