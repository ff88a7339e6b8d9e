"""Small problems on which a solver can go wrong without a sign: times that round, and runs that never end."""

import numpy as np
from scipy.signal import fftconvolve

from pipelines.entries import Entry, posed
from pipelines.spectral import on_a_ring

_STOCK = {"domain": [96, 110], "horizon": 2, "diffusion": "0.2*x"}


def call_on_coupon_date() -> Entry:
    return posed(
        "A coupon falls due as the issuer's call begins, and the holder gets both",
        1e-3,
        **_STOCK,
        driver=0,
        terminal=105,
        upper_obstacle="where(t >= 1, 100, 1e6)",
        events=[{"times": [1], "value": "y + 4"}],
        exact=104,
    )


def month_five() -> Entry:
    return posed(
        "Coupons from the fifth month on, although 5·(1/12) rounds below 5/12",
        1e-3,
        **_STOCK,
        driver=0,
        terminal=0,
        events=[{"every": "1/12", "value": "y + (t >= 5/12)"}],
        exact=20,
    )


def one_day_put() -> Entry:
    return posed(
        "A bond that may be put on one day. Written as an obstacle, it is refused",
        1e-3,
        **_STOCK,
        driver="-0.05*y",
        terminal=90,
        events=[{"times": [0.7], "value": "max(y, 100)"}],
        exact="100*exp(-0.035)",
    )


def slashed_date() -> Entry:
    return posed(
        "A payment on a date with slashes, which is no quotient. With no start, it is refused",
        1e-3,
        **_STOCK | {"horizon": "3Y"},
        start="2026-12-31",
        driver="-0.03*y",
        terminal=0,
        events=[{"times": ["12/31/2027"], "value": "y + 1"}],
        exact="exp(-0.03)",
    )


def long_after() -> Entry:
    return posed(
        "A thin slab, a hundred thousand times of diffusion after it was put in an oven",
        1e-2,
        domain=[0, 0.01],
        horizon=11.5,
        initial=20,
        diffusivity=1,
        driver=0,
        boundary={"x_low": {"derivative": 0}, "x_high": {"derivative": "100 - y"}},
        exact=100,
    )


def many_dates() -> Entry:
    def truth(x):
        logs = np.linspace(-2, 2, 20_001)
        kernel = np.exp(-((logs[9000:-9000] + 0.01 / 200) ** 2) / (2 * 0.04 / 200))
        u = exercised = np.maximum(100 - 100 * np.exp(logs), 0)
        for _ in range(200):
            u = np.exp(-0.03 / 200) * fftconvolve(np.maximum(u, exercised), kernel / kernel.sum(), "same")
        return np.interp(np.log(x[0] / 100), logs, u)

    return posed(
        "A put with 200 dates of exercise, without a grid; repeated convolution",
        0.1,
        truth,
        command="estimate",
        points=[100],
        **_STOCK | {"horizon": 1},
        drift="0.03*x",
        driver="-0.03*y",
        terminal="max(100 - x, 0)",
        events=[{"every": "1/200", "value": "max(y, 100 - x)"}],
    )


def mean_of_y() -> Entry:
    return posed(
        "Logistic growth. Written with mean(y), which is y, it gets a warning; Fourier's method",
        1e-3,
        on_a_ring(2, [0.125], lambda u: u * (1 - u), lambda x: 1 + np.cos(np.pi * x), 0.5, count=64),
        domain=[-1, 1],
        horizon=0.5,
        initial="1 + cos(pi*x)",
        diffusion=0.5,
        driver="y*(1 - y)",
        boundary={"all": "periodic"},
    )


ENTRIES = (call_on_coupon_date, month_five, one_day_put, slashed_date, long_after, many_dates, mean_of_y)
