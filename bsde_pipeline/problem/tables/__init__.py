"""Tabulated data, such as a rate curve or a volatility surface, from files and from arrays."""
