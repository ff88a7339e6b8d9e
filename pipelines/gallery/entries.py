"""What the gallery holds of one problem."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

import bsde_pipeline as bp

Truth = Callable[[np.ndarray], Any]
"""At the answer's time: from x of shape (d, n) to values of shape (n,), or (unknowns, n)."""


class Entry(NamedTuple):
    source: str
    """Whose problem it is, and how its answer is computed here."""
    problem: bp.Problem
    settings: bp.Settings
    truth: Truth | None = None
    """By default, the problem's `exact`."""
    points: Sequence[Any] | None = None
    """Where the truth is known, each as one number for all coordinates or as a list. By default, the whole domain."""
    command: str = "solve"
    doubt: Any = 0.0
    """The truth's own error."""


def posed(source: str, tolerance: float, truth: Truth | None = None, **keys: Any) -> Entry:
    """`keys` are the problem's, but for `points`, `command` and `stepper`."""
    own = {name: keys.pop(name) for name in ("points", "command") if name in keys}
    settings = bp.Settings(tolerance=tolerance, stepper=keys.pop("stepper", "auto"))
    return Entry(source, bp.Problem(**keys), settings, truth, **own)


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
) -> Truth:
    """Reaction and diffusion on [0, length] by Fourier's method. `every` acts on u at some evenly spaced dates."""

    def truth(x: np.ndarray) -> np.ndarray:
        count = 256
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
