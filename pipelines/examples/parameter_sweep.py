"""One problem at several volatilities, solved side by side on one cluster and gathered into one dataset."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import xarray as xr
from distributed import Client, LocalCluster

import bsde_pipeline as bp

SPOTS = np.linspace(80, 120, 5)


def price(volatility: float, client: Client) -> xr.Dataset:
    problem, settings = bp.load(Path(__file__).parents[1] / "problems/call.toml", ["solver.tolerance=1e-2"])
    ds = bp.solve(problem.replace(parameters={"vol": volatility}), settings, client=client, progress=False)
    # Each run picks a grid of its own, so the results are gathered on common points.
    values = {"u": ("spot", bp.evaluate(ds, 0, SPOTS)), "error": ds["error"]}
    return xr.Dataset(values, {"spot": SPOTS, "volatility": volatility})


if __name__ == "__main__":  # Workers import this file, and must not start a cluster of their own.
    cluster = LocalCluster(threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with cluster, Client(cluster) as client, ThreadPoolExecutor() as threads:
        sweep = xr.concat(list(threads.map(lambda each: price(each, client), [0.1, 0.2, 0.4])), "volatility")
    print(sweep.u.to_pandas().round(3))
    print(f"value at 100 for volatility 0.2: {float(sweep.u.sel(spot=100, volatility=0.2)):.3f}")
