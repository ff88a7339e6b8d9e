"""Start or reach a cluster, and shut down whatever was started."""

import contextlib
import importlib.util
import logging
import re
import signal
import sys
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

from bsde_pipeline.errors import InputError, RunError, require
from bsde_pipeline.execution import local
from bsde_pipeline.execution.on_demand import OnDemand
from bsde_pipeline.execution.remote import OnCluster, inside_a_task
from bsde_pipeline.execution.runners import InProcess
from bsde_pipeline.protocols.progress import Notice, Observer
from bsde_pipeline.protocols.runner import Runner

if TYPE_CHECKING:
    from distributed import Client

_GATEWAY_WORKERS = 2


def runner_for(client: "Client | None", observer: Observer) -> Runner:
    """The given client, else Dask's current one, else this process. A Dask task has its own thread to use."""
    if client is None and "distributed" in sys.modules and not inside_a_task():
        from distributed import Client

        try:
            client = Client.current()
        except ValueError:
            client = None
    if client is None:
        return InProcess()
    return OnCluster(lambda: client, observer)


@contextlib.contextmanager
def cluster_runner(
    workers: int | None, scheduler: str | None, gateway: str | None, observer: Observer, preload: str
) -> Iterator[Runner]:
    """A runner on the scheduler at an address, on a new Gateway cluster, or on a new local one.

    Local workers start with the module named `preload` imported. If their number is not given, they start only once
    the work repays them.
    """
    if scheduler is not None and (workers is not None or gateway is not None):
        raise InputError("--scheduler uses a cluster that exists, so it goes with neither --workers nor --gateway.")
    if workers == 0:
        if gateway is not None:
            raise InputError("--workers: a Gateway cluster needs one worker or more.")
        yield InProcess()
        return
    here = scheduler is None and gateway is None
    if here and workers is not None:
        local.warm_up(preload)
    with contextlib.ExitStack() as stack:

        def connect() -> "Client":
            # What goes wrong on a cluster reaches the user as our own errors and notices.
            logging.disable(logging.CRITICAL)
            stack.callback(logging.disable, logging.NOTSET)
            if scheduler is not None:
                client = _existing(scheduler, stack)
            elif gateway is not None:
                client = _on_gateway(gateway, workers or _GATEWAY_WORKERS, stack)
            else:
                client = _local(workers, stack)
            if client.dashboard_link and (gateway or scheduler or importlib.util.find_spec("bokeh")):
                observer(Notice(f"Dashboard: {_public(client.dashboard_link)}"))
            return client

        cluster = OnCluster(connect, observer)
        yield (
            OnDemand(cluster, partial(local.warm_up, preload), local.cores, observer)
            if here and not workers
            else cluster
        )


def _public(address: str) -> str:
    return re.sub(r"//[^/]*@", "//", address)


def _close(client: "Client") -> None:
    with contextlib.suppress(Exception):  # Its scheduler may be gone.
        client.close(timeout=3)


def _existing(address: str, stack: contextlib.ExitStack) -> "Client":
    from distributed import Client

    try:
        client = Client(address, set_as_default=False)
    except ValueError as error:
        raise InputError(f"--scheduler: {error}. Give an address like tcp://127.0.0.1:8786.") from None
    except OSError as error:
        raise RunError(f"Could not reach the Dask scheduler at {_public(address)}: {error}") from None
    stack.callback(_close, client)
    return client


def _on_gateway(address: str, workers: int, stack: contextlib.ExitStack) -> "Client":
    module = require("dask_gateway", "gateway", "--gateway")
    try:
        gateway = module.Gateway(address)  # It closes itself, and fails if it is closed twice.
        with _uninterrupted():  # Between these two lines a signal would leave the cluster running.
            name = gateway.submit()
            stack.callback(_stop, gateway, name)
        cluster = gateway.connect(name)
        stack.callback(cluster.close)
        cluster.scale(workers)
        client = cluster.get_client(set_as_default=False)
    except Exception as error:
        raise RunError(
            f"Could not start a cluster on the gateway at {_public(address)}: {_public(str(error))}"
        ) from None
    stack.callback(_close, client)
    return client


def _stop(gateway: Any, name: str) -> None:
    try:
        with _uninterrupted():
            gateway.stop_cluster(name)
    except Exception as error:
        raise RunError(f"Could not stop the Gateway cluster {name}, which may still be running: {error}") from None


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off the signals that end a run until the block is done."""
    caught: list[int] = []
    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
    handlers = {signum: signal.signal(signum, lambda number, _: caught.append(number)) for signum in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    for number in caught:  # The first may be one that is ignored, as under nohup.
        signal.raise_signal(number)


def _local(workers: int | None, stack: contextlib.ExitStack) -> "Client":
    from distributed import Client

    with _uninterrupted():
        client = Client(stack.enter_context(local.local_cluster(workers)), set_as_default=False)
        stack.callback(_close, client)
    return client
