"""The tangent run and its remainder for systems and for jumps, where a path carries a weight for each unknown."""
