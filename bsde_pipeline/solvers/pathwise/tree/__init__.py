"""One branching tree from the point to the horizon, for a driver that a single polynomial fits."""
