"""The forward equation: its coefficients, and the steps of its paths."""
