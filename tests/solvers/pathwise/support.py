"""What the tests of `estimate` share."""

import bsde_pipeline as bp
from pipelines import cases
from tests.support import quietly

BASKET = cases.load("long_basket")[0]
BASKET_VALUE = 2.23168


def estimated(problem, x, tolerance, **fields):
    return quietly(bp.estimate, problem, x, settings=bp.Settings(tolerance=tolerance, **fields), progress=False)


def assert_meets(problem, x, tolerance, truth, **fields):
    ds = estimated(problem, x, tolerance, **fields)
    assert (abs(ds.u - truth) <= ds["error"]).all()
    assert (ds["error"] <= ([*tolerance.values()] if isinstance(tolerance, dict) else tolerance)).all()
    assert ds.attrs["status"] == "complete"
    return ds


def facts(ds):
    return ds.attrs["report"]["points"][0]
