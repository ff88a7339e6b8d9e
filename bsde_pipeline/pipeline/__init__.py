"""One Dask graph per step, seeding, the coordinator's loop and clusters. No other floor uses Dask."""
