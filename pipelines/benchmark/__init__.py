"""Time to a given accuracy, beside the peers and in one run."""
