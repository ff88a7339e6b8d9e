"""Semilinear parabolic PDEs and BSDEs by branching Monte Carlo, with an error bar."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from bsde_pipeline.api.estimating import estimate
    from bsde_pipeline.api.simulating import simulate
    from bsde_pipeline.api.solving import open_solution, solve
    from bsde_pipeline.api.sweeps.running import sweep
    from bsde_pipeline.errors import AccuracyWarning, InputError, InputWarning, RunError
    from bsde_pipeline.problem import Problem
    from bsde_pipeline.problem.files import load
    from bsde_pipeline.problem.settings import Settings
    from bsde_pipeline.solution.evaluation import evaluate
    from bsde_pipeline.solution.export import export

__all__ = [
    "AccuracyWarning",
    "InputError",
    "InputWarning",
    "Problem",
    "RunError",
    "Settings",
    "estimate",
    "evaluate",
    "export",
    "load",
    "open_solution",
    "simulate",
    "solve",
    "sweep",
]

_HOMES = {
    "api.estimating": ("estimate",),
    "api.solving": ("open_solution", "solve"),
    "api.sweeps.running": ("sweep",),
    "errors": ("AccuracyWarning", "InputError", "InputWarning", "RunError"),
    "problem.files": ("load",),
    "problem": ("Problem",),
    "solution.evaluation": ("evaluate",),
    "solution.export": ("export",),
    "problem.settings": ("Settings",),
    "api.simulating": ("simulate",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        # Names load on first use, so that `bsde --help` and workers import only what they need.
        for module, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
