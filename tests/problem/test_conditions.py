import numpy as np
import pytest

import bsde_pipeline as bp
from bsde_pipeline.model.driver import Driver
from tests.support import problem

X, Y, GRADIENT = np.array([[0.5, -1.0], [2.0, 0.25]]), np.array([1.0, -2.0]), np.array([[1.0, 3.0], [-2.0, 0.5]])
SIGMA = np.array([[0.3, 0.1], [-0.2, 0.4]])
Z = (SIGMA @ [[1, 0], [0.6, 0.8]]).T @ GRADIENT


def plane(**changes):
    return problem(**{"dimension": 2, "terminal": 0, "diffusion": SIGMA, "correlation": 0.6} | changes)


@pytest.mark.parametrize(
    ("driver", "expected"),
    [
        ("y*z[1] + sum(x*grad)", Y * Z[1] + (X * GRADIENT).sum(axis=0)),
        (lambda t, x, y, z: y * z[1], Y * Z[1]),
        (lambda t, x, y, w: w[0], Z[0]),
        (lambda t, x, y, grad: grad[1], GRADIENT[1]),
        (lambda t, x, y, *, grad: grad[0], GRADIENT[0]),
        (lambda t, x, y, z=7: z * y, 7 * Y),
    ],
)
def test_a_driver_gets_z_or_the_gradient(driver, expected):
    np.testing.assert_allclose(Driver(plane(driver=driver))(0.0, X, Y, GRADIENT), expected, rtol=1e-14)


@pytest.mark.parametrize("name", ["grad", "Grad"])
def test_a_parameter_hides_the_gradients_name(name):
    assert plane(driver="grad*y", parameters={name: 2}).driver.uses == {"y"}


def test_the_tangent_is_the_drivers_derivative():
    tangent = Driver(plane(driver="y**2*sum(grad**2) + abs(grad[1])")).tangent(0.0, X, Y, GRADIENT)
    np.testing.assert_allclose(tangent.rate, 2 * Y * (GRADIENT**2).sum(axis=0), rtol=1e-8)
    np.testing.assert_allclose(tangent.drift, 2 * Y**2 * GRADIENT + [[0, 0], [-1, 1]], rtol=1e-8)


def test_events_come_in_order_of_time_and_then_as_written():
    events = [{"times": [1, "0.1 + 0.2"], "value": "y + 1"}, {"every": 0.3, "state": "x/2"}]
    found = [(round(each.time, 12), each.name[-2]) for each in problem(events=events).events]
    assert found == [(0.3, "0"), (0.3, "1"), (0.6, "1"), (0.9, "1"), (1, "0")]
    assert len({each.time for each in problem(events=events).events}) == 4


def test_a_face_goes_before_its_axis_and_an_axis_before_all():
    boundary = {"x1_high": "open", "all": {"value": 0}, "X0_Low": {"Derivative": "y"}, "x2": "periodic"}
    faces = {each.name: each.kind for each in problem(dimension=3, terminal=0, boundary=boundary).boundary}
    assert faces == {
        "x0_low": "derivative",
        "x0_high": "value",
        "x1_low": "value",
        "x2_low": "periodic",
        "x2_high": "periodic",
    }


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"events": [{"times": [1.5], "value": 0}]}, r"events\[0\].times: 1.5 is outside the horizon.*\[0, 1\]"),
        ({"events": [{"times": [0.5, "1/2"], "value": 0}]}, "0.5 stands twice"),
        ({"events": [{"time": 0.5, "value": 0}]}, "Did you mean 'times'"),
        ({"events": [{"times": [0.5]}]}, "changes nothing"),
        ({"events": [{"value": 0}]}, "give its dates"),
        ({"events": [{"times": [0.5], "state": "y"}]}, r"events\[0\].state: only the driver, drift"),
        ({"boundary": {"x0_low": "periodic"}}, 'twin, x0_high.*x0 = "periodic"'),
        ({"boundary": {"x0_lo": {"value": 0}}}, "Did you mean 'x0_low'"),
        ({"boundary": {"x1_low": {"value": 0}}}, "not a face"),
        ({"boundary": {"x0_low": 3}}, r"Write \{ value = "),
        ({"boundary": {"x0_low": {"value": 0, "derivative": 0}}}, "Robin"),
        ({"boundary": {"x0_low": {"value": "y"}}}, "Remove y"),
        ({"boundary": {"all": {"value": 0}}, "domain": None}, "domain, which is missing"),
        ({"obstacle": "sum(z)"}, "obstacle: only the driver may depend on z"),
    ],
)
def test_bad_conditions_are_refused_with_the_mend(changes, message):
    with pytest.raises(bp.InputError, match=message):
        problem(**changes)
