import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

from bsde_pipeline.grids import SPARSE_GRIDS, Axis, ChebyshevGrid, FullGrid, restore
from bsde_pipeline.grids.refinement import refine, significant_surpluses
from tests.support import order

QUADRATIC, CHEBYSHEV = SPARSE_GRIDS["quadratic"], SPARSE_GRIDS["chebyshev"]
AXES = (Axis(0.5, 2), Axis(1, 3, origin=0.0))
UNEVEN = (np.geomspace(0.5, 2, 8), np.linspace(1, 3, 7))
GRIDS = [
    FullGrid(UNEVEN, "cubic"),
    FullGrid(UNEVEN, "quadratic"),
    ChebyshevGrid(AXES, (6, 9)),
    QUADRATIC.regular(AXES, 4),
    CHEBYSHEV.regular(AXES, 4),
]


def smooth(x):
    return np.exp(0.7 * x[0] + 0.4 * x[-1])


def inside(grid, count=3000):
    return np.random.default_rng(0).uniform(grid.box[:, :1], grid.box[:, 1:], (len(grid.box), count))


def error(grid, function=smooth):
    x = inside(grid)
    return np.abs(grid.fit(function(grid.points))(x) - function(x)).max()


@pytest.mark.parametrize("grid", GRIDS)
class TestEveryGrid:
    def test_interpolates_any_values(self, grid):
        values = np.random.default_rng(1).normal(size=grid.size)
        np.testing.assert_allclose(grid.fit(values)(grid.points), values, atol=1e-11)

    def test_holds_its_edge_value_outside_and_passes_nan_on(self, grid):
        function = grid.fit(smooth(grid.points))
        values = function(np.array([[-9, 0.5, np.inf, 2, np.nan], [2, 2, 7, 3, 2]]))
        np.testing.assert_allclose(values[[0, 2]], values[[1, 3]])
        assert np.isnan(values[4])

    def test_round_trips_through_plain_data(self, grid):
        again = restore(grid.describe(), grid.knots or list(grid.points))
        values, x = smooth(grid.points), inside(grid)
        np.testing.assert_array_equal(again.fit(values)(x), grid.fit(values)(x))


@pytest.mark.parametrize(("count", "reach"), [(4, 2), (5, 3), (6, 3), (40, 1e3)])
def test_cubic_is_scipys_not_a_knot_spline(count, reach):
    knots = np.geomspace(1 / reach, reach, count)
    values, x = np.sin(np.log(knots)), np.geomspace(1 / reach, reach, 999)
    np.testing.assert_allclose(
        FullGrid((knots,), "cubic").fit(values)(x[None]), CubicSpline(knots, values)(x), atol=1e-11
    )


@pytest.mark.parametrize("dimension", [1, 2, 3, 4, 5])
def test_the_unbiased_spline_is_exact_on_a_quartic_along_each_axis(dimension):
    rng = np.random.default_rng(dimension)
    grid = FullGrid(tuple(np.cumsum(rng.uniform(0.1, 0.3, rng.integers(5, 9))) for _ in range(dimension)), "cubic")
    weights, x = rng.normal(size=dimension), inside(grid)

    def quartic(x):
        return weights @ x**4 + x.prod(axis=0) ** 3

    assert error(grid, quartic) > 1e-5
    np.testing.assert_allclose(grid.fit_unbiased(quartic(grid.points))(x), quartic(x), atol=1e-9)


def test_quadratic_never_leaves_the_range_of_its_cell():
    grid = FullGrid((np.linspace(0, 1, 9),) * 2, "quadratic")
    values = grid.fit((grid.points.sum(axis=0) > 0.9).astype(float))(inside(grid))
    assert (values.min(), values.max()) == (0, 1)


@pytest.mark.parametrize(("interpolation", "expected"), [("quadratic", 3), ("cubic", 4)])
@pytest.mark.parametrize("dimension", [1, 3])
def test_order_on_full_grids(interpolation, expected, dimension):
    cells = np.array([16, 32, 64])
    errors = [error(FullGrid((np.linspace(0, 1, n + 1),) * dimension, interpolation)) for n in cells]
    assert order(1 / cells, errors) == pytest.approx(expected, abs=0.25)


@pytest.mark.slow
def test_order_on_the_quadratic_sparse_grid():
    levels = np.array([4, 5, 6, 7])
    errors = [error(QUADRATIC.regular((Axis(0, 1),) * 2, level)) for level in levels]
    assert order(2.0**-levels, errors) == pytest.approx(3, abs=0.25)


@pytest.mark.slow
def test_chebyshev_converges_faster_than_any_power():
    errors = [error(CHEBYSHEV.regular((Axis(0, 2),) * 3, level)) for level in (3, 4, 5, 6)]
    gains = np.divide(errors[:-1], errors[1:])
    assert (np.diff(gains) > 0).all()
    assert errors[-1] < 1e-8


@pytest.mark.parametrize(
    ("family", "level", "sizes"),
    [(QUADRATIC, 4, {2: 113, 3: 593, 4: 2769, 5: 12_033}), (CHEBYSHEV, 3, {3: 69, 5: 241, 8: 849})],
)
def test_sparse_grids_have_the_published_sizes(family, level, sizes):
    for d, size in sizes.items():
        grid = family.regular((Axis(0, 2),) * d, level)
        assert family.regular_size(d, level) == np.unique(grid.points, axis=1).shape[1] == grid.size == size


def test_the_quadratic_sparse_kernel_sums_one_patch_for_each_non_zero_function_of_the_leading_axes():
    # Along the first axis, level 1 has three such functions and each higher level one.
    assert QUADRATIC.regular((Axis(0, 2),) * 3, 4).terms == (3 + 3) * 9


@pytest.mark.parametrize(("dimension", "level"), [(1, 9), (2, 8), (3, 7)])
def test_meshes_too_fine_to_merge_still_interpolate(dimension, level):
    grid = QUADRATIC.regular((Axis(0, 2),) * dimension, level)
    values = np.abs(grid.points.sum(axis=0) - 0.7)
    np.testing.assert_allclose(grid.fit(values)(grid.points), values, atol=1e-11)


@settings(max_examples=15)
@given(
    st.integers(0, 1000), st.sampled_from([(QUADRATIC, "local"), (QUADRATIC, "dimension"), (CHEBYSHEV, "dimension")])
)
def test_any_refinement_still_interpolates_and_keeps_quadratics(seed, choice):
    family, manner = choice
    rng, grid = np.random.default_rng(seed), family.regular((Axis(0, 1),) * 3, 2)
    for _ in range(4):
        finer = refine(grid, rng.random(grid.size) < 4 / grid.size, manner)
        assert set(map(tuple, grid.nodes)) <= set(map(tuple, finer.nodes))
        grid = finer
    values = rng.normal(size=grid.size)
    np.testing.assert_allclose(grid.fit(values)(grid.points), values, atol=1e-9)
    assert error(grid, lambda x: x[0] ** 2 - x[1] * x[2]) < 1e-12


def test_noise_makes_no_surplus_significant():
    grid, rng = QUADRATIC.regular((Axis(0, 1),) * 2, 4), np.random.default_rng(0)
    noise, *replicates = 0.01 * rng.normal(size=(9, grid.size))
    assert not significant_surpluses(grid, noise, np.array(replicates)).any()
    assert significant_surpluses(grid, noise + (grid.points[0] > 0.3), np.array(replicates)).any()
