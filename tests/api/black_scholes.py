"""A call and its closed forms, for the tests of related solves."""

import numpy as np
from scipy.stats import norm

import bsde_pipeline as bp

SPOTS = np.linspace(80, 120, 41)
INPUTS = {"K": 100.0, "r": 0.05, "vol": 0.25, "expiry": 1.0}


def call(parameters=None, **changes):
    base = {"domain": [80, 120], "horizon": "expiry", "drift": "r*x", "diffusion": "vol*x", "driver": "-r*y"}
    return bp.Problem(**base | {"terminal": "max(x - K, 0)"} | changes, parameters=INPUTS | (parameters or {}))


def price(x=SPOTS, **changes):
    strike, r, vol, expiry = (INPUTS | changes).values()
    width = vol * np.sqrt(expiry)
    d1 = (np.log(x / strike) + r * expiry) / width + width / 2
    return x * norm.cdf(d1) - strike * np.exp(-r * expiry) * norm.cdf(d1 - width)


def slope(function, name, value=None, step=1e-5):
    value = INPUTS[name] if value is None else value
    return (function(**{name: value + step}) - function(**{name: value - step})) / (2 * step)


def sensitivity(ds, name, *x, **options):
    """With its bar."""
    time = ds.attrs["problem"]["horizon"] * ("initial" in ds.attrs["problem"])
    variables = ("sensitivity", "sensitivity_error")
    return [bp.evaluate(ds, time, *x, variable=variable, parameter=name, **options) for variable in variables]
