"""The one estimator of error, on made-up ladders whose limit is 1."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bsde_pipeline.accuracy.bar import SAMPLING, error_bar
from bsde_pipeline.accuracy.ladder import Measured, measure, measure_against
from bsde_pipeline.accuracy.refinement import allowances, factors
from bsde_pipeline.accuracy.richardson import richardson_weights


def ladder(error, ratio=2.0, rungs=3):
    """Results whose error is a function of the spacing h, which starts at 1."""
    return [np.atleast_1d(1 + error(ratio**-rung)) for rung in range(rungs)]


@given(st.floats(0.4, 8), st.floats(1.3, 4), st.floats(1e-3, 0.5), st.sampled_from([2, 3]))
def test_the_bar_holds_at_any_order_from_the_slowest_on(order, ratio, size, rungs):
    results = ladder(lambda h: size * h**order, ratio, rungs)
    assert measure(results, ratio).error >= abs(results[-1] - 1)


@pytest.mark.parametrize("order", [0.5, 1, 2, 3])
def test_the_order_is_read_from_the_results(order):
    results = ladder(lambda h: 0.1 * h**order)
    found = measure(results, 2)
    assert found.order == pytest.approx(order)
    assert found.error <= 9 * abs(results[-1] - 1)


def test_a_slow_error_beneath_a_fast_one_is_covered():
    results = ladder(lambda h: 0.1 * h**4 + 0.005 * h)
    assert measure(results, 2).error >= abs(results[-1] - 1)


def test_a_gap_that_cancels_is_not_believed():
    results = [np.array([1.1]), np.array([1.01]), np.array([1.01])]
    assert measure(results, 2).error >= 0.01


def test_the_worst_point_counts():
    results = ladder(lambda h: np.array([1e-6 * h**2, -0.1 * h]))
    assert measure(results, 2).error >= 0.025


@pytest.mark.parametrize("last", [None, np.array([np.nan]), np.array([np.inf]), np.array([1e6])])
def test_results_that_fail_or_grow_have_no_bound(last):
    assert measure([np.array([1.1]), np.array([1.01]), last], 2).error == math.inf


def test_gaps_that_grow_fast_are_taken_to_go_on():
    results = [np.array([1 - gap]) for gap in (1e-6, 1e-4, 1e-2)]
    assert measure(results, 2).error > 0.4


def test_a_failed_coarsest_pass_leaves_the_most_cautious_bar():
    results = ladder(lambda h: 0.1 * h**2)
    assert measure(results, 2).error < measure([None, *results[1:]], 2).error < math.inf


def test_equal_results_have_no_error_and_no_order():
    assert measure([np.ones(3)] * 3, 2) == Measured(0.0, None)


def test_noise_is_not_counted_as_bias():
    results = [np.array([1.0]), np.array([1.001]), np.array([0.9995])]
    assert measure(results, 2, noise=1e-3).error == 0 < measure(results, 2).error


@given(st.floats(0.4, 4))
def test_the_error_of_the_coarser_result(order):
    coarse, fine = ladder(lambda h: 0.1 * h**order, 4, 2)
    assert measure_against(coarse, fine, 4).error >= 0.1


def test_richardsons_weights_cancel_one_order_after_another():
    h = np.array([1, 0.5, 0.25])
    assert np.dot(richardson_weights(h.tolist(), 2), 1 + h**2 - 3 * h**3) == pytest.approx(1)


def test_biases_add_and_noise_is_independent_of_them():
    assert error_bar({"grid": 1, "time step": 2, SAMPLING: 4}) == 5


def test_only_an_axis_beyond_its_allowance_is_refined():
    found, costs = {"grid": Measured(0.1, 2), "box edge": Measured(1e-9)}, {"grid": 2, "box edge": 1}
    wanted = factors(found, costs, {"grid": 1.5, "box edge": 1.5}, 1e-3)
    assert list(wanted) == ["grid"]
    assert 0.1 / wanted["grid"] ** 2 <= allowances(found, costs, 1e-3)["grid"] <= 1e-3
