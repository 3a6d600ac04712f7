"""Starting values, NUTS, the posterior mode and maximum likelihood."""
