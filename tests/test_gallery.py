"""The gallery as a command, the entries that are quick, and more problems of the kinds that are easy to get wrong."""

import sys
from pathlib import Path

import numpy as np
import pytest

import bsde_pipeline as bp
from pipelines import entries
from pipelines.gallery import pictures, runs
from tests.support import assert_exact

QUICK = {
    "finance": ("curves", "lookback", "worse_of_two", "two_factor_bond", "heston_digital", "russian", "bond_option"),
    "physics": ("quenched_slab", "breakthrough", "kramers", "carriers"),
    "biology": ("fixation", "morphogen", "cable", "patch", "breeding_seasons", "bursts", "starved_core"),
    "control": ("bang_bang", "least_ruin", "sequential_test", "moving_premium"),
    "hazards": ("call_on_coupon_date", "month_five", "one_day_put", "slashed_date", "long_after", "mean_of_y"),
}


@pytest.mark.slow
@pytest.mark.parametrize(("field", "name"), [(field, name) for field, names in QUICK.items() for name in names])
def test_an_entry_meets_its_tolerance_with_a_bar_that_holds(field, name):
    found = runs.run(field, name)
    assert found.passed, found


@pytest.mark.slow
def test_the_gallery_runs_on_a_cluster_and_resumes(processes, tmp_path):
    command = sys.executable, "-m", "pipelines.gallery", "--output", tmp_path, "lookback", "call"
    root = Path(__file__).parents[1]
    assert "2 of 2 met their tolerance" in processes.start(*command, folder=root).finish()
    again = processes.start(*command, "cable", folder=root).finish()
    assert "1 of 1" in again
    assert "3 of 3 met their tolerance" in again


def test_a_wrong_answer_is_judged_a_miss():
    entry = runs.entry_of("biology", "cable")
    found = entries.judged(entry._replace(truth=lambda x: 0 * x[0]), entries.Run("", ""))
    assert found.met
    assert not found.held


@pytest.mark.parametrize("front", [0.251, 0.3765, 0.502, 0.7515])
def test_the_bar_holds_where_a_steady_state_leaves_its_obstacle_beside_a_node_of_every_level(front):
    starved = bp.Problem(
        domain=[0, 1],
        horizon="infinite",
        diffusivity=1,
        driver=-1,
        obstacle=0,
        boundary={"x_low": {"value": front**2 / 2}, "x_high": {"flux": 0}},
        exact=f"max({front} - x, 0)^2/2",
    )
    assert_exact(starved, 1e-5)


def test_a_flow_that_turns_gets_a_box_that_its_paths_fill():
    turned = bp.Problem(
        coordinates=["p", "q"],
        domain=[-1, 1],
        horizon=2,
        drift=["3*q", "-3*p"],
        diffusion=0.2,
        driver=0,
        terminal="p",
        exact="p*cos(3*(T - t)) + q*sin(3*(T - t))",
    )
    assert np.abs(assert_exact(turned, 1e-2).p).max() < 5


@pytest.mark.slow
def test_a_strong_decay_at_a_wall_raises_no_false_alarm_long_after_the_start():
    fed = bp.Problem(
        domain=[0, 10],
        horizon=200,
        initial=0,
        diffusivity=1,
        driver="-4*y",
        boundary={"x_low": {"flux": -2}},
        exact="exp(-2*x)",
    )
    assert assert_exact(fed, 1e-3).attrs["status"] == "complete"


@pytest.mark.slow
def test_the_pictures_are_drawn(tmp_path, monkeypatch):
    monkeypatch.setattr(
        pictures, "_SHOWN", {"finance": ("lookback",) * 3, "physics": ("kramers", "carriers", "carriers")}
    )
    pictures.main(tmp_path / "gallery.png")
    assert (tmp_path / "gallery.png").read_bytes().startswith(b"\x89PNG")
