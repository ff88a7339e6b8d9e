import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import bsde_pipeline as bp
from tests.support import problem

FILE = """
[problem]
coordinates = ["rate", "S"]
domain = [[0, 1], [2, 3]]
horizon = 1
drift = [1, 0]
diffusion = [0.2, 0.3]
driver = 0
terminal = "rate + 10*S"

[solver]
steps = 1
grid.points = 7
"""
SMALL = bp.Settings(steps=1, grid={"points": 7}, sampling={"stderr": 1})


def test_names_serve_in_formulas_faces_and_the_dataset():
    faces = {"S_low": {"value": 0}, "s_high": {"derivative": "2*exp(-2.5*t)*cos(2*S)*cos(v)"}, "v": "periodic"}
    plate = bp.Problem(
        coordinates=["v", "S"],
        domain=[[0, "2*pi"], [0, 1]],
        horizon=0.2,
        diffusion=1,
        driver=0,
        initial="sin(2*S)*cos(x[0])",
        boundary=faces,
    )
    ds = bp.solve(plate, bp.Settings(steps=4, grid={"points": 21}))
    assert ds.z.dims == ("time", "component", "v", "S")
    np.testing.assert_allclose(ds.u[-1], np.exp(-0.5) * np.cos(ds.v) * np.sin(2 * ds.S), atol=2e-3)
    assert bp.evaluate(ds.sortby("S", ascending=False).transpose(), 0.2, 1, 0.4) == bp.evaluate(ds, 0.2, 1, 0.4)
    with pytest.raises(bp.InputError, match=r"v = 1, S = 2 is outside the grid's box, where S runs"):
        bp.evaluate(ds, 0, 1, 2)


@pytest.mark.parametrize("names", [["x", "v"], ["x1", "x0"], ["x1", "x2"]])
@pytest.mark.parametrize("grid", [{"points": 7}, {"level": 2}])
def test_names_may_look_like_the_usual_ones(names, grid, tmp_path):
    linear = problem(coordinates=names, driver=0, terminal="{} + 10*{}".format(*names))
    ds = bp.solve(linear, bp.Settings(steps=1, grid=grid), store=tmp_path / "out")
    assert bp.evaluate(ds, 1, 0.1, 0.2) == pytest.approx(2.1)
    assert np.abs(ds.u[-1] - ds[names[0]] - 10 * ds[names[1]]).max() < 1e-12
    (face,) = linear.replace(boundary={f"{names[0]}_low": {"value": 0}}).boundary
    assert face.axis == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"coordinates": ["x", "y"]}, "'y' means the solution"),
        ({"coordinates": ["../S"]}, "must start with a letter"),
        ({"coordinates": ["_bsde"]}, "must start with a letter"),
        ({"coordinates": ["U"]}, "use already"),
        ({"coordinates": ["time"]}, "use already"),
        ({"coordinates": ["S", "S_low"]}, "use already"),
        ({"coordinates": ["S", "s"]}, "stands twice"),
        ({"coordinates": ["K"], "parameters": {"K": 1}}, "also a parameter"),
        ({"coordinates": ["S"], "dimension": 2}, r"1 name\(s\) for 2"),
        ({"coordinates": ["S"], "domain": [[0, 1], [0, 1]]}, r"1 name\(s\) for 2"),
        ({"coordinates": 2}, "a list of names"),
        ({"coordinates": ["S"], "boundary": {"S_lwo": "open"}}, "Did you mean 'S_low'"),
        ({"coordinates": ["S"], "boundary": {"S_low": "periodic"}}, 'Write S = "periodic"'),
        ({"coordinates": ["S"], "terminal": "log(S)"}, "at t = 1, S = "),
        ({"coordinates": ["S"], "boundary": {"S_low": "open", "x0_low": "open"}}, "the same face"),
        ({"terminal": "S"}, r'coordinates = \["S"\]'),
    ],
)
def test_bad_names_are_refused(changes, message):
    with pytest.raises(bp.InputError, match=message):
        bp.solve(problem(**changes))


@pytest.mark.slow
def test_commands_take_and_print_names(bsde):
    Path("p.toml").write_text(FILE)
    assert "u(0, rate, S)" in bsde("solve", "p.toml", "--store", "out", "--workers", 0)[1]
    assert bsde("export", "out", "-o", "u.nc")[0] == bsde("export", "out", "-o", "u.csv")[0] == 0
    assert Path("u.csv").read_text().startswith("time,rate,S,u,z0,z1,")
    for command in (("eval", "out"), ("eval", "u.nc"), ("estimate", "p.toml", "--workers", 0)):
        (row,) = json.loads(bsde(*command, "--at", "S=2.5, rate=1/2", "--json")[1])
        assert row["x"] == [0.5, 2.5]
        assert row["u"] == pytest.approx(26.5, abs=row.get("error", 1e-3) + 1e-9)
        assert bsde(*command, "--at", "0.5,2.5")[1].startswith("u(0, rate=0.5, S=2.5) = ")
        assert bsde(*command, "--at", "0.5,2.5", "--csv")[1].startswith("time,rate,S,u")
    for point, mend in {
        "S=2.5": "rate is missing",
        "S=2,5,rate=1": "decimals with a point",
        "S=2,rat=1": "Did you mean 'rate'",
        "S=2,S=3": "stands twice",
        "t=0,S=2,rate=1": "--time",
    }.items():
        code, _, err = bsde("eval", "out", "--at", point)
        assert (code, mend in err) == (2, True)
    assert bsde("plot", "out", "-o", "u.svg")[0] == 0
    assert "<!-- rate -->" in Path("u.svg").read_text()


def test_a_stored_estimate_is_described_and_exported_by_name(bsde):
    Path("p.toml").write_text(FILE)
    assert bsde("estimate", "p.toml", "--at", "0.5,2.5", "--store", "out", "--workers", 0)[0] == 0
    assert "u(0, rate=0.5, S=2.5) = 26.5" in bsde("info", "out")[1]
    assert "'bsde info'" in bsde("eval", "out", "--at", 1)[2]
    assert bsde("export", "out", "-o", "u.csv")[0] == 0
    header, row = Path("u.csv").read_text().splitlines()
    assert header.startswith("point,time,rate,S,u,error,")
    assert row.startswith("0,0.0,0.5,2.5,26.")


def test_a_store_deletes_its_own_arrays_and_no_others(tmp_path):
    store, named = tmp_path / "out", problem(coordinates=["S"])
    bp.solve(named, SMALL, store=store)
    for name in ("v", "lower"):
        (store / name).mkdir()
        (store / name / "notes").write_text("mine")
    with pytest.raises(bp.InputError, match=r"problem\.coordinates"):
        bp.solve(problem(), SMALL, store=store)
    with pytest.raises(bp.InputError, match="holds 'v', which its run did not write"):
        bp.solve(problem(coordinates=["v"]), SMALL, store=store, overwrite=True)
    bp.solve(problem(coordinates=["w"]), SMALL, store=store, overwrite=True)
    assert not (store / "S").exists()
    assert (store / "v/notes").read_text() == (store / "lower/notes").read_text() == "mine"
    assert xr.open_zarr(store).u.dims == ("time", "w")
    (store / "w/c/0").unlink()
    with pytest.raises(bp.InputError, match="the coordinate w"):
        bp.open_solution(store)
    assert np.isfinite(bp.solve(problem(coordinates=["w"]), SMALL, store=store).w).all()
