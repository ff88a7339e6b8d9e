"""What is reported when one tree and the regression have both estimated a point."""

import math

import pytest

import bsde_pipeline as bp
from bsde_pipeline.solvers.pathwise.result import REGRESSION, TREE, PointEstimate, no_estimate, reconciled
from bsde_pipeline.solvers.pathwise.tree.loop import OneTree
from tests.solvers.pathwise.support import estimated, facts

FINE = PointEstimate(1.0, 0.01, 100, {"sampling": 0.03}, 0.05, REGRESSION, lower=0.97)


def tree(u, error):
    return PointEstimate(u, error / 3, 100, {"sampling": error}, 0.05, TREE, "Its bar is too wide.")


@pytest.mark.parametrize("other", [tree(1.12, 0.1), tree(50, math.inf), no_estimate(TREE, 0.05, "It ran away.")])
def test_the_smaller_bar_stands_unless_the_other_contradicts_it(other):
    assert reconciled(other, FINE) is reconciled(FINE, other) is FINE


@pytest.mark.parametrize("other", [tree(1.14, 0.1), tree(-3, 0.1), tree(1.2, 0.001)])
def test_a_disagreement_is_not_trusted_and_its_bar_covers_both(other):
    found = reconciled(other, FINE)
    assert "disagree" in found.doubt
    assert found.error >= max(abs(found.u - one.u) + one.error for one in (other, FINE))
    assert (found.lower, found.upper) == (-math.inf, math.inf)


@pytest.mark.parametrize(("bias", "status"), [(0, "complete"), (0.5, "unmet")])
def test_estimate_compares_the_regression_with_the_tree_that_it_replaces(bias, status, monkeypatch):
    truth = math.exp(-1.5)
    monkeypatch.setattr(OneTree, "run", lambda self, patience: tree(truth + bias, 0.1))
    ds = estimated(bp.Problem(horizon=1, diffusion=1, driver="-y", terminal="cos(x)"), 0, 0.01)
    assert (facts(ds)["method"], ds.attrs["status"], bool(ds.trusted)) == (REGRESSION, status, not bias)
    assert abs(ds.u - truth) <= 0.01
    assert ds["error"] >= abs(ds.u - truth - bias) + 0.1 if bias else ds["error"] <= 0.01


@pytest.mark.slow
def test_a_tree_that_ran_away_gives_no_value_to_disagree_with():
    """u is 0.08. The spike's own flow blows up, and the trees return some 1e73 with almost no variance."""
    spike = bp.Problem(horizon=1, diffusion=2, driver="y**2", terminal="100*exp(-(x/0.002)**2)")
    ds = estimated(spike, 0, 0.03, budget=3, polynomials={"degree": 2})
    assert math.isnan(ds.u)
    assert "ran away" in ds.attrs["report"]["warnings"][0]
