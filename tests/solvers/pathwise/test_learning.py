"""Problems without symmetry: full quadratic forms, and directions that interact."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import bsde_pipeline as bp
from bsde_pipeline.accuracy.bar import error_bar
from bsde_pipeline.execution.runners import InProcess
from bsde_pipeline.matrices import product
from bsde_pipeline.problem.formulas.tracing import traced
from bsde_pipeline.protocols.progress import ignore
from bsde_pipeline.solvers.pathwise import estimating
from bsde_pipeline.solvers.pathwise.coupled.scheme import scheme_of
from bsde_pipeline.solvers.pathwise.regression.allocation import Allocation
from bsde_pipeline.solvers.pathwise.regression.fitting import fit
from bsde_pipeline.solvers.pathwise.regression.forecast import Forecast, Gain, SampleKind
from bsde_pipeline.solvers.pathwise.regression.system_pilot import explore
from bsde_pipeline.solvers.pathwise.regression.training import Training
from bsde_pipeline.solvers.pathwise.sampling.rounds import Rounds
from bsde_pipeline.solvers.pathwise.surrogate.network import Network
from bsde_pipeline.streams import Streams
from pipelines import cases
from pipelines import finite_differences as fd
from tests.solvers.pathwise.support import BASKET, assert_meets
from tests.support import quietly


@pytest.mark.parametrize("kind", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(1, 3, 2), (5, 7, 19), (20, 20, 100)])
def test_a_product_has_the_same_bits_in_any_batch(kind, shape):
    rng = np.random.default_rng(0)
    left, right = rng.standard_normal(shape[:2]).astype(kind), rng.standard_normal(shape[1:]).astype(kind)
    whole = product(left, right)
    np.testing.assert_allclose(whole, left @ right, atol=100 * np.finfo(kind).eps)
    assert (product(left[-1:], right[:, 1:]) == whole[-1:, 1:]).all()


MATRIX = np.arange(9.0).reshape(3, 3) ** 2


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.einsum("in,ij,jn->n", x, MATRIX, x),
        lambda x: np.einsum("ji,j...->i...", MATRIX, x)[0],
        lambda x: np.einsum("i,i...->...", MATRIX[1], x) * np.einsum("in,in->n", x, x),
        lambda x: np.tensordot(MATRIX, x, axes=1)[2],
    ],
)
def test_contractions_are_traced(function):
    x = np.random.default_rng(0).standard_normal((3, 5))
    np.testing.assert_allclose(traced(lambda given: function(given["x"]), ["x"], 3)(0.0, x), function(x))


@pytest.mark.slow
def test_a_network_finds_two_directions_and_its_gradient_is_its_own():
    rng = np.random.default_rng(0)
    x, (one, other) = rng.standard_normal((15, 20_000)), rng.standard_normal((2, 15)) / 4
    truth = np.sin(one @ x) * np.tanh(other @ x)
    network = Network.drawn(rng, 14, x, truth)
    network.train(rng, network.standard(x).T, truth + 0.2 * rng.standard_normal(len(truth)), 1500)
    values, slopes = network(x)
    assert (values - truth).std() < 0.1 * truth.std()
    step = 0.01 * rng.standard_normal(x.shape)
    change = (network(x + step)[0] - network(x - step)[0]) / 2
    np.testing.assert_allclose((network.gradient(slopes) * step).sum(axis=0), change, atol=1e-4)


def test_a_forecast_gives_the_cost_of_its_own_bar():
    terms = {"ladder": SampleKind(2.0, 0.5, 1e-5, 0), "remainder": SampleKind(0.1, 0.2, 1e-3, 0)}
    forecast = Forecast(terms, {"time": 0.004, "surrogate": 0.002, "inner": 0.0}, 0.0, 1.0, 4, 0.5, 0.0, True)
    assert forecast.bar(forecast.seconds(0.01)) == pytest.approx(0.01)
    assert forecast.seconds(0.005) == np.inf
    assert forecast.finer().seconds(0.005) < np.inf
    assert forecast.improved(Gain(0.5)).seconds(0.01) < forecast.seconds(0.01)


@pytest.mark.slow
def test_a_regulator_with_full_matrices():
    d, x = 10, np.linspace(-1, 1, 10)
    drift, gain, noise, running, final = np.random.default_rng(3).standard_normal((5, d, d)) / np.sqrt(d)
    drift, noise = drift / 2, (np.eye(d) + noise / 2) / 2

    def riccati(t, state):
        form = state[1:].reshape(d, d)
        change = drift.T @ form + form @ drift + running.T @ running - form @ gain.T @ gain @ form
        return np.append(np.trace(noise.T @ form @ noise), change)

    end = solve_ivp(riccati, (0, 1), np.append(0, final.T @ final), rtol=1e-9, atol=1e-11).y[:, -1]
    form = end[1:].reshape(d, d)
    problem = bp.Problem(
        dimension=d,
        horizon=1,
        drift="A@x",
        diffusion=noise,
        driver=lambda t, x, y, grad: (np.square(running @ x) - np.square(gain @ grad) / 4).sum(axis=0),
        terminal=lambda x: np.einsum("in,ij,jn->n", x, final.T @ final, x),
        parameters={"A": drift},
    )
    ds = assert_meets(problem, x, 0.03, x @ form @ x + end[0], budget=40)
    assert (abs(ds.z - 2 * noise.T @ form @ x) < 4 * ds.z_stderr + 0.01).all()


@pytest.mark.slow
def test_four_directions_and_paths_through_their_stored_network(tmp_path):
    problem, settings = cases.load("four_directions", "solver.tolerance=5e-3")
    ds = bp.estimate(problem, 0, settings=settings, store=tmp_path / "four.zarr", progress=False)
    assert abs(ds.u - problem.exact(0.0, np.zeros((16, 1))).item()) <= ds["error"] <= 5e-3
    paths = bp.simulate(bp.open_solution(tmp_path / "four.zarr"), 0, paths=2000, times=[0.5])
    assert (paths.Y.values[-1] - problem.exact(0.5, paths.X.values[-1].T)).std() < 0.05


@pytest.mark.slow
def test_points_nearby_share_a_surrogate(monkeypatch):
    """The basket depends on the geometric mean alone, for which finite differences give the truth."""
    made, spots = [], np.array([100.0, 104, 150, 5000])
    monkeypatch.setattr(estimating, "Rounds", lambda *given: made.append(Rounds(*given)) or made[-1])
    ds = quietly(bp.estimate, BASKET, *[spots] * 10, settings=bp.Settings(tolerance=0.05), progress=False)
    variance = 0.25**2 * (1 + 9 * 0.5) / 10
    line = bp.Problem(
        domain=[80, 6000],
        horizon=5,
        drift=f"{(variance - 0.25**2) / 2}*x",
        diffusion=f"{variance**0.5}*x",
        driver="-0.02*y - 0.1*max(y, 0)",
        terminal="clip(x - 80, -15, 25)",
    )
    truth = fd.solve_problem(line, fd.geometric(1, 1e5), 1000)(spots)
    assert (abs(ds.u - truth) <= ds["error"] + 1e-6).all()  # The finite differences are no better than that.
    assert (ds["error"] <= 0.05).all()
    assert made[1].spent < 0.7 * made[0].spent


@pytest.mark.slow
@pytest.mark.parametrize(("name", "d", "x", "unknown"), [("picard_pair", 10, 0, "a"), ("max_call", 2, 100, "")])
def test_networks_serve_systems_and_dates(name, d, x, unknown):
    truth = next(row.u for row in cases.references(name, unknown) if row.dimension == d)
    rounds, fitted = Rounds(InProcess(), ignore, None, Streams(0, (0,)), 100), None
    with np.errstate(all="ignore"):
        pilot = explore(cases.load(name, f"problem.dimension={d}")[0], bp.Settings(), 0.0, np.full(d, float(x)))
        for networked in (False, False, True):
            scheme, weights = (
                scheme_of(pilot.model, pilot.mesh, fitted),
                np.zeros((len(pilot.mesh.stations) * pilot.model.unknowns, 0, d)),
            )
            fitted = fit(rounds, scheme, (20, 3, 2), 1024, 0.01, weights, False, networked).surrogate
        schemes = Training(pilot, pilot.mesh, surrogates=(fitted,)).schemes
        accounts = Allocation(rounds, pilot, schemes, 0.01 * truth, 0).complete().accounts
    assert fitted.networks.shape[:2] == (pilot.model.unknowns, 2)
    assert abs(accounts.value - truth) <= error_bar(accounts.sources(accounts.counts)) < 0.05 * truth
