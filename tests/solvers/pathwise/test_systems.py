"""`estimate` on systems, against closed forms and the references of the worked cases."""

import json
import math

import numpy as np
import pytest
from distributed import Client
from scipy.linalg import expm
from scipy.special import ndtr

import bsde_pipeline as bp
from bsde_pipeline.cli.point_plots import figure_of_points
from bsde_pipeline.execution.runners import InProcess
from pipelines import cases
from tests.solvers.pathwise.support import assert_meets, estimated
from tests.support import assert_same_bits, settings_flags

ROUGHLY = bp.Settings(tolerance=0.03, budget=2)
SWITCHING = {"a": "2*(b - y)", "b": "3*(a - y)"}


def pair(**keys):
    return bp.Problem(**{"unknowns": ["a", "b"], "horizon": 1, "diffusion": 1, "driver": 0} | keys)


def waves(coupling, volatilities, ends, x, velocities=((0, 0), (0, 0))):
    """u at x for the driver coupling·y + velocities·∂y/∂x and g = ends·cos(x), which stay multiples of exp(ix)."""
    rates = np.array(coupling) - np.diag(np.square(volatilities)) / 2 + 1j * np.array(velocities)
    return (expm(rates) @ ends * np.exp(1j * x)).real


@pytest.fixture(scope="module")
def regimes(tmp_path_factory):
    problem = pair(diffusion={"a": 1, "b": 0.4}, driver=SWITCHING, terminal={"a": "cos(x)", "b": "2*cos(x)"})
    store = tmp_path_factory.mktemp("system") / "regimes.zarr"
    return problem, store, bp.estimate(problem, [0.3, 1], settings=ROUGHLY, store=store)


def test_each_unknown_moves_by_its_own_dynamics(regimes):
    ds, truth = regimes[2], np.array([waves([[-2, 2], [3, -3]], [1, 0.4], [1, 2], x) for x in (0.3, 1)]).T
    assert ds.u.dims == ("unknown", "point")
    assert ds.unknown.values.tolist() == ["a", "b"]
    assert (abs(ds.u - truth) <= ds["error"]).all()
    z = -np.array([[1], [0.4]]) * truth * np.tan([0.3, 1])
    assert (abs(ds.z.isel(component=0) - z) < 4 * ds.z_stderr.isel(component=0) + 0.01).all()


def test_the_store_is_printed_and_exported(regimes, bsde, tmp_path):
    _, store, ds = regimes
    code, out, _ = bsde("info", store)
    assert code == 0
    assert [line[:10] for line in out.splitlines() if " = " in line and "±" in line] == [
        *("a(0, [0.3]", "b(0, [0.3]", "a(0, [1]) ", "b(0, [1]) ")
    ]
    assert bsde("export", store, "-o", tmp_path / "regimes.nc")[0] == 0
    assert (bp.open_solution(tmp_path / "regimes.nc").u == ds.u).all()


def test_the_picture_has_a_panel_for_each_unknown(regimes, bsde, tmp_path):
    _, store, ds = regimes
    assert bsde("plot", store, "-o", tmp_path / "regimes.png")[0] == 0
    for axes, name in zip(figure_of_points(ds, "regimes", None).axes, "ab", strict=True):
        assert axes.get_ylabel() == name
        assert axes.lines[0].get_xydata().T.tolist() == [[0.3, 1], ds.u.sel(unknown=name).values.tolist()]


def test_paths_through_the_surrogate_follow_each_unknown(regimes):
    paths = bp.simulate(regimes[2], 0.3, paths=2000, times=[0.5, 1])
    assert paths.Y.dims == ("time", "unknown", "path")
    np.testing.assert_allclose(paths.X.isel(time=1).std("path")[:, 0], [1, 0.4], rtol=0.07)
    heights = expm(0.5 * (np.array([[-2, 2], [3, -3]]) - np.diag([0.5, 0.08]))) @ [1, 2]
    missed = paths.Y.isel(time=0) - heights[:, None] * np.cos(paths.X.isel(time=0, component=0))
    assert abs(missed).mean() < 0.03


@pytest.mark.slow
def test_an_interrupted_run_resumes_to_the_same_bits(regimes, tmp_path, monkeypatch):
    (problem, _, stored), run, graphs = regimes, InProcess.map, []

    def interrupted(self, *given):
        graphs.append(given[1])
        if len(graphs) == 8:
            raise KeyboardInterrupt
        return run(self, *given)

    monkeypatch.setattr(InProcess, "map", interrupted)
    with pytest.raises(KeyboardInterrupt):
        bp.estimate(problem, [0.3, 1], settings=ROUGHLY, store=tmp_path / "a")
    assert_same_bits(stored, bp.estimate(problem, [0.3, 1], settings=ROUGHLY, store=tmp_path / "a"))
    assert graphs[8] == graphs[7]


@pytest.mark.slow
def test_the_same_bits_on_a_cluster(regimes, tmp_path):
    problem, _, stored = regimes
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with Client(n_workers=1, threads_per_worker=2, **local) as client:
        assert_same_bits(stored, bp.estimate(problem, [0.3, 1], settings=ROUGHLY, store=tmp_path / "a", client=client))


def test_the_command_prints_each_point_and_unknown_in_order(bsde):
    file = cases.PROBLEMS / "close_out.toml"
    code, out, _ = bsde("estimate", file, "--at", 100, "--at", 120, "--time", 5, "--json", "--workers", 0)
    rows = [(row["x"], row["unknown"], row["u"]) for row in json.loads(out)]
    assert code == 0
    assert rows == [([100], "V", -10), ([100], "adjustment", 0), ([120], "V", 10), ([120], "adjustment", 0)]


@pytest.mark.slow
def test_close_out_with_a_tolerance_for_each_and_a_bound_where_it_holds(bsde):
    """The adjustment's driver is concave in V, and passes nothing back to it."""
    flags = settings_flags("tolerance={ V = 0.1, adjustment = 0.02 }")
    code, out, _ = bsde("estimate", cases.PROBLEMS / "close_out.toml", "--at", 100, "--json", "--workers", 0, *flags)
    assert code == 0
    for row, truth, tolerance in zip(json.loads(out), (5.3221226, -2.3864923), (0.1, 0.02), strict=True):
        assert abs(row["u"] - truth) <= row["error"] <= row["tolerance"] == tolerance
    assert "lower" not in row
    assert row["upper"] >= truth


@pytest.mark.slow
def test_a_pair_in_a_hundred_dimensions():
    ds = assert_meets(cases.load("picard_pair")[0], 0, 1e-3, [0.218948, 4.677535])
    assert ds.z.shape == (2, 100)


@pytest.mark.slow
def test_a_fast_rotation_has_no_comparison_principle():
    spinning = pair(driver={"a": "12*b", "b": "-12*a"}, terminal={"a": "cos(x)", "b": 0})
    ds = assert_meets(spinning, 0.3, 0.01, waves([[0, 12], [-12, 0]], [1, 1], [1, 0], 0.3))
    assert np.isinf([ds.lower, ds.upper]).all()


@pytest.mark.slow
def test_stiff_coupling_of_unknowns_of_very_different_sizes_of_which_one_has_no_noise():
    driver = {"a": "400*(b/1e8 - y)", "b": "200*(1e8*a - y)"}
    stiff = pair(diffusion={"a": 1, "b": 0}, driver=driver, terminal={"a": "cos(x)", "b": "3e8*cos(x)"})
    truth = waves([[-400, 400], [200, -200]], [1, 0], [1, 3], 0.3) * [1, 1e8]
    assert_meets(stiff, 0.3, {"a": 0.08, "b": 8e6}, truth)


@pytest.mark.slow
def test_an_unknown_reads_its_own_gradient_and_another():
    sloped = pair(driver={"a": "0.5*z[0] + b", "b": "0.4*z_a[0]"}, terminal={"a": "cos(x)", "b": "cos(x)"})
    assert_meets(sloped, 0.3, 0.01, waves([[0, 1], [0, 0]], [1, 1], [1, 1], 0.3, [[0.5, 0], [0.4, 0]]))


@pytest.mark.slow
def test_the_gradient_of_an_unknown_with_other_dynamics_is_left_to_the_remainder():
    sloped = pair(diffusion={"a": 1, "b": 0.5}, driver={"a": "b", "b": "0.4*z_a[0]"}, terminal="cos(x)")
    assert_meets(sloped, 0.3, 0.08, waves([[0, 1], [0, 0]], [1, 0.5], [1, 1], 0.3, [[0, 0], [0.4, 0]]))


@pytest.mark.slow
def test_one_python_function_for_all_in_forward_time():
    """a = cos(x)·exp(-t/2), and the source of b makes it a²."""

    def driver(t, x, y):
        a, _ = np.asarray(y, float)
        return np.array([0 * a, a * a - np.exp(-t) * np.sin(np.asarray(x, float)[0]) ** 2 - y[1]])

    squared = pair(driver=driver, initial={"a": "cos(x)", "b": "cos(x)^2"})
    assert_meets(squared, 0.3, 0.02, [math.cos(0.3) * math.exp(-0.5), math.cos(0.3) ** 2 / math.e], budget=4)


@pytest.mark.slow
def test_american_puts_in_two_regimes():
    ds = assert_meets(cases.load("regimes")[0], 9, 0.15, [1.9719963, 1.8824531], budget=6)
    assert (ds.lower <= [1.9719963, 1.8824531]).all()
    assert (ds.upper >= [1.9719963, 1.8824531]).all()
    assert np.isfinite([ds.lower, ds.upper]).all()


@pytest.mark.slow
def test_an_event_passes_one_unknown_on_to_another_with_other_dynamics():
    """Where x < 0 at the middle, a becomes b, whose paths have the variance 4."""
    knock_in = [{"times": [0.5], "value": {"a": "where(x < 0, b, y)"}}]
    problem = pair(diffusion={"a": 1, "b": 2}, terminal={"a": 0, "b": "x^2"}, events=knock_in)
    assert_meets(problem, 0, 0.1, [(0.5 + 2) / 2, 4])


@pytest.mark.slow
def test_a_choice_between_unknowns_on_shared_paths():
    choice = [{"times": [0.5], "value": {"a": "max(y, b)"}}]
    assert_meets(pair(terminal={"a": 0, "b": "x"}, events=choice), 0, 0.01, [math.sqrt(0.25 / math.pi), 0])


@pytest.mark.slow
def test_faces_pay_each_unknown_its_own_value():
    """Paths from 1 touch 0 with the chance 2Φ(-1/σ)."""
    faces = {"x0_low": {"value": {"a": 1, "b": 5}}}
    problem = pair(domain=[0, 2], diffusion={"a": 1, "b": 2}, terminal=0, boundary=faces)
    assert_meets(problem, 1, 0.05, [2 * ndtr(-1), 10 * ndtr(-0.5)])
    assert bp.estimate(problem, 0).u.values.tolist() == [1, 5]


@pytest.mark.slow
def test_a_rare_source_of_one_unknown_enters_the_bar_of_the_other():
    seeded = pair(dimension=10, driver={"a": "b", "b": 0}, terminal={"a": 0, "b": "1e10*exp(-50*sum(x^2))"})
    ds = estimated(seeded, 0, 0.01, budget=2)
    assert not ds.trusted.any()
    assert (abs(ds.u - 1e10 / 101**5) <= ds["error"]).all()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"events": [{"times": [0.5], "state": {"a": "x + 1"}}]}, "different states"),
        ({"diffusion": {"a": 1, "b": 2}, "events": [{"times": [0.5], "value": {"a": "max(y, b)"}}]}, "chooses between"),
        ({"driver": {"a": "500*max(b - y, 0)", "b": 0}}, "stiff penalty"),
        ({"diffusion": {"a": "sqrt(x + 1)", "b": 3}, "driver": SWITCHING}, "across a boundary"),
    ],
)
def test_mixes_that_only_a_grid_takes_are_refused(keys, words):
    with pytest.raises(bp.InputError, match=f"{words}.*bsde solve"):
        estimated(pair(terminal={"a": "sin(x)", "b": "cos(x)"}, **keys), 0, 0.1)
