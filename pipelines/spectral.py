"""Reference solutions of ordinary differential equations, and of reaction and diffusion on a ring."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from pipelines.entries import Truth


def integrated(slope: Callable[[float, np.ndarray], Any], start: Any, time: float) -> np.ndarray:
    """The end of an ordinary differential equation, to about ten digits."""
    return (
        solve_ivp(slope, (0, time), np.ravel(start), "DOP853", rtol=1e-11, atol=1e-13).y[:, -1].reshape(np.shape(start))
    )


def on_a_ring(
    length: float,
    diffusivities: Sequence[float],
    reaction: Callable[..., Any],
    start: Truth,
    time: float,
    every: Callable[[np.ndarray], np.ndarray] | None = None,
    dates: int = 1,
    count: int = 256,
) -> Truth:
    """Reaction and diffusion on [0, length] by Fourier's method. `every` acts on u at some evenly spaced dates."""

    def truth(x: np.ndarray) -> np.ndarray:
        waves, u = (
            2 * np.pi * np.fft.fftfreq(count, length / count),
            np.atleast_2d(start(np.arange(count) * length / count)),
        )

        def slope(t: float, flat: np.ndarray) -> np.ndarray:
            rows = flat.reshape(u.shape)
            return (np.fft.ifft(-np.outer(diffusivities, waves**2) * np.fft.fft(rows)).real + reaction(*rows)).ravel()

        for _ in range(dates):
            u = integrated(slope, u, time / dates)
            u = every(u) if every else u
        return (np.fft.fft(u) @ np.exp(1j * np.outer(waves, x[0]))).real / count

    return truth
