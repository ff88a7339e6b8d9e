# Values for Dask Gateway's Helm chart. Add your own gateway.auth before you expose it.
gateway:
  backend:
    image:
      name: bsde-pipeline  # where you pushed the image
      tag: "0.1.0"
    scheduler:
      cores: {request: 1, limit: 1}
      memory: {request: 2G, limit: 2G}
    worker:
      cores: {request: 1, limit: 1}
      memory: {request: 1G, limit: 1G}
      threads: 1
  extraConfig:
    bsde: |
      # The default commands, dask-scheduler and dask-worker, no longer exist.
      c.ClusterConfig.scheduler_cmd = ["dask", "scheduler"]
      c.ClusterConfig.worker_cmd = ["dask", "worker"]
      # Ends a cluster whose coordinator was killed outright.
      c.ClusterConfig.idle_timeout = 900
