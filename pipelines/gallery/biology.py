"""Genes, cells and populations."""

import numpy as np
from scipy.integrate import quad, solve_bvp
from scipy.special import erfcx, xlogy

from pipelines.entries import Entry, posed
from pipelines.spectral import on_a_ring

GENES = {"domain": [0, 1], "horizon": "infinite", "diffusion": "sqrt(x*(1 - x))"}


def fixation() -> Entry:
    return posed(
        "Kimura's (1962) chance that a favoured gene takes over; his closed form",
        1e-6,
        **GENES,
        drift="10*x*(1 - x)",
        driver=0,
        boundary={"x_low": {"value": 0}, "x_high": {"value": 1}},
        exact="expm1(-20*x)/expm1(-20)",
    )


def time_to_absorption() -> Entry:
    return posed(
        "The mean time until a neutral gene is lost or fixed, as in Ewens; its closed form",
        1e-3,
        lambda x: -2 * (xlogy(x[0], x[0]) + xlogy(1 - x[0], 1 - x[0])),
        **GENES,
        driver=1,
        boundary={"all": {"value": 0}},
    )


def morphogen() -> Entry:
    return posed(
        "A morphogen that speeds its own decay, of Eldar and others (2003); their power law",
        1e-3,
        domain=[0, 10],
        horizon="infinite",
        diffusivity=1,
        driver="-y^2",
        boundary={"x_low": {"flux": -12}},
        exact="6/(1 + x)^2",
    )


def cable() -> Entry:
    return posed(
        "A step of current into a nerve, of Hodgkin and Rushton (1946); their closed form",
        1e-5,
        domain=[0, 3],
        horizon=1,
        diffusivity=1,
        driver="-y",
        initial=0,
        boundary={"x_low": {"flux": -1}},
        exact="(exp(-x)*erfc(x/sqrt(4*t) - sqrt(t)) - exp(x)*erfc(x/sqrt(4*t) + sqrt(t)))/2",
    )


def patch() -> Entry:
    def truth(x):
        mesh = np.linspace(0, 3.5, 50)
        guess = [0.25 * np.sin(np.pi * mesh / 3.5), 0.22 * np.cos(np.pi * mesh / 3.5)]
        found = solve_bvp(lambda x, v: [v[1], v[0] ** 2 - v[0]], lambda a, b: [a[0], b[0]], mesh, guess, tol=1e-10)
        return found.sol(x[0])[0]

    return posed(
        "Skellam's (1951) population on a patch just above the critical size; collocation",
        1e-5,
        truth,
        domain=[0, 3.5],
        horizon="infinite",
        diffusivity=1,
        driver="y*(1 - y)",
        initial=0.001,
        boundary={"all": {"value": 0}},
    )


def interval_between_spikes() -> Entry:
    return posed(
        "The mean time until a leaky neuron fires, of Siegert (1951); his integral",
        1e-3,
        lambda x: [np.sqrt(np.pi) * quad(lambda s: erfcx(-s), (v - 0.7) / 0.2, 1.5)[0] for v in x[0]],
        domain=[0, 1],
        horizon="infinite",
        drift="0.7 - x",
        diffusion=0.2,
        driver=1,
        boundary={"x_high": {"value": 0}},
    )


def nagumo() -> Entry:
    return posed(
        "The front of Nagumo's equation; Huxley's closed form",
        1e-4,
        domain=[-10, 20],
        horizon=30,
        diffusivity=1,
        driver="y*(1 - y)*(y - 0.25)",
        initial="1/(1 + exp(x/sqrt(2)))",
        exact="1/(1 + exp(x/sqrt(2) - t/4))",
    )


def nerve_pulse() -> Entry:
    def reaction(v, w):
        return [v * (1 - v) * (v - 0.1) - w, 0.005 * (v - 2 * w)]

    return posed(
        "Two pulses of the FitzHugh–Nagumo equations, whose recovery does not diffuse; Fourier's method",
        1e-3,
        on_a_ring(100, [1, 0], reaction, lambda x: [np.exp(-(((x - 50) / 5) ** 2)), 0 * x], 60),
        unknowns=["v", "w"],
        domain=[0, 100],
        horizon=60,
        diffusivity={"v": 1, "w": 0},
        driver={"v": "v*(1 - v)*(v - 0.1) - w", "w": "0.005*(v - 2*w)"},
        initial={"v": "exp(-((x - 50)/5)^2)", "w": 0},
        boundary={"all": "periodic"},
    )


def predators() -> Entry:
    def start(x):
        return [1 + 0.5 * np.cos(np.pi * x / 5), 1 + 0.4 * np.sin(np.pi * x / 5)]

    return posed(
        "Lotka's and Volterra's cycles with diffusion, as in Murray; Fourier's method",
        1e-4,
        on_a_ring(10, [0.05, 0.2], lambda a, b: [a * (1 - b), 2 * b * (a - 1)], start, 12),
        unknowns=["prey", "hunters"],
        domain=[0, 10],
        horizon=12,
        diffusivity={"prey": 0.05, "hunters": 0.2},
        driver={"prey": "y*(1 - hunters)", "hunters": "2*y*(prey - 1)"},
        initial={"prey": "1 + 0.5*cos(pi*x/5)", "hunters": "1 + 0.4*sin(pi*x/5)"},
        boundary={"all": "periodic"},
    )


def breeding_seasons() -> Entry:
    return posed(
        "A population that breeds in pulses and spreads between them, of Lewis and Li (2012); Fourier's method",
        1e-4,
        on_a_ring(
            40, [0.5], lambda u: [-0.5 * u], lambda x: np.exp(-((x - 20) ** 2)) / 5, 6, lambda u: 4 * u / (1 + u), 6
        ),
        domain=[0, 40],
        horizon=6,
        diffusivity=0.5,
        driver="-0.5*y",
        initial="exp(-(x - 20)^2)/5",
        events=[{"every": 1, "value": "4*y/(1 + y)"}],
        boundary={"all": "periodic"},
    )


def bursts() -> Entry:
    return posed(
        "A protein that is made in bursts, of Friedman, Cai and Xie (2006); the Laplace transform of its law",
        1e-4,
        domain=[0, 10],
        horizon=2,
        drift="-x",
        diffusion=0,
        driver=0,
        terminal="exp(-x/5)",
        jumps=[{"rate": 3, "law": {"exponential": 2}, "state": "x + J"}],
        exact="exp(-x*exp(t - T)/5)*((1 + 0.4*exp(t - T))/1.4)^3",
    )


def starved_core() -> Entry:
    return posed(
        "Oxygen in tissue whose core gets none, as in Crank and Gupta (1972); its closed form",
        1e-5,
        domain=[0, 1],
        horizon="infinite",
        diffusivity=1,
        driver=-1,
        obstacle=0,
        boundary={"x_low": {"value": 0.2}, "x_high": {"flux": 0}},
        exact="max(sqrt(0.4) - x, 0)^2/2",
    )


def crowded_front() -> Entry:
    return posed(
        "The sharp front of a population that disperses when crowded, of Newman (1980); its closed form",
        5e-3,
        domain=[-10, 6],
        horizon=4,
        diffusivity="y",
        driver="y*(1 - y)",
        initial="max(1 - exp(x/sqrt(2)), 0)",
        exact="max(1 - exp(x/sqrt(2) - t/2), 0)",
    )


ENTRIES = (
    *(fixation, time_to_absorption, morphogen, cable, patch, interval_between_spikes, nagumo, nerve_pulse, predators),
    *(breeding_seasons, bursts, starved_core, crowded_front),
)
