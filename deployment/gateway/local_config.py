"""A Dask Gateway on this machine, to try `--gateway` out. It has no authentication, so it listens on loopback only.

dask-gateway-server --config deployment/gateway/local_config.py
bsde solve problem.toml --store result.zarr --gateway http://127.0.0.1:8000
"""

import os
import sys

from dask_gateway_server.backends.local import UnsafeLocalBackend


class LoopbackBackend(UnsafeLocalBackend):
    default_host = "127.0.0.1"  # Schedulers and workers would otherwise listen on every interface.


c = get_config()  # noqa: F821 - the server provides it

c.Proxy.address = f"127.0.0.1:{os.environ.get('BSDE_GATEWAY_PORT', '8000')}"
c.DaskGateway.address = "127.0.0.1:0"
c.DaskGateway.backend_class = LoopbackBackend

# The default commands, dask-scheduler and dask-worker, no longer exist.
c.ClusterConfig.scheduler_cmd = [sys.executable, "-m", "dask", "scheduler"]
c.ClusterConfig.worker_cmd = [sys.executable, "-m", "dask", "worker", "--host", "127.0.0.1"]
c.ClusterConfig.idle_timeout = 900
