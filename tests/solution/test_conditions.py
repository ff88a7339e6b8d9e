"""Reading a solution that has obstacles, events or faces."""

from pathlib import Path

import numpy as np
import pytest
from scipy.special import ndtr

import bsde_pipeline as bp
from bsde_pipeline.cli.plots import figure_of
from tests.support import problem

SETTINGS, PATHS, X = bp.Settings(tolerance=1e-3), 20_000, np.linspace(-1, 1, 201)
PUT = bp.Problem(
    domain=[28, 48],
    horizon=1,
    drift="0.06*x",
    diffusion="0.2*x",
    driver="-0.06*y",
    terminal="max(40 - x, 0)",
    obstacle="max(40 - x, 0)",
)


@pytest.fixture(scope="module")
def put():
    return bp.solve(PUT, bp.Settings(tolerance=2e-3))


def assert_mean(samples, expected, bias=0.0):
    assert abs(float(samples.mean()) - expected) <= 4 * float(samples.std()) / np.sqrt(samples.size) + bias


def test_never_below_the_obstacle_and_g_itself_at_the_horizon(put):
    t, x = np.linspace(0, 1, 203)[:, None], np.linspace(28, 48, 401)
    assert (bp.evaluate(put, t, x) >= np.maximum(40 - x, 0)).all()
    np.testing.assert_array_equal(bp.evaluate(put, 1, x), np.maximum(40 - x, 0))


def test_never_above_an_upper_obstacle():
    ds = bp.solve(problem(driver=1, terminal=0, upper_obstacle="0.5 + x**2/4"), bp.Settings(tolerance=1e-2))
    assert (bp.evaluate(ds, np.linspace(0, 1, 53)[:, None], X) <= 0.5 + X**2 / 4).all()
    assert bp.evaluate(ds, 0, 0, variable="exercise") == -1


def test_exact_on_a_dirichlet_face_between_times_and_grid_points():
    faces = {"x0_high": {"value": "sin(5*t + 3*x[1])"}}
    ds = bp.solve(problem(dimension=2, driver=0, terminal=0, boundary=faces), bp.Settings(steps=2, grid={"points": 9}))
    t = np.linspace(0, 0.99, 12)[:, None]
    np.testing.assert_array_equal(bp.evaluate(ds, t, 1, X), np.sin(5 * t + 3 * X))


@pytest.mark.parametrize("value", ["y + 5*(x > 0)", lambda t, x, y: y + 5], ids=["formula", "function"])
def test_never_across_an_event(value):
    ds = bp.solve(problem(driver=0, events=[{"times": [0.4], "value": value}]), SETTINGS)
    coupon = 5 * ((X > 0) | callable(value))
    for t, paid in ((0.4, coupon), (0.4 + 1e-7, 0), (0.41, 0)):
        np.testing.assert_allclose(bp.evaluate(ds, t, X), np.exp((t - 1) / 8) * np.cos(X) + paid, atol=1e-3)
    far = np.array([-1, 1.0])
    np.testing.assert_allclose(bp.evaluate(ds, 0.4 - 1e-7, far), bp.evaluate(ds, 0.4, far), atol=1e-3)


def test_an_events_exercise_is_marked_at_its_date_alone_and_between_grid_points():
    ds = bp.solve(problem(driver=0, terminal="x", events=[{"times": [0.4], "value": "max(y, 0.123)"}]), SETTINGS)
    marks = bp.evaluate(ds, [[0.399], [0.4], [0.401]], [0.122, 0.124], variable="exercise")
    assert marks.tolist() == [[0, 0], [1, 0], [0, 0]]


def test_paths_stop_where_exercise_is_optimal(put):
    """Longstaff and Schwartz's put is worth 4.4867, and 3.84 if it is never exercised early."""
    paths = bp.simulate(put, 36, paths=4000, times=[0, 0.5, 1])
    assert_mean(np.exp(-0.06 * paths.stop_time.fillna(1)) * paths.Y[-1], 4.4867, bias=0.01)
    early = paths.isel(path=paths.stop_time.values <= 0.5)
    assert early.stopped[1:].all()
    assert not early.Z[1:].any()
    np.testing.assert_array_equal(early.Y[-1], 40 - early.X[1, :, 0])
    assert 32.5 < early.X[-1].median() < 34.5


def test_paths_stop_on_a_face_by_the_law_of_the_first_passage():
    ds = bp.solve(problem(driver=0, terminal=0, boundary={"x_high": {"value": "2 + t"}}), bp.Settings(tolerance=1e-2))
    paths = bp.simulate(ds, 0.6, paths=PATHS, times=[0.25, 1])
    for t in (0.25, 1):
        assert_mean(paths.stopped.sel(time=t), 2 * ndtr(-0.4 / (0.5 * np.sqrt(t))))
    ended = paths.isel(time=-1, path=paths.stopped.values[-1])
    assert (ended.X == 1).all()
    np.testing.assert_allclose(ended.Y, 2 + ended.stop_time)


def test_paths_reflect_and_wrap():
    for face, expected in (({"derivative": 0}, np.cos), ("periodic", np.sin)):
        walls = problem(domain=[0, "2*pi"], diffusion=1, driver=0, boundary={"x": face})
        x = bp.simulate(bp.solve(walls, SETTINGS), 0.3, paths=PATHS, times=[1]).X
        assert 0 <= x.min() < x.max() <= 2 * np.pi
        assert_mean(expected(x), expected(0.3) * np.exp(-0.5))
        assert (x > 5).any() == (face == "periodic")


def test_paths_jump_just_after_an_events_time_and_end_where_it_calls():
    events = [{"times": [0.25], "state": "x - 1"}, {"times": [0.5], "value": "where(x > -1, 7, y)"}]
    ds = bp.solve(problem(driver=0, events=events), bp.Settings(tolerance=1e-2))
    paths = bp.simulate(ds, 0, paths=PATHS, times=[0.25, 0.26, 0.5, 1])
    assert_mean(paths.X[0], 0)
    assert_mean(paths.X[1], -1)
    called = paths.X.values[2, :, 0] > -1
    np.testing.assert_array_equal(paths.stop_time, np.where(called, 0.5, np.nan))
    assert (paths.Y.values[2:, called] == 7).all()


def test_the_plot_draws_the_exercise_boundary(put):
    """It runs from 32.9 at time 0 to the strike."""
    (axes,) = (each for each in figure_of(put, "put", None).axes if each.get_title() == "u over time and space")
    x, t = np.vstack([path.vertices for path in axes.collections[-1].get_paths()]).T
    assert x[t.argmin()] == pytest.approx(32.9, abs=0.25)
    assert 38.5 < x[t.argmax()] <= 40.1
    assert "exercise boundary" in axes.get_legend_handles_labels()[1]


BASE = '[problem]\ndomain = [0, 1]\nhorizon = 1\ndiffusion = 0.5\ndriver = 0\nterminal = "x"\n'


@pytest.mark.parametrize(
    ("bad", "advice", "mended"),
    [
        ('events = [{times = [2], value = "y"}]', "in [0, 1]", 'events = [{times = [1], value = "y"}]'),
        ('obstacle = "x"\nupper_obstacle = 0.5', "max(", 'obstacle = "x"\nupper_obstacle = "max(0.5, x)"'),
        ('boundary.x0_low = "periodic"', 'x0 = "periodic"', 'boundary.x0 = "periodic"'),
        ("boundary.x0_lwo.value = 0", "Did you mean 'x0_low'", "boundary.x0_low.value = 0"),
        ('boundary.x0.value = "x"\n[solver.grid]\nkind = "sparse"', "solver.grid", 'boundary.x0.value = "x"'),
    ],
    ids=["date", "obstacles", "twin", "face", "grid"],
)
def test_bad_conditions_exit_2_with_a_mend_that_works(bsde, bad, advice, mended):
    command = "solve", "p.toml", "--store", "out", "--workers", 0, "--set", "solver.tolerance=0.05"
    Path("p.toml").write_text(BASE + bad)
    code, _, err = bsde(*command)
    assert (code, Path("out").exists()) == (2, False)
    assert advice in err
    Path("p.toml").write_text(BASE + mended)
    assert bsde(*command)[0] == 0


@pytest.mark.parametrize(("driver", "verdict"), [("z", "satisfies"), ("grad/2", "satisfies"), ("grad", "does NOT")])
def test_check_tells_z_from_the_gradient(bsde, driver, verdict):
    Path("p.toml").write_text(BASE.replace("driver = 0", f'driver = "{driver}"') + 'exact = "x + (1 - t)/2"')
    code, out, _ = bsde("check", "p.toml")
    assert code == 0
    assert f"exact          {verdict}" in out
