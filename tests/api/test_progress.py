import pytest
from jupyter_client.manager import start_new_kernel

import bsde_pipeline as bp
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


def test_a_log_gets_plain_lines_and_silence_on_request(capsys):
    bp.solve(problem(), bp.Settings(steps=8), progress=True)
    assert capsys.readouterr().err == "steps: 2/8\nsteps: 4/8\nsteps: 6/8\nsteps: 8/8\n"
    bp.solve(problem(), bp.Settings(steps=8), progress=False)
    assert capsys.readouterr() == ("", "")
