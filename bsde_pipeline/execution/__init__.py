"""Dask and clusters, and nothing numerical."""
