import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

from bsde_pipeline.analysis.kinks import find_kinks
from bsde_pipeline.model.driver import Driver, time_to_explode
from bsde_pipeline.steppers.branching.growth import safe_step
from bsde_pipeline.steppers.branching.pieces import partition
from bsde_pipeline.steppers.branching.polynomials import FittedPolynomials, SidedPolynomials
from tests.support import order, problem


def fitted(formula, span, pieces, degree=3, cuts=()):
    return FittedPolynomials(problem(driver=formula).driver, partition(span, span, pieces, cuts), degree)


def on_diagonal(polynomials, y):
    """f(t, x, y, y) at t = 0.3 and x = 0.5."""
    return polynomials.expand(0.3, np.full((1, len(y)), 0.5), y, y)[0]


@given(
    st.integers(1, 30), st.floats(0, 50), st.lists(st.floats(-1, 3), max_size=3, unique_by=lambda cut: round(cut, 1))
)
def test_kernels_sum_to_one_and_at_most_two_are_active(pieces, beyond, cuts):
    parts = partition((0, 2), (-beyond, 2 + beyond / 2), pieces, cuts)
    y = np.concatenate([np.linspace(-60, 60, 500), parts.edges, parts.edges + 1e-5])
    kernels = parts.kernels(y)
    np.testing.assert_allclose(kernels.sum(axis=0), 1)
    assert kernels.min() >= 0
    assert (kernels > 0).sum(axis=0).max() <= 2


def test_kernels_are_lipschitz():
    y = np.linspace(-1, 3, 40_001)
    slopes = np.diff(partition((0, 2), (0, 2), 4, ()).kernels(y)) / np.diff(y)
    assert np.abs(slopes).max() == pytest.approx(50)


@pytest.mark.parametrize("degree", [2, 3])
def test_order_in_the_number_of_pieces(degree):
    y, pieces = np.linspace(0, 3, 5001), np.array([8, 16, 32, 64])
    exact = np.sin(2 * y + 0.3) * 0.5
    errors = [np.abs(on_diagonal(fitted("sin(2*y + t)*x", (0, 3), n, degree), y) - exact).max() for n in pieces]
    assert order(1 / pieces, errors) == pytest.approx(degree + 1, abs=0.1)


def test_a_cubic_is_reproduced_about_any_centre():
    level = np.linspace(-3, 3, 101)
    powers = fitted("2 - y + t*y**3", (-1, 1), 5).expand(0.5, np.zeros((1, 101)), level, np.ones(101))
    np.testing.assert_allclose(powers.T, np.tile([1.5, 0.5, 1.5, 0.5], (101, 1)), atol=1e-10)


def test_a_breakpoint_at_a_kink_removes_its_error():
    y = np.linspace(-1, 1, 2001)
    errors = [
        np.abs(on_diagonal(fitted("abs(y - 0.1)", (-1, 1), 4, cuts=cuts), y) - np.abs(y - 0.1)).mean()
        for cuts in ((), (0.1,))
    ]
    assert errors[1] < errors[0] / 100


def test_nodes_retreat_to_where_the_driver_exists():
    y = np.linspace(0.55, 2, 50)
    with np.errstate(all="ignore"):
        values = on_diagonal(fitted("sqrt(y - x)", (0, 2), 2), y)
    np.testing.assert_allclose(values, np.sqrt(y - 0.5), atol=0.1)


def test_kinks_and_jumps_are_found_and_steep_smooth_parts_are_not():
    nodes = np.linspace(-1, 1, 2048)
    found = find_kinks(
        lambda y: np.abs(y - 0.123) + (y > 0.7) - (y > 0.7015) + np.tanh(300 * (y + 0.5)) + np.sin(9 * y), nodes
    )
    np.testing.assert_allclose(found, [0.123, 0.7, 0.7015], atol=1e-7)


def test_the_bound_solves_the_ode_for_eta():
    found = safe_step(bound=1, degree=2, coefficient_bound=0.5)
    assert found.step == pytest.approx(1 / 3)
    assert quad(lambda eta: 1 / (1 + eta + eta**2), 1, found.bound)[0] == pytest.approx(found.step)
    assert found.bound == pytest.approx(3.118, abs=1e-3)


@pytest.mark.parametrize(
    ("driver", "expected"), [("y**2", 0.5), ("exp(y)", np.exp(-2)), ("9*y", np.inf), ("y**2 - y**4/99", np.inf)]
)
def test_time_to_explode(driver, expected):
    with np.errstate(all="ignore"):
        (found,) = time_to_explode(Driver(problem(driver=driver)).broadcast, 0, np.zeros((1, 1)), np.array([2.0]))
    assert found == pytest.approx(expected, rel=0.02)


def test_sided_polynomials_keep_to_the_levels_side_of_a_moving_kink():
    driver, x = problem(driver="3*max(x - y, 0) + y**2").driver, np.linspace(-1, 1, 101)[None]
    level = np.linspace(0.9, -0.95, 101)
    powers = SidedPolynomials(driver, partition((-1, 1), (-1, 1), 4, ()), 3).expand(0.0, x, level, level)
    expected = [driver(0.0, x, level), 2 * level - 3 * (level < x[0]), np.ones(101), np.zeros(101)]
    np.testing.assert_allclose(powers, expected, atol=1e-10)
