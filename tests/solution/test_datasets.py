"""A dataset that was selected, sorted, masked or damaged gives the right value, or the true reason why not."""

import shutil

import numpy as np
import pytest
import xarray as xr

import bsde_pipeline as bp
from tests.support import problem

GRIDS = {"cubic": {}, "chebyshev": {"interpolation": "chebyshev"}, "sparse": {"kind": "sparse"}}
T, X = np.array([[0], [0.3], [0.95]]), np.linspace(-1, 1, 7)
TRUTH = np.exp((T - 1) / 8) * np.sin(X + 1)


@pytest.fixture(scope="module", params=GRIDS)
def store(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("datasets") / "out.zarr"
    bp.solve(
        problem(driver=0, terminal="sin(x + 1)"), bp.Settings(tolerance=1e-3, grid=GRIDS[request.param]), store=path
    )
    return path


@pytest.fixture(scope="module")
def ds(store):
    return bp.open_solution(store).load()


def test_order_does_not_matter(ds):
    for changed in (ds.sortby("x0", ascending=False), ds.isel(time=slice(None, None, -1)), ds.transpose(), ds[["u"]]):
        np.testing.assert_allclose(bp.evaluate(changed, T, X), TRUTH, atol=1e-3)


def test_a_value_does_not_depend_on_what_else_is_asked(ds):
    assert bp.evaluate(ds, [0.99, 1], 0.123)[0] == bp.evaluate(ds, 0.99, 0.123)


def test_a_selection_of_times_serves_those_and_no_others(ds):
    ends = ds.isel(time=[0, -1])
    np.testing.assert_allclose(bp.evaluate(ends, 0, X), TRUTH[0], atol=1e-3)
    for t, variable in ((0.3, "u"), (0, "time_derivative")):
        with pytest.raises(bp.InputError, match="which this selection lacks"):
            bp.evaluate(ends, t, 0, variable=variable)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda ds: ds.where(ds.in_domain), r"If where\(\) masked them"),
        (lambda ds: ds.isel({ds.u.dims[1]: slice(None, None, 2)}), "not a selection in space"),
        (lambda ds: ds.assign_coords(x0=ds.x0 * 2), "no longer those of its grid"),
        (lambda ds: ds.assign_coords(time=ds.time * 0.99), "not those that were solved for"),
        (lambda ds: ds.drop_vars("time"), "lost its time"),
        (lambda ds: ds.u, "whole dataset"),
    ],
    ids=["masked", "thinned", "rescaled", "retimed", "timeless", "one variable"],
)
def test_other_changes_get_their_true_reason(ds, change, reason):
    with pytest.raises(bp.InputError, match=reason):
        bp.evaluate(change(ds), 0.3, 0)


@pytest.mark.parametrize("chunk", ["time/c/0", "x0/c/0", "u/c/0/0"])
@pytest.mark.filterwarnings("ignore:.*not recognized as a component")
def test_a_lost_chunk_is_named_also_through_plain_xarray(store, tmp_path, chunk):
    copy = shutil.copytree(store, tmp_path / "copy")
    (copy / chunk).unlink()
    for opened in (bp.open_solution, xr.open_zarr):
        with pytest.raises(bp.InputError, match="damaged"):
            bp.evaluate(opened(copy), 0, 0)


def test_the_bar_is_given_only_where_it_holds(ds):
    assert bp.evaluate(ds, 0, 1, variable="error") == ds["error"]
    for t, x in ((0.5, 0), (0, 1.1)):
        with pytest.raises(bp.InputError, match="the bar covers u at time 0 on the domain"):
            bp.evaluate(ds, t, x, variable="error")
