"""The public functions, which join a solver to a cluster and a store."""
