"""Problems from the literature with answers that owe nothing to the solver, solved as one run on a cluster."""
