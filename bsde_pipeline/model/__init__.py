"""The equation as every method sees it: the dynamics and their paths, the driver, and the step condition."""
