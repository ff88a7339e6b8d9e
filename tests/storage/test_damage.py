"""Damage to a store or an export is refused or repaired, and never gives a number."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import bsde_pipeline as bp
from bsde_pipeline.storage.folders import LocalFolder
from bsde_pipeline.storage.reading import read_root
from bsde_pipeline.storage.shelves import FolderShelf
from tests.support import assert_same_bits, problem

FIXTURES = Path(__file__).parent / "format_2"
LINEAR = problem(driver=0, terminal="x")
LOOSE = bp.Settings(tolerance=0.1)


def flipped(data, position, bit=0):
    return data[:position] + bytes([data[position] ^ 1 << bit]) + data[position + 1 :]


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    bp.estimate(LINEAR, 0.5, settings=LOOSE, store=folder / "estimate")
    bp.solve(LINEAR, LOOSE, store=folder / "solve")
    return folder


@pytest.fixture
def stores(originals, tmp_path, monkeypatch):
    shutil.copytree(originals, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "chunk",
    [f"estimate/{key}" for key in ("u/c", "error/c", "trusted/c", "z/c/0", "x/c/0", "lower/c", "surrogate/c/0")]
    + ["solve/error/c", "solve/u/c/0/0"],
)
@pytest.mark.parametrize("kept", [None, 12])
def test_a_lost_chunk_is_refused_with_the_command_that_repairs_it(chunk, kept, stores, bsde):
    command, file = chunk.partition("/")[0], Path(chunk)
    file.unlink() if kept is None else file.write_bytes(file.read_bytes()[:kept])
    for use in (("info",), ("export", "-o", "out.nc"), ("export", "-o", "out.csv")):
        code, out, err = bsde(*use, command)
        assert (code, f"'bsde {command}' again" in err, "±" in out) == (2, True, False)


@pytest.mark.slow
def test_estimating_again_repairs_the_store(stores):
    whole = bp.open_solution("estimate").load()
    Path("estimate/u/c").unlink()
    bp.estimate(LINEAR, 0.5, settings=LOOSE, store="estimate")
    assert_same_bits(bp.open_solution("estimate"), whole)


@pytest.mark.filterwarnings("ignore:.*onsolidated metadata")
def test_a_copy_of_an_estimate_may_lack_only_what_can_be_blank(stores):
    ds = bp.open_solution("estimate")
    ds.to_zarr("copy")
    Path("copy/z/c/0").unlink()
    assert bp.open_solution("copy").u == ds.u
    Path("copy/u/c").unlink()
    with pytest.raises(bp.InputError, match="variable u of copy is missing"):
        bp.open_solution("copy")


@pytest.mark.slow
def test_an_estimate_with_no_store_reads_back_and_a_selection_is_not_printed(bsde):
    ds = bp.estimate(LINEAR, [0.5, 0.6], settings=LOOSE)
    bp.export(ds, "whole.nc")
    xr.testing.assert_identical(bp.open_solution("whole.nc"), ds)
    assert bsde("info", "whole.nc")[1].count("±") == 2
    for part in (ds.isel(point=0), ds[["u"]]):
        bp.export(part, "part.nc")
        code, _, err = bsde("info", "part.nc")
        assert (code, "only a selection" in err) == (2, True)


def test_no_flipped_bit_of_the_root_changes_what_is_read(stores):
    folder, file = LocalFolder("solve"), Path("solve/zarr.json")
    data, whole = file.read_bytes(), read_root(folder)
    for position in [*range(0, len(data), 17), *range(len(data) - 35, len(data))]:
        file.write_bytes(flipped(data, position))
        assert read_root(folder) in (whole, ({}, {})), position
    file.write_bytes(data.replace(b'"horizon": 1.0', b'"horizon": 3.0', 1))
    with pytest.raises(bp.InputError, match=r"damaged zarr\.json.*--overwrite"):
        bp.open_solution("solve")
    assert bp.solve(LINEAR, LOOSE, store="solve", overwrite=True).attrs["problem"]["horizon"] == 1


@pytest.mark.parametrize("key", ["problem", "settings", "grid", "status", "report"])
def test_a_root_with_no_checksum_that_lacks_an_attribute_is_refused(key, stores, bsde):
    root = json.loads(Path("solve/zarr.json").read_text())
    del root["attributes"][key]
    Path("solve/zarr.json").write_text(json.dumps(root))
    code, _, err = bsde("info", "solve")
    assert (code, "damaged" in err) == (2, True)


def test_a_shelved_group_with_any_flipped_bit_or_under_another_name_counts_as_absent(tmp_path):
    (tmp_path / "_bsde").mkdir()
    shelf, file = FolderShelf(LocalFolder(str(tmp_path)), "results"), tmp_path / "_bsde/results/round.npz"
    shelf.put("round", {"sum": [1.5, 2.5], "count": 7})
    assert {name: values.tolist() for name, values in shelf.get("round").items()} == {"sum": [1.5, 2.5], "count": 7}
    data = file.read_bytes()
    file.with_stem("other").write_bytes(data)
    assert shelf.get("other") is None
    for damaged in (b"", data[:-1], *(flipped(data, position, position % 8) for position in range(len(data)))):
        file.write_bytes(damaged)
        assert shelf.get("round") is None


@pytest.mark.parametrize("stride", [401, pytest.param(37, marks=pytest.mark.slow)])
def test_a_damaged_export_is_refused_or_reads_as_it_was(stride, tmp_path):
    ds, file = bp.open_solution(FIXTURES / "conditions.zarr").load(), tmp_path / "out.nc"
    bp.export(ds, file)
    data = file.read_bytes()
    for position in range(0, len(data), stride):
        zeroed = (data[:position] + bytes(64) + data[position + 64 :])[: len(data)]
        file.write_bytes(zeroed if position % 2 else flipped(data, position, position // 2 % 8))
        try:
            found = bp.open_solution(file)
        except bp.InputError:
            continue
        xr.testing.assert_equal(found, ds)
        assert found.attrs == ds.attrs


def test_another_tool_may_add_to_an_export_but_not_change_it(tmp_path):
    ds = bp.open_solution(FIXTURES / "conditions.zarr")
    bp.export(ds, tmp_path / "out.nc")
    plain = xr.load_dataset(tmp_path / "out.nc")
    plain.assign(twice=2 * plain.u).assign_attrs(desk="rates").to_netcdf(tmp_path / "added.nc")
    xr.testing.assert_equal(bp.open_solution(tmp_path / "added.nc").drop_vars("twice"), ds)
    plain.assign(u=2 * plain.u).to_netcdf(tmp_path / "changed.nc")
    with pytest.raises(bp.InputError, match="'u' fails its checksum"):
        bp.open_solution(tmp_path / "changed.nc")
    bp.export(plain.isel(time=[0]), tmp_path / "first.nc")
    xr.testing.assert_identical(bp.open_solution(tmp_path / "first.nc"), ds.isel(time=[0]))


def test_an_export_with_no_checksums_opens(bsde):
    """The release that wrote the stores of format 2 wrote this file from one of them. It is never rewritten."""
    xr.testing.assert_identical(
        bp.open_solution(FIXTURES / "conditions.nc"), bp.open_solution(FIXTURES / "conditions.zarr")
    )
    Path("old.nc").write_bytes((FIXTURES / "conditions.nc").read_bytes().replace(b'"horizon"', b'"horizoo"'))
    assert bsde("info", "old.nc")[::2] == (2, "Error: old.nc is damaged: it lacks the attribute problem.horizon.\n")


def test_names_and_integers_beyond_netcdf_read_back(tmp_path):
    ds = bp.open_solution(FIXTURES / "conditions.zarr")
    extra = {"Δ": ds.u.assign_attrs({"é": "ü", "seen": 2**40}), "é": 1.5, "u0394": 2.5, "a/b": ("σ", [2**31, -(2**53)])}
    ds = ds.assign(extra).assign_coords({"σ": ["α", "b"], "τ": ds.time + 1})
    ds = ds.assign_attrs({"seed": 2**31, "more": 2**80, "Γ": {"n": np.int64(3)}, "note": "né", "none": ""})
    bp.export(ds, tmp_path / "out.nc")
    xr.testing.assert_identical(bp.open_solution(tmp_path / "out.nc"), ds)
    assert all(name.isascii() for name in xr.load_dataset(tmp_path / "out.nc").variables)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda ds: ds.isel(time=[]), "empty along 'time'"),
        (lambda ds: ds.sel(S=slice(900, 999)), "empty along 'S'"),
        (lambda ds: ds.assign(huge=2**60 + 1), "'huge' has integers beyond"),
        (lambda ds: ds.assign(wave=1j * ds.u), "cannot hold"),
        (lambda ds: ds.assign_attrs(owner=object()), "cannot hold"),
    ],
)
def test_what_netcdf_cannot_hold_is_refused_and_csv_has_its_heading(change, reason, tmp_path):
    ds = change(bp.open_solution(FIXTURES / "conditions.zarr"))
    with pytest.raises(bp.InputError, match=reason):
        bp.export(ds, tmp_path / "out.nc")
    assert not list(tmp_path.iterdir())
    bp.export(ds, tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().startswith("time,S,u,")
