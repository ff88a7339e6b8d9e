import numpy as np
import pytest
from scipy.stats import norm

import bsde_pipeline as bp
from bsde_pipeline.grids import FullGrid, together
from bsde_pipeline.grids.roughness import quintic_midpoints
from pipelines import cases
from tests.support import assert_meets, order, problem


def geometric_basket(seed, dimension, digital):
    """A problem and its closed form."""
    rng = np.random.default_rng(seed)
    vol, weights, rho = rng.uniform(0.15, 0.4, dimension), rng.dirichlet([3] * dimension), rng.uniform(-0.2, 0.7)
    mean = "exp(sum(w*log(x)))"
    equation = bp.Problem(
        dimension=dimension,
        domain=[80, 120],
        horizon=1,
        drift="0.03*x",
        diffusion="vol*x",
        correlation=rho,
        driver="-0.03*y",
        terminal=f"{mean} > 100" if digital else f"max({mean} - 100, 0)",
        parameters={"w": weights, "vol": vol},
    )
    spread = np.sqrt((1 - rho) * np.square(weights * vol).sum() + rho * (weights @ vol) ** 2)

    def truth(x):
        ahead = (weights @ np.log(x / 100) + weights @ (0.03 - vol**2 / 2)) / spread
        call = 100 * (np.exp(ahead * spread + spread**2 / 2) * norm.cdf(ahead + spread) - norm.cdf(ahead))
        return np.exp(-0.03) * (norm.cdf(ahead) if digital else call)

    return equation, truth


@pytest.mark.parametrize("seed", range(4))
def test_the_bar_of_one_sampled_step_covers_the_worst_of_its_many_points(seed):
    equation, truth = geometric_basket(seed, 2 + seed // 2, digital=seed % 2)
    ds = assert_meets(equation, 1e-3 if seed % 2 else 4e-3, truth, stepper="quadrature")
    assert ds.attrs["settings"]["steps"] == 1


def test_an_oblique_discontinuity_in_two_dimensions_reaches_six_digits():
    equation, truth = geometric_basket(7, 2, digital=True)
    assert_meets(equation, 1e-6, truth, stepper="quadrature")


def test_a_corner_that_lines_cannot_cross_is_left_to_nets():
    equation = problem(dimension=2, diffusion=1, driver=0, terminal="(x[0] > 0.2)*(x[1] > -0.1)")
    assert_meets(equation, 1e-3, lambda x: norm.cdf(x[0] - 0.2) * norm.cdf(x[1] + 0.1), stepper="quadrature")


def test_steps_taken_many_at_a_time_read_moving_obstacles_at_their_own_times():
    """The same driver, written so that it is not known to be a discount, takes its steps one by one."""
    game = {
        "terminal": "max(x, 0)",
        "obstacle": "max(x, 0) - 0.1*sin(3*(1 - t))",
        "upper_obstacle": "abs(x) + 0.1 + t/9",
    }
    settings = bp.Settings(stepper="quadrature", steps=24, grid={"points": 81, "box": [-4, 4]})
    many, single = (bp.solve(problem(driver=each, **game), settings) for each in ("-y/2", "-y/2 + 1e-13*sin(y + t)"))
    assert many.exercise.min() == -1
    assert many.exercise.max() == 1
    np.testing.assert_allclose(many.u, single.u, atol=1e-8)


@pytest.mark.parametrize("shape", [(9,), (7, 6), (5, 6, 7)])
def test_splines_evaluated_together_give_the_same_bits_as_alone(shape):
    rng = np.random.default_rng(0)
    grid = FullGrid(tuple(np.sort(rng.random(count)) for count in shape), "cubic")
    functions, x = [*map(grid.fit, rng.random((3, grid.size)))], rng.random((len(shape), 5, 61))
    np.testing.assert_array_equal(together(functions)(x), [each(x) for each in functions])


def test_quintics_between_knots_have_order_six():
    def error(count):
        knots = (np.linspace(0, 1, count) ** 1.1, np.linspace(-1, 1, count))
        points = FullGrid(knots, "cubic").points
        x, values = quintic_midpoints(knots, np.sin(3 * points[0] + points[1]), np.array([[0.3, 0.7], [-0.5, 0.5]]))
        return np.abs(values - np.sin(3 * x[0] + x[1])).max()

    assert order([16, 32, 64], [error(17), error(33), error(65)]) == pytest.approx(-6, abs=0.2)


def test_axes_that_span_decades_take_splines_in_a_logarithm_and_keep_them_in_the_store(tmp_path):
    equation = bp.Problem(
        dimension=3,
        domain=[0.5, 2],
        horizon=6,
        drift="x/8",
        diffusion="x/2",
        driver="-y/10",
        terminal="cos(sum(log(x))/3)",
    )
    bp.solve(equation, bp.Settings(stepper="quadrature", tolerance=2e-3), store=tmp_path / "wide.zarr")
    ds = bp.open_solution(tmp_path / "wide.zarr")
    assert len(ds.attrs["grid"]["origins"]) == 3
    assert cases.true_error(ds, lambda x: np.exp(-0.6 - 0.25) * np.cos(np.log(x).mean(axis=0))) <= ds["error"] <= 2e-3
