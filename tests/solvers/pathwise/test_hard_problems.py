"""Problems on which every sample can agree on a wrong value, or on a false alarm; and those that are refused."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import bsde_pipeline as bp
from pipelines import finite_differences as fd
from pipelines import implicit
from tests.solvers.pathwise.support import assert_meets, estimated, facts


def problem(**keys):
    return bp.Problem(**{"horizon": 1, "diffusion": 1, "driver": 0} | keys)


def warning(ds):
    assert ds.attrs["status"] == "unmet"
    return ds.attrs["report"]["warnings"][0]


def test_a_fast_relaxation_is_no_blow_up():
    ds = estimated(problem(dimension=5, horizon=30, driver="10*(1 - y)", terminal="cos(sum(x))"), 0, 1e-3)
    assert ds.trusted
    assert float(ds.u) == pytest.approx(1, abs=1e-9)


def differences(equation, x):
    return implicit.reference(equation, fd.gathered(-8, 8, 0, 1), 600).u(np.array([x])).item()


@pytest.mark.slow
def test_waiting_is_found_where_long_steps_would_stop_at_once():
    peak = problem(domain=[-1, 1], driver="-0.05*y", terminal="exp(-4*x**2)", obstacle="exp(-4*x**2)")
    truth = differences(peak, 0.25)
    assert truth > math.exp(-0.25) + 0.04
    assert_meets(peak, 0.25, 0.04, truth)


def test_deep_in_the_exercise_region_u_is_the_payoff():
    put = problem(driver="-0.5*y", terminal="max(-x, 0)", obstacle="max(-x, 0)")
    assert assert_meets(put, -3, 5e-3, 3).u == pytest.approx(3, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("driver", ["800*max(tanh(x)/2 - y, 0) - 0.2*y", "-60*max(y - 0.6 - tanh(x)/2, 0)"])
def test_a_stiff_penalty_is_a_choice(driver, tmp_path):
    pulled = problem(domain=[-1, 1], driver=driver, terminal="exp(-x**2)")
    truth = differences(pulled, 0.3)
    ds = bp.estimate(pulled, 0.3, settings=bp.Settings(tolerance=0.01), store=tmp_path / "pulled.zarr")
    assert abs(ds.u - truth) <= ds["error"] <= 0.01
    assert bp.simulate(ds, 0.3, paths=2).Y.isel(time=0).values == pytest.approx(truth, abs=0.02)


@pytest.mark.slow
def test_paths_diffuse_while_a_stiff_penalty_closes_its_gap_to_g():
    pulled = problem(domain=[-1, 1], driver="400*max(-y, 0)", terminal="tanh(5*x)")
    assert_meets(pulled, 0.1, 2.5e-3, differences(pulled, 0.1))


def test_a_one_day_loss_is_met():
    pulse = problem(horizon=10, driver="1 - 0.3*365*y*(3.7 < t < 3.7 + 1/365)", terminal=0)
    assert_meets(pulse, 0, 1e-3, 3.7 + (6.3 - 1 / 365) * math.exp(-0.3) - math.expm1(-0.3) / (0.3 * 365))


@pytest.mark.slow
@pytest.mark.parametrize("driver", ["-y", "-y + 0*abs(z[0])"])
def test_a_drift_that_lists_functions_of_time_alone(driver):
    assert_meets(problem(drift=["t", 0.1], dimension=2, driver=driver, terminal="sum(x)"), 0, 1e-3, 0.6 / math.e)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("d", "diffusion", "rate", "strike", "x", "truth"),
    [(10, "0.75/sqrt(x)", 0.15, 2.3, 2.1, 0.273579), (1, "0.3*x**-1.5", 0.05, 1, 1, 0.116599)],
)
def test_paths_stop_at_a_singular_edge(d, diffusion, rate, strike, x, truth):
    """Puts under constant elasticity of variance, from QuantLib's closed form."""
    put = problem(dimension=d, diffusion=diffusion, driver=f"-{rate}*y", terminal=f"mean(max({strike} - x, 0))")
    assert "stops at 0" in facts(assert_meets(put, x, 2e-3, truth))["notes"][0]


@pytest.mark.slow
def test_an_edge_that_repels_stops_no_path():
    """This is the radius of a Brownian motion in three dimensions."""
    ds = assert_meets(problem(drift="1/x", terminal="exp(-x**2)"), 0.5, 2e-3, 3**-1.5 * math.exp(-0.25 / 3))
    assert not facts(ds)["notes"]


@pytest.mark.slow
def test_a_spike_that_diffusion_flattens_is_no_blow_up():
    """The value is from implicit finite differences."""
    ds = estimated(problem(diffusion=2, driver="y**2", terminal="100*exp(-(x/0.002)**2)"), 0, 0.03, budget=3)
    assert abs(ds.u - 0.07959) <= ds["error"] < 0.08


@pytest.mark.parametrize("driver", ["y**2", "y**2 + 0.1*abs(z[0])"])
def test_a_real_blow_up_gives_no_value(driver):
    ds = estimated(problem(dimension=6, horizon=2, driver=driver, terminal="1 + 0.2*cos(sum(x))"), 0, 1e-2)
    assert "blow" in warning(ds)
    assert np.isnan(ds.u)


@pytest.mark.slow
def test_a_bubble_is_named_and_its_mend_works():
    bubble = problem(diffusion="0.75*x**1.45", driver="-0.15*y", terminal="max(x - 2.3, 0)")
    assert "strict local martingale" in warning(estimated(bubble, 2.5, 0.02))
    assert estimated(bubble.replace(terminal="min(max(x - 2.3, 0), 1)"), 2.5, 0.02).trusted


@pytest.mark.parametrize(("face", "name"), [({"derivative": 0}, "x1_low.*reflecting"), ("periodic", "x1.*periodic")])
@pytest.mark.parametrize(("d", "advice"), [(2, "bsde solve"), (30, "give a value on it")])
def test_faces_that_only_a_grid_takes_are_refused_by_name(face, name, d, advice):
    closed = problem(dimension=d, domain=[0, 1], terminal="sum(x)", boundary={"x1": face})
    with pytest.raises(bp.InputError, match=f"{name}.*{advice}"):
        bp.estimate(closed, 0.5)


def test_points_on_and_beyond_a_barrier():
    closed = problem(dimension=5, domain=[0, 1], terminal="sum(x)", boundary={"x0_low": {"value": 7}})
    assert bp.estimate(closed, 0).u == 7
    with pytest.raises(bp.InputError, match="beyond the face x0_low"):
        bp.estimate(closed, -1)


@pytest.mark.slow
def test_the_bar_covers_the_lag_of_a_surrogate_that_steers():
    """A discounted regulator over a long horizon, by Riccati's equation."""

    def riccati(_, state):
        return [1 - 0.5 * state[0] - state[0] ** 2, 0.25 * state[0] - 0.1 * state[1]]

    keys = {"drift": "-0.2*x", "diffusion": 0.5, "driver": "sum(x^2) - sum(grad^2)/4 - 0.1*y", "terminal": 0}
    truth = 5 * solve_ivp(riccati, (0, 10), [0, 0], rtol=1e-10).y[:, -1].sum()
    assert_meets(bp.Problem(dimension=5, horizon=10, **keys), 1, 0.1, truth, budget=8)
