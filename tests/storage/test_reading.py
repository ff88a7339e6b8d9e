"""Stores under odd names, after other tools have been at them, and after they were damaged or replaced."""

import json
import os
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import bsde_pipeline as bp
from bsde_pipeline.storage.addresses import folder_at
from bsde_pipeline.storage.chunks import ChunkedArrays
from bsde_pipeline.storage.reading import read_root
from tests.support import assert_same_bits, problem, snapshot

SMALL = bp.Settings(steps=2, grid={"points": 9}, sampling={"stderr": 1})
OTHER = problem(terminal="sin(x)")


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bp.solve(problem(), SMALL, store=tmp_path / "out.zarr")
    return tmp_path / "out.zarr"


@pytest.mark.parametrize("name", ["my run.zarr", "100%25 [a]*?#.zarr", "é::$HOME"])
def test_a_path_and_its_addresses_name_one_folder(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    uri = (tmp_path / name).as_uri()
    ds = bp.solve(problem(), SMALL, store=uri)
    for address in (name, uri.replace("file://", "file://localhost"), uri.replace("file://", "file:")):
        assert_same_bits(bp.solve(problem(), SMALL, store=address), ds)
    assert os.listdir() == [name]


@pytest.mark.parametrize(
    ("address", "reason"),
    [
        ("~nosuchuser/out", r"unknown user.* \./~nosuchuser/out"),
        ("file://elsewhere/out", "neither this machine"),
        ("n" * 300, "too long"),
        ("a\0b", "null"),
        ("", "names no store"),
        (Path("s3://bucket/out"), "lost a slash"),
        ("s3://bucket", "s3://bucket/name.zarr"),
    ],
    ids=lambda each: repr(each)[:20],
)
def test_an_unusable_address_is_refused_with_the_reason(address, reason, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for use in (bp.open_solution, lambda at: bp.solve(problem(), SMALL, store=at)):
        with pytest.raises(bp.InputError, match=reason):
            use(address)
    assert os.listdir() == []


def test_a_folder_that_may_not_be_read_is_refused(tmp_path, monkeypatch):
    def refuse(path):  # Permissions would not stop root.
        raise PermissionError(13, "Permission denied")

    with monkeypatch.context() as patch, pytest.raises(bp.InputError, match="Permission denied"):
        patch.setattr(os, "scandir", refuse)
        bp.open_solution(tmp_path / "closed/out")


def test_overwriting_spares_a_store_within_the_store(store):
    bp.solve(OTHER, SMALL, store=store / "x1")
    before = snapshot(store)
    with pytest.raises(bp.InputError, match="holds another store, named x1"):
        bp.solve(OTHER, SMALL, store=store, overwrite=True)
    assert snapshot(store) == before


@pytest.mark.parametrize("fate", ["overwritten", "removed", "made anew"])
def test_a_dataset_that_outlives_its_store_says_so(fate, store):
    lazy, loaded = bp.open_solution(store), bp.open_solution(store).load()
    if fate != "overwritten":
        shutil.rmtree(store)
    if fate != "removed":
        bp.solve(OTHER, SMALL, store=store, overwrite=True)
    for ds in (lazy, pickle.loads(pickle.dumps(lazy))):
        with pytest.raises(bp.InputError, match=r"replaced or removed.*ds\.load"):
            ds.u.load()
    with pytest.raises(bp.InputError):
        bp.evaluate(lazy, 0, 0)
    assert_same_bits(loaded, bp.solve(problem(), SMALL))


def test_a_dataset_outlives_a_repair_and_a_change_of_folder(store):
    lazy = bp.open_solution("out.zarr")
    (store / "u/c/0/0").write_bytes(b"")
    with pytest.raises(bp.InputError, match=r"chunk u/c/0/0 of out\.zarr is missing or damaged"):
        lazy.u.load()
    bp.solve(problem(), SMALL, store=store)
    os.chdir(store)
    assert_same_bits(lazy, bp.solve(problem(), SMALL))


@pytest.mark.parametrize("name", ["time", "x0", "in_domain"])
@pytest.mark.parametrize("kept", [None, 0, 12])
def test_a_damaged_coordinate_is_named_at_opening_and_solving_repairs_it(name, kept, store):
    chunk = store / name / "c/0"
    chunk.unlink() if kept is None else chunk.write_bytes(chunk.read_bytes()[:kept])
    with pytest.raises(bp.InputError, match=f" {name}.* is missing or damaged"):
        bp.open_solution(store)
    assert_same_bits(bp.solve(problem(), SMALL, store=store), bp.solve(problem(), SMALL))


def test_a_damaged_root_is_named_and_overwriting_mends_it(store):
    (store / "zarr.json").write_text("{")
    with pytest.raises(bp.InputError, match=r"damaged zarr\.json.*--overwrite"):
        bp.open_solution(store)
    assert_same_bits(bp.solve(problem(), SMALL, store=store, overwrite=True), bp.solve(problem(), SMALL))


def unlist(store):
    root = json.loads((store / "zarr.json").read_text())
    (store / "zarr.json").write_text(json.dumps(root | {"consolidated_metadata": None}))


def append(store):
    ds = xr.open_zarr(store)
    ds.assign(twice=2 * ds.u)[["twice"]].to_zarr(store, mode="a")


def recompress(store):
    ds = xr.open_zarr(store).load().drop_encoding()
    ds.to_zarr(store, mode="w")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*onsolidated metadata")
@pytest.mark.parametrize("tool", [zarr.consolidate_metadata, unlist, append, recompress])
def test_a_store_that_other_tools_wrote_to_still_opens_and_resumes(tool, store):
    whole = bp.open_solution(store).load()
    tool(store)
    for _ in range(2):
        assert_same_bits(bp.open_solution(store)[list(whole)], whole)
        assert_same_bits(bp.solve(problem(), SMALL, store=store)[list(whole)], whole)
        (store / "u/c/0/0").unlink()
        ds = bp.solve(problem(), SMALL, store=store)
    if tool is append:
        np.testing.assert_array_equal(ds.twice, 2 * whole.u)
    assert_same_bits(bp.solve(OTHER, SMALL, store=store, overwrite=True), bp.solve(OTHER, SMALL))


@pytest.mark.filterwarnings("ignore:.*onsolidated metadata")
def test_a_copys_lost_chunk_does_not_read_as_zero(store):
    bp.open_solution(store).to_zarr("copy.zarr")
    Path("copy.zarr/u/c/0/0").unlink()
    with pytest.raises(bp.InputError, match="missing or damaged"):
        bp.evaluate(bp.open_solution("copy.zarr"), 0, 0)


def test_zarrs_own_settings_do_not_matter(tmp_path):
    with zarr.config.set({"default_zarr_format": 2, "array.order": "F"}):
        assert_same_bits(bp.solve(problem(), SMALL, store=tmp_path / "out"), bp.solve(problem(), SMALL))


def test_a_store_of_format_1_counts_as_whole():
    folder = folder_at(Path(__file__).parent / "format_1/full_cubic.zarr")
    assert ChunkedArrays(folder, read_root(folder)[1]).intact()
