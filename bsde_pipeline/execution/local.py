"""A cluster on this machine that listens on loopback only, and starts fast.

Workers are forked from one server process, which loads their libraries while the coordinator loads its own.
"""

import contextlib
import logging
import multiprocessing
import os
import signal
import tempfile
from collections.abc import Iterator
from typing import Any

from bsde_pipeline.errors import InputError

_LONGEST_FOLDER = 70
"""In bytes. A socket's path may have 103 on any system, and multiprocessing adds 32 to the folder's."""
_FORKSERVER = "forkserver" in multiprocessing.get_all_start_methods()
_ENVIRONMENT = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
_CONFIG = {
    "distributed.worker.multiprocessing-method": "forkserver" if _FORKSERVER else "spawn",
    "distributed.scheduler.allowed-failures": 10,
    # At their defaults, these self-checks take about a twelfth of a core between them.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.admin.system-monitor.disk": False,
    "distributed.admin.low-level-log-length": 16,  # By default the scheduler keeps its last thousand tasks whole.
    "distributed.admin.large-graph-warning-threshold": "100GB",
}


def warm_up(preload: str) -> None:
    """Start the server that workers will fork from. It ends with this process, whether it was used or not."""
    os.environ.update(_ENVIRONMENT)
    if _FORKSERVER:
        from multiprocessing import forkserver

        _choose_socket_folder()
        forkserver.set_forkserver_preload([preload])
        # A terminal sends Ctrl-C to the workers too, but ending them is the coordinator's job. They inherit this.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            forkserver.ensure_running()
        finally:
            signal.signal(signal.SIGINT, handler)


def _choose_socket_folder() -> None:
    """Have multiprocessing make its temporary folder, where the server listens, under a path that is short enough."""
    from multiprocessing.util import get_temp_dir

    usual = tempfile.gettempdir()
    short = (path for path in (usual, "/tmp", "/var/tmp", "/dev/shm") if len(os.fsencode(path)) <= _LONGEST_FOLDER)
    folder = next((path for path in short if os.access(path, os.W_OK)), None)
    if folder is None:
        raise InputError(f"Workers need a TMPDIR of {_LONGEST_FOLDER} characters at most. Set one, or --workers 0.")
    tempfile.tempdir = folder
    try:
        get_temp_dir()
    finally:
        tempfile.tempdir = usual


def cores() -> int:
    """Those that this process may use, also in a container."""
    from dask.system import CPU_COUNT

    return CPU_COUNT


class _DashboardOnDemand:
    """Sets the dashboard up when it is first visited. Loading Bokeh would take a fifth of every run's start-up."""

    def __init__(self, scheduler: Any) -> None:
        self._scheduler, self._visited = scheduler, False

    def find_handler(self, request: Any, **options: Any) -> None:
        """Having no handler, this passes the request on to the next application, which it has just added."""
        if not self._visited:
            self._visited = True
            with contextlib.suppress(ImportError):  # The 'dashboard' extra is missing.
                from distributed.dashboard.scheduler import connect

                connect(self._scheduler.http_application, self._scheduler.http_server, self._scheduler)


@contextlib.contextmanager
def local_cluster(workers: int | None) -> Iterator[Any]:
    import dask
    from distributed import LocalCluster

    with (
        dask.config.set(_CONFIG),
        LocalCluster(
            n_workers=workers or cores(),
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=None,
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        scheduler: Any = cluster.scheduler
        scheduler.http_application.add_application(_DashboardOnDemand(scheduler))
        yield cluster
