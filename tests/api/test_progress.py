import io
import re
import threading

import pytest
from jupyter_client.manager import start_new_kernel

import bsde_pipeline as bp
from bsde_pipeline.api import progress
from bsde_pipeline.protocols.progress import Progress
from tests.processes import wait_until
from tests.support import problem


@pytest.mark.slow
def test_a_notebook_gets_a_bar_that_updates_in_place():
    code = "import bsde_pipeline as bp\n"
    code += (
        "ds = bp.solve(bp.Problem(domain=[0, 1], horizon=1, diffusion=1, driver=0, terminal='x'), bp.Settings(steps=3))"
    )
    manager, client = start_new_kernel()
    messages = []
    try:
        assert client.execute_interactive(code, output_hook=messages.append, timeout=120)["content"]["status"] == "ok"
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
    updates = [each["content"]["data"]["text/plain"] for each in messages if each["msg_type"] == "update_display_data"]
    assert updates[-1] == "━" * 30 + " 3/3 steps"


def test_a_log_gets_plain_lines_and_silence_on_request(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_LOG_SECONDS", 1e4)
    bp.solve(problem(), bp.Settings(steps=8), progress=True)
    assert capsys.readouterr().err == "steps: 2/8\nsteps: 4/8\nsteps: 6/8\nsteps: 8/8\n"
    bp.solve(problem(), bp.Settings(steps=8), progress=False)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("wanted", [True, None])
def test_a_silent_log_repeats_where_the_run_is(wanted, monkeypatch):
    monkeypatch.setattr(progress, "_LOG_SECONDS", 0.01)
    monkeypatch.setattr("sys.stderr", log := io.StringIO())
    with progress.show_progress(wanted) as observer:
        wait_until(lambda: re.match(r"preparing, after \d+ s\n", log.getvalue()), "a line before any event")
        observer(Progress("round 2", 0, 7))
        wait_until(lambda: log.getvalue().count("round 2: 0/7, after ") >= 3, "lines during one long task")
    assert "bsde-progress" not in [thread.name for thread in threading.enumerate()]
