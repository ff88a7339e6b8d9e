"""Real processes for tests. Everything listens on 127.0.0.1, and is ended with the test."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time

import psutil


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, what, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.01)
    return result


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def attributes(store):
    try:
        return json.loads((store / "zarr.json").read_text())["attributes"]
    except FileNotFoundError:
        return {}


def wait_for_times(store, count):
    wait_until(lambda: attributes(store).get("times_done", 0) >= count, f"{count} finished times")


def alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Process:
    def __init__(self, command, log, folder, environment):
        self.log = log
        path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
        with log.open("w") as output:
            self.popen = subprocess.Popen(
                [str(each) for each in command],
                stdout=output,
                stderr=subprocess.STDOUT,
                cwd=folder,
                env={**os.environ, "PATH": path, **environment},
                start_new_session=True,
            )

    @property
    def output(self):
        return self.log.read_text()

    def wait_for(self, text):
        wait_until(lambda: text in self.output or self.popen.poll() is not None, repr(text))
        assert text in self.output

    def finish(self, expected=0):
        assert self.popen.wait(180) == expected, self.output
        return self.output

    def children(self):
        return psutil.Process(self.popen.pid).children(recursive=True)

    def signal_group(self, number):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.popen.pid, number)

    def kill(self):
        """End the process and all that it started."""
        children = self.children() if self.popen.poll() is None else []
        self.signal_group(signal.SIGKILL)
        for child in children:
            with contextlib.suppress(psutil.NoSuchProcess):
                child.kill()
        self.popen.wait()


class Processes(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self.count = folder, 0

    def start(self, *command, folder=None, **environment):
        self.count += 1
        process = Process(command, self.folder / f"process-{self.count}.log", folder or self.folder, environment)
        self.callback(process.kill)
        return process

    def bsde(self, *arguments, **environment):
        return self.start(sys.executable, "-m", "bsde_pipeline", *arguments, **environment)

    def scheduler(self):
        port = free_port()
        options = ["--host", "127.0.0.1", "--port", port, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        process = self.start(sys.executable, "-m", "dask", "scheduler", *options)
        wait_until(lambda: listening(port), "the scheduler")
        return process, f"tcp://127.0.0.1:{port}"

    def worker(self, address, name=None, **environment):
        """A worker in a folder of its own, which no nanny restarts."""
        folder = self.folder / f"worker-{self.count}"
        folder.mkdir()
        options = ["--host", "127.0.0.1", "--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        options += ["--nthreads", 1, "--name", name or folder.name]
        return self.start(sys.executable, "-m", "dask", "worker", address, *options, folder=folder, **environment)
