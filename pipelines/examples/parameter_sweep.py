"""A call at several strikes and volatilities, with its vega, solved side by side on a cluster."""

from pathlib import Path

from distributed import Client, LocalCluster

import bsde_pipeline as bp

if __name__ == "__main__":  # Workers import this file, and must not start a cluster of their own.
    problem, _ = bp.load(Path(__file__).parents[1] / "problems/call.toml")
    settings = bp.Settings(tolerance=1e-3, sensitivities=["vol"])
    over = {"K": [90, 100, 110], "vol": [0.1, 0.2, 0.4]}
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with cluster, Client(cluster) as client:
        ds = bp.sweep(problem, 100, over=over, settings=settings, client=client).squeeze()
    print(ds.u.to_pandas().round(3))
    member = ds.sel(K=100, vol=0.2)
    print(f"value at 100 for strike 100 and volatility 0.2: {float(member.u):.4f} ± {float(member.error):.1g}")
    print(f"vega: {float(member.sensitivity):.3f} ± {float(member.sensitivity_error):.1g}")
