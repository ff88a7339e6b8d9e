"""The two solvers. They reach clusters and stores through `protocols` alone."""
