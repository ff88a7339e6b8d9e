import os
import socket

import pytest
from hypothesis import settings

from tests.processes import Processes

# Tests run two at a time, so BLAS threads would only get in each other's way.
os.environ.setdefault("OMP_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as started:
        yield started


@pytest.fixture
def bsde(monkeypatch, capsys, tmp_path):
    """The command, run in this process and in an empty folder. Returns its exit code, stdout and stderr."""
    from bsde_pipeline.cli import run

    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        capsys.readouterr()
        code = run([str(each) for each in arguments])
        return code, *capsys.readouterr()

    return call


@pytest.fixture
def dead_end():
    """The address of a socket of our own that accepts no connection."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"
