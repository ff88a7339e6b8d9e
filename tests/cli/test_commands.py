import contextlib
import csv
import io
import json
import os
import pty
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest

import bsde_pipeline as bp
from pipelines import cases
from tests.support import TOY, WORKED, problem, quietly, settings_flags, solve_case


def test_the_starter_file_solves_as_it_stands(bsde):
    assert bsde("init", "new/problem.toml")[0] == 0
    code, out, err = bsde("solve", "new/problem.toml", "--store", "out", "--workers", 0)
    assert code == 0
    assert all(word in out for word in ("complete", "implicit, because", "grid", "box edge"))
    assert "pass 1" in err
    assert "\x1b" not in err
    assert bsde("init", "new/problem.toml")[0] == 2


def test_eval_prints_text_json_and_csv(bsde):
    ds = solve_case("sine", "problem.dimension=2", "tolerance=1e-2", store="out")
    at = "eval", "out", "--at", "0.5,pi/2", "--at", 1
    rows = json.loads(bsde(*at, "--json")[1])
    assert rows[1] == {"time": 0, "x": [1, 1], "u": bp.evaluate(ds, 0, 1, 1), "error": float(ds["error"])}
    assert "error" not in json.loads(bsde(*at, "--json", "--time", 0.3)[1])[0]
    table = list(csv.DictReader(io.StringIO(bsde(*at, "--csv", "--z")[1])))
    assert list(table[0]) == ["time", "x0", "x1", "u", "error", "z0", "z1"]
    assert float(table[0]["u"]) == rows[0]["u"]
    assert bsde(*at)[1].startswith("u(0, [0.5, 1.5708]) = 2.766")
    for bad, word in (("1,2,3", "2 coordinate"), ("9", "outside"), ("abc", "Unknown name")):
        code, out, err = bsde("eval", "out", "--at", bad)
        assert (code, out) == (2, "")
        assert word in err


@pytest.mark.parametrize(
    "path", [cases.PROBLEMS / f"{name}.toml" for name in (*WORKED, "allen_cahn")], ids=lambda path: path.stem
)
def test_check_accepts_every_problem_file(path, bsde):
    code, out, _ = bsde("check", path)
    assert code == 0
    assert ("satisfies the equation" in out) == ("\nexact =" in path.read_text())
    assert path.stem == "allen_cahn" or all(word in out for word in ("h∘", "η", "approximation error", "memory"))


@pytest.mark.parametrize(
    ("misprint", "verdict"),
    [
        ("parameters.root=sqrt(1/decay**2 - min(abs(y), edge)**2)", "NOT satisfy the equation"),
        ("problem.terminal=1.001*cos(x)", "NOT match the terminal"),
    ],
)
def test_check_catches_a_misprint(misprint, verdict, bsde):
    assert verdict in bsde("check", TOY, "--set", misprint)[1]


@pytest.mark.parametrize(
    "arguments",
    [
        ("solve", "absent.toml", "--store", "out"),
        ("solve", TOY, "--store", "out", "--workers", 0, "--set", "solver.grid.points=99999999999"),
        ("solve", TOY, "--store", "out", "--set", "problem.driver=[bold]y"),
        ("solve", TOY, "--store", "out", "--workers", 1, "--scheduler", "tcp://OURS"),
        ("solve", TOY),
        ("info", "absent"),
        ("plot", ".", "-o", "out.png"),
    ],
)
def test_bad_input_exits_2_and_leaves_nothing(arguments, bsde, dead_end):
    code, out, err = bsde(*(str(each).replace("OURS", dead_end) for each in arguments))
    assert (code, out) == (2, "")
    assert "Error: " in err
    assert os.listdir() == []


def test_users_text_prints_as_typed(bsde):
    store = "[red]$a_$[b].zarr"
    bp.solve(problem(driver="-w[0]*y", parameters={"w": [1, 2]}), bp.Settings(steps=4), store=store)
    out = bsde("info", store)[1]
    assert store in out
    assert "-w[0]*y" in out
    assert bsde("plot", store, "-o", "out.svg")[0] == 0
    assert store in Path("out.svg").read_text()
    assert "[/bold] $x$" in bsde("check", TOY, "--set", "problem.driver=[/bold] $x$")[2]


@pytest.mark.slow
@pytest.mark.parametrize(
    "run",
    [
        ("toy", "tolerance=1e-2"),
        ("counterparty", "steps=2"),
        ("basket", "tolerance=0.3"),
        ("sine", "problem.dimension=2", "steps=2"),
        ("sine", "problem.dimension=4", "steps=2", "grid.level=2"),
    ],
    ids="-".join,
)
def test_plot_draws_something(run, bsde):
    quietly(solve_case, *run, store="out")
    assert bsde("plot", "out", "-o", "new/out.png")[0] == 0
    assert len(np.unique(matplotlib.image.imread("new/out.png").reshape(-1, 4), axis=0)) > 200
    assert bsde("plot", "out", "-o", "out.docx")[0] == 2


@pytest.mark.parametrize(
    ("module", "arguments", "extra"),
    [
        ("matplotlib", ("plot", "out", "-o", "out.png"), "plot"),
        ("s3fs", ("info", "s3://bucket/out"), "s3"),
        ("dask_gateway", ("solve", TOY, "--store", "out", "--gateway", "http://OURS"), "gateway"),
    ],
)
def test_a_missing_extra_is_named(module, arguments, extra, bsde, monkeypatch, dead_end):
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://{dead_end}")
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    code, _, err = bsde(*(str(each).replace("OURS", dead_end) for each in arguments))
    assert code == 2
    assert f'pip install ".[{extra}]"' in err


@pytest.mark.slow
def test_a_terminal_gets_a_bar(tmp_path):
    reader, terminal = pty.openpty()
    command = [sys.executable, "-m", "bsde_pipeline", "solve", TOY, "--store", tmp_path / "out", "--workers", "0"]
    environment = {**os.environ, "TERM": "xterm"}
    run = subprocess.Popen(
        [*command, *settings_flags("steps=8")], stderr=terminal, stdout=subprocess.PIPE, env=environment
    )
    os.close(terminal)
    shown = b""
    with contextlib.suppress(OSError):  # A terminal gives 4 kB at a time, and an error once its writer has gone.
        while part := os.read(reader, 4096):
            shown += part
    assert "━" in shown.decode()
    assert b"8/8" in re.sub(rb"\x1b\[[0-9;]*m", b"", shown)
    assert run.communicate()[0].startswith(b"store ")


def test_help_loads_no_numerical_library():
    script = "import sys; from bsde_pipeline.cli import run; run(['--help']); sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 0


@pytest.mark.slow
def test_the_wheel_holds_types_and_data_and_works_outside_the_checkout(tmp_path):
    root, source = Path(__file__).parents[2], tmp_path / "source"
    shutil.copytree(root / "bsde_pipeline", source / "bsde_pipeline", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(root / name, source)
    subprocess.run([sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", tmp_path, source], check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    assert (tmp_path / "site/bsde_pipeline/py.typed").exists()
    for arguments in (["init", "new.toml"], ["check", "new.toml"]):
        subprocess.run([sys.executable, "-m", "bsde_pipeline", *arguments], cwd=tmp_path / "site", check=True)
