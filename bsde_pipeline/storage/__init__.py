"""The dataset's layout, commits and resume checks. No other floor uses Zarr."""
