"""The step condition against values worked out on paper."""

import numpy as np
import pytest

import bsde_pipeline as bp
from bsde_pipeline.model.barriers import Barriers
from bsde_pipeline.model.conditions import Conditions


def conditions_of(breaks=(), **keys):
    return Conditions(bp.Problem(**{"horizon": 1, "diffusion": 1, "driver": 0, "terminal": 0} | keys), breaks)


@pytest.mark.parametrize("value", ["y + x[1]", lambda t, x, y: y + x[1]])
@pytest.mark.parametrize("leading", [(1,), (2,), (3,), (2, 3)])
def test_leading_axes_of_y_broadcast(value, leading):
    """The first point is on the face, the event takes the second beyond it, and the third goes on."""
    conditions = conditions_of(
        dimension=2,
        domain=[0, 9],
        boundary={"x0_low": {"value": "x[1]"}},
        obstacle="x[1] + 1",
        upper_obstacle=50,
        events=[{"times": [0.5], "state": "x - [2, 0]", "value": value}],
    )
    x, levels = np.array([[0.0, 1, 5], [10, 20, 3]]), np.resize([0.0, 30, 60], leading)
    found = conditions.before(0.5, lambda x: levels[..., None] + np.zeros(3))(x)
    assert found.shape == (*leading, 3)
    assert (found[..., :2] == [11, 41]).all()
    assert (found[..., 2] == np.resize([7, 33, 50], leading)).all()


def test_an_obstacle_is_read_on_each_side_of_its_discontinuity():
    conditions = conditions_of(
        (0.5,), upper_obstacle="where(t >= 0.5, 100, 1e6)", events=[{"times": [0.5], "value": "y + 4"}]
    )
    x = np.zeros((1, 1))
    assert conditions.across(0.5, conditions.states(0.5, x), np.array([105.0])) == 104


def test_events_move_paths_only_within_the_limits():
    conditions = conditions_of(events=[{"times": [0.5], "state": "x - 2"}, {"times": [0.5], "state": "x + 1"}])
    states = conditions.states(0.5, np.array([[1.0, 5]]), np.array([[0, np.inf]]))
    assert np.array(states)[:, 0].tolist() == [[1, 5], [0, 3], [1, 4]]


def test_a_barrier_pays_its_own_value_within_the_obstacles():
    boundary = {"x0": {"value": 1}, "x1_high": {"value": "10*x[0]"}}
    barriers = Barriers.of(conditions_of(dimension=2, domain=[0, 1], boundary=boundary, obstacle="2*x[0]"))
    beyond = np.array([[-0.1, 1.3, 0.5], [0.5, 0.5, 1.2]])
    assert barriers.value(0.0, beyond, np.arange(3)).tolist() == [1, 2, 5]
