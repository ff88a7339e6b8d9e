"""A linear problem needs no surrogate, and gets one only if its hedges repay the fit."""

import math

import numpy as np
import pytest
from scipy.special import ndtr

import bsde_pipeline as bp
from pipelines import cases
from tests.solvers.pathwise.support import assert_meets, estimated, facts

COUPON = bp.Problem(
    horizon=1, diffusion=1, driver="-0.1*y", terminal="x^2", events=[{"times": [0.5], "value": "0.9*y + (x > 1)"}]
)
COUPON_VALUE = 0.9 * math.exp(-0.1) + math.exp(-0.05) * ndtr(-math.sqrt(2))


def test_a_coupon_and_a_haircut_need_no_fit():
    assert facts(assert_meets(COUPON, 0, 0.01, COUPON_VALUE))["features"] == 0


@pytest.mark.slow
def test_a_tight_tolerance_pays_for_a_fit():
    reference = cases.references("dividend")[0]
    assert facts(assert_meets(cases.load("dividend")[0], reference.x[0], 0.003, reference.u))["features"] == 1


def test_paths_fit_the_surrogate_that_the_estimate_went_without():
    paths = bp.simulate(estimated(COUPON, 0, 0.03), 0, paths=500, times=[0.75])
    exact = math.exp(-0.025) * (paths.X.values.ravel() ** 2 + 0.25)
    assert np.abs(paths.Y.values.ravel() - exact).mean() < 0.1


def test_a_fast_growth_is_not_capped():
    grows = COUPON.replace(driver="100*y", events=[{"times": [0.5], "value": "y"}])
    assert_meets(grows, 0, 0.05 * math.exp(100), math.exp(100))


@pytest.mark.slow
def test_a_note_with_daily_monitoring():
    (reference,) = cases.references("phoenix")
    ds = bp.estimate(cases.load("phoenix")[0], *reference.x, settings=bp.Settings(tolerance=0.4), progress=False)
    assert abs(ds.u - reference.u) <= ds["error"] + reference.within
    assert (facts(ds)["steps"], facts(ds)["features"]) == (756, 0)
