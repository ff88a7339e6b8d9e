import csv
import json
import os
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import bsde_pipeline as bp
from pipelines import cases
from tests.support import problem

PLANE = problem(dimension=2, terminal="(x[0] - σ*x[1])/50", parameters={"σ": 0.5})
RUNS = {
    "full": (problem(), bp.Settings(tolerance=5e-2)),
    "sparse": (PLANE, bp.Settings(steps=2, grid={"level": 2}, sampling={"stderr": 1})),
}


@pytest.fixture(scope="module", params=RUNS)
def store(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("export") / "out.zarr"
    bp.solve(*RUNS[request.param], store=folder)
    return folder


def rows_of(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_netcdf_reads_back_as_the_same_dataset(store, bsde):
    ds = bp.open_solution(store)
    assert bsde("export", store, "-o", "new/out.nc")[0] == 0
    xr.testing.assert_identical(bp.open_solution("new/out.nc"), ds)
    assert bsde("eval", "new/out.nc", "--at", 0.3, "--z") == bsde("eval", store, "--at", 0.3, "--z")
    assert bsde("info", "new/out.nc")[1].splitlines()[1:] == bsde("info", store)[1].splitlines()[1:]
    assert json.loads(xr.load_dataset("new/out.nc").attrs["problem"]) == ds.attrs["problem"]
    Path("cut.nc").write_bytes(Path("new/out.nc").read_bytes()[:-100])
    with pytest.raises(bp.InputError, match="damaged"):
        bp.open_solution("cut.nc")


def test_csv_has_every_value_in_full(store, tmp_path):
    ds = bp.open_solution(store)
    bp.export(ds, tmp_path / "out.csv")
    rows = rows_of(tmp_path / "out.csv")
    assert list(rows[0])[:2] == ["time", "x0"]
    for column, values in {"u": ds.u, "z0": ds.z[:, 0], "x0": ds.x0.broadcast_like(ds.u)}.items():
        np.testing.assert_array_equal([float(row[column]) for row in rows], values.values.ravel())
    if "error" in ds:
        assert [bool(row["error"]) for row in rows] == [
            (row["time"], row["in_domain"]) == ("0.0", "True") for row in rows
        ]


def test_users_text_stays_text_in_a_spreadsheet(tmp_path):
    ds = xr.Dataset({"=SUM(A1)": ("case", [-1.5, 2.0])}, {"case": ["@cmd", "\t+1"]})
    bp.export(ds, tmp_path / "out.csv")
    assert rows_of(tmp_path / "out.csv") == [
        {"case": "'@cmd", "'=SUM(A1)": "-1.5"},
        {"case": "' +1", "'=SUM(A1)": "2.0"},
    ]


def test_a_refused_export_leaves_the_old_file(bsde):
    bp.solve(*RUNS["sparse"], store="out")
    Path("old.csv").write_text("kept")
    Path("out/u/c/1/0").unlink()
    for name, reason in (("old.csv", "'u' is missing"), ("out.xlsx", "ends in .nc")):
        code, _, err = bsde("export", "out", "-o", name)
        assert (code, reason in err) == (2, True)
    assert (sorted(os.listdir()), Path("old.csv").read_text()) == (["old.csv", "out"], "kept")


@pytest.mark.slow
def test_init_lists_and_writes_every_worked_problem(bsde):
    names = [line.split()[0] for line in bsde("init", "--list")[1].splitlines()]
    assert sorted(names) == sorted(path.stem for path in cases.PROBLEMS.glob("*.toml"))
    assert bsde("init", "--example") == bsde("init", "--list")
    for name in names:
        assert bsde("init", "--example", name)[0] == 0
        assert Path(f"{name}.toml").read_text() == (cases.PROBLEMS / f"{name}.toml").read_text()
    assert bsde("init", "--example", "wave")[0] == 2
    assert bsde("init", "mine.toml", "--example", "wave")[0] == 0
    code, _, err = bsde("init", "--example", "../heston")
    assert (code, "Did you mean 'heston_" in err, names[-1] in err) == (2, True, True)
