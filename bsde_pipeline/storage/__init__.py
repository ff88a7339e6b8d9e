"""Arrays, attributes and commits. It knows a schema and no plan, computes nothing, and alone uses Zarr."""
