import numpy as np
import pytest

import bsde_pipeline as bp
from bsde_pipeline.steppers.schedule import Scheme, Slot, TimeInterpolant
from pipelines import cases
from tests.support import case_error, problem, quietly, solve_case


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "overrides", "limit"),
    [
        ("toy", ["steps=20"], 6e-5),
        ("log", ["steps=40"], 1e-6),
        ("sine", ["steps=40", "problem.dimension=2"], 7e-6),
        ("wave", ["steps=40"], 9e-6),
        ("toy", ["steps=5", "method=B", "substeps=4"], 8e-5),
        ("toy", ["steps=10", "method=picard", "substeps=2", "sweeps=4"], 4e-6),
        ("toy", ["steps=10", "sweeps=2"], 8e-6),
        ("toy", ["steps=10", "grid.interpolation=chebyshev", "polynomials.degree=2"], 4e-4),
        ("toy", ["steps=20", "grid.interpolation=quadratic", "paths.scheme=euler", "paths.step=0.01"], 8e-5),
    ],
)
def test_accuracy(name, overrides, limit):
    assert case_error(name, *overrides) < limit


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "limit"),
    [
        (["problem.dimension=3", "steps=20", "grid.level=4"], 1.3e-5),
        (["problem.dimension=4", "steps=20", "grid.level=4"], 1e-5),
        (["problem.dimension=8", "steps=6", "grid.level=4", "grid.interpolation=chebyshev"], 7e-4),
    ],
)
def test_sine_on_sparse_grids(overrides, limit):
    assert case_error("sine", *overrides, relative=True) < limit


@pytest.mark.slow
def test_a_sparse_grid_stays_stable_over_many_steps():
    assert case_error("sine", "steps=160", "grid.level=4", relative=True) < 5e-5


@pytest.mark.slow
def test_cosine_improves_with_the_grid():
    errors = [case_error("cosine", "steps=20", "grid.interpolation=chebyshev", f"grid.level={n}") for n in (3, 4, 5)]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 1e-3


def test_sweeps_cut_the_error_of_long_steps():
    fixed = "steps=2", "polynomials.pieces=80", "grid.points=41"
    assert quietly(case_error, "toy", *fixed, "sweeps=3") < quietly(case_error, "toy", *fixed) / 5


@pytest.mark.slow
def test_picard_stops_once_its_change_is_noise():
    fixed = "steps=4", "method=picard", "sweeps=30", "grid.points=21", "sampling.stderr=1e-4"
    from_zero, from_truth = (solve_case("toy", *fixed, f"prior={prior}") for prior in ("0", "decay*cos(x)"))
    changes = from_zero.attrs["report"]["sweep_changes"]
    assert changes == sorted(changes, reverse=True)
    assert len(from_truth.attrs["report"]["sweep_changes"]) == 1 < len(changes) < 8
    assert cases.true_error(from_zero, cases.truth("toy")) < 1e-3


def test_each_method_takes_the_localiser_that_the_paper_gives_it():
    def localisers(method, sweep):
        return {step.slot.time: step.localiser for step in Scheme(method, 2, 2, 2).sweep(sweep)}

    assert localisers("B", 0) == {3: ((0, 4),), 2: ((0, 3), (0, 4)), 1: ((0, 2),), 0: ((0, 1), (0, 2))}
    assert set(localisers("picard", 0).values()) == {()}
    assert localisers("picard", 1)[0] == ((0, 0), (0, 1), (0, 2))
    assert [step.terminal for step in Scheme("B", 2, 2, 1).sweep(0)] == [Slot(0, 4)] * 2 + [Slot(0, 2)] * 2


@pytest.mark.parametrize(("linear", "expected"), [(True, [15, 20, 35]), (False, [20, 20, 40])])
def test_localisers_between_their_times(linear, expected):
    functions = [lambda x, level=level: level + 0 * x[0] for level in (10, 20, 40)]
    localiser = TimeInterpolant(np.array([0.0, 1, 2]), functions, linear)
    np.testing.assert_allclose(localiser(np.array([0.5, 1, 1.75]), np.zeros((1, 3))), expected)


def test_picard_clips_at_m_on_the_time_grid_and_more_widely_between():
    settings = bp.Settings(steps=4, method="picard", substeps=2, bound=1, grid={"points": 5})
    with pytest.warns(bp.AccuracyWarning, match="Truncation at M = 1"):
        ds = bp.solve(problem(diffusion=0, driver=1, terminal=1), settings)
    np.testing.assert_allclose(ds.u[:, 0], [1, 1.125] * 4 + [1])
    assert ds.truncated[0, 0] == pytest.approx(0.25)


def test_three_written_pieces_solve_the_toy_case():
    assert case_error("toy_three_pieces", "steps=20") < 1e-3


def test_written_pieces_replace_the_driver():
    pieces = {"breakpoints": [0], "coefficients": [[0, "-rate"], ["t*0 + 1"]]}
    equation = problem(diffusion=0, driver="7*y", terminal="x", parameters={"rate": 2}, domain=[-2, 2])
    ds = bp.solve(equation, bp.Settings(steps=4, polynomials=pieces, grid={"points": 81}))
    np.testing.assert_allclose(bp.evaluate(ds, 0, [-2, 2]), [-2 * np.exp(-2), 3], rtol=1e-2)


def test_pieces_follow_a_solution_that_leaves_the_range_of_g():
    ds = bp.solve(problem(diffusion=0, driver="1/y", terminal=1, horizon=12), bp.Settings(steps=48, grid={"points": 5}))
    np.testing.assert_allclose(ds.u[0], 5, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "regular", "adaptive"),
    [
        ("front", ["grid.level=8"], ["grid.refine=local", "grid.threshold=1e-3"]),
        (
            "two_of_six",
            ["grid.interpolation=chebyshev", "grid.level=4"],
            ["grid.interpolation=chebyshev", "grid.refine=dimension", "grid.threshold=1e-3"],
        ),
    ],
)
def test_adaptive_grids_need_a_third_of_the_points(name, regular, adaptive):
    wide, lean = (solve_case(name, "steps=10", *keys) for keys in (regular, adaptive))
    assert lean.sizes["point"] <= wide.sizes["point"] / 3
    assert cases.true_error(lean, cases.truth(name)) <= cases.true_error(wide, cases.truth(name))


@pytest.mark.parametrize("manner", ["local", "dimension"])
def test_refinement_does_not_chase_noise(manner):
    closed = problem(dimension=2, diffusion="0.3*(1 - x**2)", driver="-0.2*y", terminal=1)
    grid = {"refine": manner, "threshold": 1e-7, "level": 2}
    ds = bp.solve(closed, bp.Settings(steps=2, estimator="published", grid=grid, sampling={"stderr": 0.02}))
    assert ds.stderr.max() > 1e-3
    assert ds.sizes["point"] <= 3 * 21


def test_refinement_follows_a_front_that_g_does_not_have():
    source = problem(diffusion="0.02*(1 - x**2)", driver="tanh(40*(x - 0.3)) - y", terminal=0)
    ds = bp.solve(source, bp.Settings(steps=4, grid={"refine": "local", "threshold": 1e-3}))
    assert (np.abs(ds.x0 - 0.3) < 0.15).mean() > 0.5
