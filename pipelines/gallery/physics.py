"""Heat, flow and particles."""

import numpy as np
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.special import gamma, iv, ive

from pipelines.entries import Entry, posed
from pipelines.spectral import integrated


def quenched_slab() -> Entry:
    def truth(x):
        roots = [brentq(lambda k: k * np.sin(k) - 20 * np.cos(k), n * np.pi, (n + 0.5) * np.pi) for n in range(60)]
        k = np.array(roots)[:, None]
        return (4 * np.sin(k) / (2 * k + np.sin(2 * k)) * np.exp(-0.02 * k**2) * np.cos(k * x[0])).sum(axis=0)

    return posed(
        "A slab that is quenched at a Biot number of 20, as in Carslaw and Jaeger; its Fourier series",
        1e-5,
        truth,
        domain=[0, 1],
        horizon=0.02,
        diffusivity=1,
        driver=0,
        initial=1,
        boundary={"x_low": {"flux": 0}, "x_high": {"flux": "20*y"}},
    )


def oscillating_plate() -> Entry:
    return posed(
        "Stokes's second problem, over ten periods; its closed form",
        1e-4,
        domain=[0, 5],
        horizon="10*pi",
        diffusivity=1,
        driver=0,
        initial="exp(-x)*cos(x)",
        exact="exp(-x)*cos(2*t - x)",
        boundary={"x_low": {"value": "cos(2*t)"}},
    )


def breakthrough() -> Entry:
    return posed(
        "A solute that enters a column, of Ogata and Banks (1961); their closed form",
        1e-4,
        domain=[0, 1],
        horizon=0.5,
        diffusivity=0.005,
        velocity=1,
        driver=0,
        initial=0,
        exact="(erfc((x - t)/sqrt(0.02*t)) + exp(200*x)*erfc((x + t)/sqrt(0.02*t)))/2",
        boundary={"x_low": {"value": 1}},
    )


def fast_diffusion() -> Entry:
    return posed(
        "Barenblatt's profile for a diffusivity that grows as u falls; its closed form",
        1e-5,
        domain=[-4, 4],
        horizon=2,
        diffusivity="0.5/sqrt(y)",
        driver=0,
        initial="(1 + x^2/3)^-2",
        exact="profile",
        boundary={"all": {"value": "profile"}},
        parameters={"profile": "(1 + t)^(-2/3)*(1 + x^2/(3*(1 + t)^(4/3)))^-2"},
    )


def kramers() -> Entry:
    def truth(x):
        motion = np.array([[0, 1], [-1, -0.5]])

        def slope(t, flat):
            return (motion @ flat.reshape(2, 2) + flat.reshape(2, 2) @ motion.T + np.diag([0, 1])).ravel()

        covariance, away = integrated(slope, 0.1 * np.eye(2), 2), x - expm(2 * motion) @ [[1], [0]]
        exponent = (away * np.linalg.solve(covariance, away)).sum(axis=0) / 2
        return np.exp(-exponent) / (2 * np.pi * np.sqrt(np.linalg.det(covariance)))

    return posed(
        "Kramers's equation for a damped oscillator, with noise on its speed alone, as in Risken; Lyapunov's equation",
        1e-3,
        truth,
        coordinates=["q", "p"],
        domain=[-2, 2],
        horizon=2,
        velocity=["p", "-q - 0.5*p"],
        diffusivity=[0, 0.5],
        driver=0,
        initial="exp(-((q - 1)^2 + p^2)/0.2)/(0.2*pi)",
    )


def square_duct() -> Entry:
    def truth(x):
        k = np.pi * (np.arange(2000)[:, None] + 0.5)
        walls = (np.exp(k * (np.abs(x[1]) - 1)) + np.exp(-k * (np.abs(x[1]) + 1))) / (1 + np.exp(-2 * k))
        return (1 - x[0] ** 2) / 2 - (2 * np.sin(k) / k**3 * np.cos(k * x[0]) * walls).sum(axis=0)

    return posed(
        "Boussinesq's flow along a square duct; its Fourier series",
        1e-5,
        truth,
        dimension=2,
        domain=[-1, 1],
        horizon="infinite",
        diffusivity=1,
        driver=1,
        boundary={"all": {"value": 0}},
    )


def eccentric_cable() -> Entry:
    def truth(x):
        z = x[0] + 1j * x[1]
        return np.clip(np.log(np.abs((z - 0.5) / (1 - 0.5 * z)) + 1e-300) / np.log(0.5), 0, 1)

    return posed(
        "The potential between two cylinders with different axes; Möbius's map of the concentric ones",
        1e-4,
        truth,
        coordinates=["X", "Y"],
        domain=[-1, 1],
        horizon="infinite",
        diffusivity=1,
        driver=0,
        inside="X^2 + Y^2 < 1 and core > 0.16",
        outside="core < 0.25",
        parameters={"core": "(X - 0.4)^2 + Y^2"},
    )


def polytrope() -> Entry:
    return posed(
        "The Lane–Emden equation of index 5, in a ball; Schuster's closed form",
        1e-3,
        dimension=3,
        domain=[-1, 1],
        horizon="infinite",
        diffusivity=1,
        driver="y^5",
        inside="sum(x^2) < 1",
        outside="sqrt(3)/2",
        exact="(1 + min(sum(x^2), 1)/3)^-0.5",
    )


def turning_hill() -> Entry:
    return posed(
        "Molenkamp's (1968) hill that a vortex turns once, with a little diffusion; its closed form",
        1e-2,
        coordinates=["X", "Y"],
        domain=[-1, 1],
        horizon=1,
        velocity=["-2*pi*Y", "2*pi*X"],
        diffusivity=0.002,
        driver=0,
        initial="exp(-((X - 0.5)^2 + Y^2)/0.04)",
        exact="exp(-((X - 0.5*cos(2*pi*t))^2 + (Y - 0.5*sin(2*pi*t))^2)/(0.04 + 0.008*t))/(1 + 0.2*t)",
    )


def oscillator() -> Entry:
    return posed(
        "The harmonic oscillator in imaginary time, of Cameron and Martin; Mehler's formula",
        2e-3,
        stepper="branching",
        dimension=2,
        domain=[-1, 1],
        horizon=1,
        diffusion=1,
        driver="-sum(x^2)/2*y",
        terminal=1,
        exact="exp(-tanh(T - t)*sum(x^2)/2)/cosh(T - t)",
    )


def burgers_between_walls() -> Entry:
    def truth(x):
        n = np.arange(1, 80)[:, None]
        terms = 2 * ive(n, 1 / (0.04 * np.pi)) * np.exp(-0.02 * 0.8 * (n * np.pi) ** 2)
        below = ive(0, 1 / (0.04 * np.pi)) + (terms * np.cos(n * np.pi * x[0])).sum(axis=0)
        return 0.04 * np.pi * (n * terms * np.sin(n * np.pi * x[0])).sum(axis=0) / below

    return posed(
        "A sine wave that steepens against a wall, of Cole (1951); his Bessel series",
        1e-4,
        truth,
        domain=[0, 1],
        horizon=0.8,
        diffusivity=0.02,
        velocity="y/2",
        driver=0,
        initial="sin(pi*x)",
        boundary={"all": {"value": 0}},
    )


def telegraph() -> Entry:
    ends = expm(2 * np.array([[-1j - 0.7, 0.7], [0.7, 1j - 0.7]])) @ [1, 0]
    return posed(
        "The two streams of Goldstein and Kac, with no noise; the matrix exponential of one wave",
        1e-4,
        lambda x: 1 + np.outer(ends, np.exp(1j * x[0])).real,
        unknowns=["right", "left"],
        domain=[0, "2*pi"],
        horizon=2,
        velocity={"right": 1, "left": -1},
        driver={"right": "0.7*(left - y)", "left": "0.7*(right - y)"},
        initial={"right": "1 + cos(x)", "left": 1},
        boundary={"all": "periodic"},
    )


def carriers() -> Entry:
    return posed(
        "The pulse of carriers of Haynes and Shockley (1951), in metres and seconds; its closed form",
        1e15,
        domain=[0, 6e-3],
        horizon=5e-5,
        diffusivity=4.9e-3,
        velocity=57,
        driver="-y/1e-4",
        initial="1e20*exp(-x^2/2e-8)",
        exact="1e20*exp(-t/1e-4 - (x - 57*t)^2/(2e-8 + 0.0196*t))/sqrt(1 + 0.0196*t/2e-8)",
    )


def screened_ball() -> Entry:
    def mean(r):
        return gamma(10) * (2 / r) ** 9 * iv(9, r)

    return posed(
        "The Laplace transform of the time to leave a ball in twenty dimensions, as in Kent (1978); Bessel's function",
        2e-3,
        lambda x: mean(5 * np.linalg.norm(x, axis=0)) / mean(5),
        command="estimate",
        points=[0.1],
        dimension=20,
        horizon="infinite",
        diffusivity=1,
        driver="-25*y",
        inside="sum(x^2) < 1",
        outside=1,
    )


ENTRIES = (
    *(quenched_slab, oscillating_plate, breakthrough, fast_diffusion, kramers, square_duct, eccentric_cable, polytrope),
    *(turning_hill, oscillator, burgers_between_walls, telegraph, carriers, screened_ball),
)
