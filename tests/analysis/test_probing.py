import numpy as np
import pytest

import bsde_pipeline as bp
from bsde_pipeline.analysis.probing import analyse
from tests.support import problem


def analysed(**keys):
    with np.errstate(all="ignore"):
        return analyse(problem(**keys), bp.Settings())


DECADES = {"dimension": 2, "domain": [50, 200], "horizon": 12, "drift": "0.03*x", "diffusion": "0.45*x"}


def test_a_smooth_bump_is_no_spike_on_axes_that_span_decades():
    assert not analysed(**DECADES, terminal="exp(-((x[0] - 85)/40)**2)").rough_times


def test_a_kink_is_placed_on_axes_that_span_decades():
    assert analysed(**DECADES, terminal="max(7.25 - x[1], 0)").features == ((), (pytest.approx(7.25, rel=1e-5),))


@pytest.mark.parametrize(
    ("face", "corner"),
    [
        ({"value": "cos(x)*t"}, False),
        ({"value": "cos(x) + 1e-6"}, True),
        ({"derivative": "-sin(x) + 2*(cos(x) - y)"}, False),
        ({"derivative": 0}, True),
    ],
)
def test_the_solution_starts_from_a_corner_only_where_g_misses_a_face(face, corner):
    assert bool(analysed(domain=[0, 1], terminal="cos(x)", boundary={"x0_high": face}).rough_times) == corner


@pytest.mark.parametrize(("terminal", "corner"), [("sin(2*pi*x)", False), ("sin(pi*x)", True), ("x", True)])
def test_a_periodic_axis_needs_the_same_value_and_slope_at_its_ends(terminal, corner):
    assert bool(analysed(domain=[0, 1], terminal=terminal, boundary={"x0": "periodic"}).rough_times) == corner


def test_a_kink_in_time_that_moves_with_x_is_no_break_even_at_the_origin():
    analysis = analysed(domain=[0, 1], driver="abs(sin(x + 2*t - 1)) - y", terminal="cos(x)")
    assert analysis.rescanned(np.zeros((1, 2)), np.zeros(2)) is analysis


@pytest.mark.parametrize(("driver", "padded"), [("abs(grad[1])", True), ("y*grad[1]", True), ("grad[1]", False)])
def test_an_axis_with_no_noise_is_padded_wherever_the_solution_might_steer_paths(driver, padded):
    box = analysed(dimension=2, diffusion=[0.5, 0], driver=driver, terminal="2 + tanh(x[1])").region.box(4)
    assert box[1, 1] > 1.5
    assert (box[1, 0] < -1.5) == padded
