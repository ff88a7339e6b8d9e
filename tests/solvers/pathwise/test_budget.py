"""A run keeps near its budget from its first fit on, or is refused before it starts."""

import math

import pytest

import bsde_pipeline as bp
from bsde_pipeline.execution.runners import InProcess
from bsde_pipeline.solvers.pathwise import estimating, limits
from bsde_pipeline.solvers.pathwise.sampling.rounds import Rounds
from bsde_pipeline.streams import Streams
from tests.solvers.pathwise.support import estimated

PUT = {"horizon": 1, "drift": "0.03*x", "diffusion": "0.2*x", "driver": "-0.03*y", "terminal": "max(100 - x, 0)"}


def bermudan(dates):
    return bp.Problem(**PUT, events=[{"every": 1 / dates, "value": "max(y, 100 - x)"}])


@pytest.mark.slow
def test_many_dates_keep_near_a_small_budget(monkeypatch):
    """The value is the American put's from a binomial tree, which 200 dates miss by 0.002."""
    made = []
    monkeypatch.setattr(estimating, "Rounds", lambda *given: made.append(Rounds(*given)) or made[-1])
    ds = estimated(bermudan(200), 100, 0.1, budget=2)
    assert abs(ds.u - 6.742) <= ds["error"] < 1
    assert made[0].spent < 6


@pytest.mark.parametrize(
    ("equation", "fields", "words"),
    [
        pytest.param(bermudan(2000), {}, "2,000 steps.*fewer dates", marks=pytest.mark.slow),
        (bp.Problem(**PUT), {"paths": {"step": 1e-7}}, "raise solver.paths.step"),
        (bp.Problem(**PUT | {"terminal": "mean(x)"}, dimension=20_000), {}, "20,000 coordinates"),
    ],
)
def test_a_run_that_cannot_keep_to_its_budget_is_refused_with_the_forecast(equation, fields, words):
    with pytest.raises(bp.InputError, match=words) as refusal:
        estimated(equation, 100, 0.1, budget=2, **fields)
    assert "core-seconds, and the budget is 2. Raise solver.budget to" in str(refusal.value)


def test_memory_is_forecast(monkeypatch):
    monkeypatch.setattr(limits, "memory_limit", lambda: 5_000_000)
    with pytest.raises(bp.InputError, match=r"needs about .* MB of memory, and this machine has 5 MB.*fewer dates"):
        estimated(bermudan(200), 100, 0.1)


def test_a_long_round_reports_as_it_goes():
    events = []
    rounds = Rounds(InProcess(), events.append, None, Streams(0, (0,)), 120)
    found = rounds.run("long", lambda streams, k: k, [(k,) for k in range(80)], lambda parts: {"all": parts}, 16)
    assert found["all"].tolist() == list(range(80))
    assert [event.done for event in events] == [0, 16, 32, 48, 64, 80]


@pytest.mark.slow
@pytest.mark.parametrize("origin", [1e6, -1e6])
def test_geometric_paths_about_a_far_origin(origin):
    shifted = bp.Problem(
        horizon=4, diffusion="0.9*S", driver=0, terminal="log(S)", parameters={"S": "x - origin", "origin": origin}
    )
    ds = estimated(shifted, origin + 1, 0.02, budget=2)
    assert abs(ds.u + 1.62) <= ds["error"] <= 0.02


@pytest.mark.slow
def test_a_driver_that_blows_up_along_single_paths_only():
    """u = cos(5x): the source makes up for diffusion, and drives y²'s own flow to infinity on some paths."""
    driver = "12.5*cos(5*x) + y^2 - cos(5*x)^2"
    ds = estimated(bp.Problem(horizon=1, diffusion=1, driver=driver, terminal="cos(5*x)"), 0.1, 0.05, budget=2)
    assert abs(ds.u - math.cos(0.5)) <= ds["error"]
