"""What solvers ask of a cluster, a store and a display, so that none of them imports another."""
