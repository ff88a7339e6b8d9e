import numpy as np
import pytest
from scipy.stats import norm

import bsde_pipeline as bp
from bsde_pipeline.grids import FullGrid, together
from bsde_pipeline.steppers.choice import choose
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


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 3))])
def test_the_bar_of_one_sampled_step_covers_the_worst_of_its_many_points(seed):
    equation, truth = geometric_basket(seed, 3, digital=seed % 2)
    ds = assert_meets(equation, 1e-3 if seed % 2 else 4e-3, truth, stepper="quadrature")
    assert ds.attrs["settings"]["steps"] == 1


def test_a_corner_where_two_discontinuities_meet():
    equation = problem(dimension=3, diffusion=1, driver=0, terminal="(x[0] > 0.2)*(x[1] > -0.1)")
    assert_meets(equation, 3e-3, lambda x: norm.cdf(x[0] - 0.2) * norm.cdf(x[1] + 0.1), stepper="quadrature")


def test_a_grid_whose_domain_spans_one_cell_is_blamed_by_a_finer_one():
    equation, truth = geometric_basket(0, 3, digital=False)
    with pytest.warns(bp.AccuracyWarning, match="largest source is grid"):
        ds = bp.solve(equation, bp.Settings(stepper="quadrature", tolerance=4e-3, grid={"points": 7}))
    assert ds["error"] / 10 < cases.true_error(ds, truth) <= ds["error"]


def test_the_step_has_order_two_with_z():
    equation, truth = cases.load("regulator", "problem.dimension=3")[0], cases.truth("regulator", "problem.dimension=3")
    counts, grid = np.array([8, 16, 32]), {"interpolation": "chebyshev", "level": 3}
    solved = [bp.solve(equation, bp.Settings(stepper="quadrature", steps=count, grid=grid)) for count in counts]
    assert order(1 / counts, [cases.true_error(ds, truth) for ds in solved]) == pytest.approx(2, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "tolerance", "fields"),
    [("regulator", 1e-4, {"grid": {"kind": "sparse"}}), ("mean_call", 3e-3, {})],
)
def test_auto_takes_it_where_it_is_much_the_fastest(name, tolerance, fields):
    ds = bp.solve(cases.load(name, "problem.dimension=3")[0], bp.Settings(tolerance=tolerance, **fields))
    x, u = cases.known(name, "problem.dimension=3")
    assert ds.attrs["stepper"] == "quadrature"
    assert np.abs(bp.evaluate(ds, 0, *x) - u).max() <= ds["error"] <= tolerance


@pytest.mark.slow
def test_an_event_between_two_sampled_steps():
    """Halving every price half-way is halving them at the start."""
    equation, truth = geometric_basket(1, 3, digital=False)
    halved = equation.replace(domain=[160, 240], events=[{"times": [0.5], "state": "x/2"}])
    assert assert_meets(halved, 0.1, lambda x: truth(x / 2), stepper="quadrature").attrs["settings"]["steps"] == 2


@pytest.mark.parametrize(
    ("changes", "refusal", "server"),
    [
        ({"boundary": {"all": {"value": 0}}}, "boundary conditions", "implicit"),
        ({"driver": "-100*y**3"}, "a stiff driver", "implicit"),
        ({"obstacle": 0}, "obstacles, events or a kinked g[^.]*", "implicit"),
        ({"driver": "abs(y - 0.5)", "dimension": 6}, "a kinked driver[^.]*", "branching"),
    ],
)
def test_what_it_refuses_another_stepper_takes(changes, refusal, server):
    equation = problem(**{"dimension": 3, "terminal": "cos(sum(x))"} | changes)
    with pytest.raises(bp.InputError, match=f'quadrature cannot take {refusal}. Use .*"{server}"'):
        bp.solve(equation, bp.Settings(stepper="quadrature"))
    with np.errstate(all="ignore"):
        assert choose(equation, bp.Settings()).stepper.name == server


@pytest.mark.parametrize("shape", [(9,), (7, 6), (5, 6, 7)])
def test_splines_evaluated_together_give_the_same_bits_as_alone(shape):
    rng = np.random.default_rng(0)
    grid = FullGrid(tuple(np.sort(rng.random(count)) for count in shape), "cubic")
    functions, x = [*map(grid.fit, rng.random((3, grid.size)))], rng.random((len(shape), 5, 61))
    np.testing.assert_array_equal(together(functions)(x), [function(x) for function in functions])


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
