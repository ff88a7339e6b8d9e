"""Compare the identity of the run that a store holds with that of the run that is asked for."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from bsde_pipeline.errors import shorten

_FREE_TO_CHANGE = ("solver.budget",)
_COEFFICIENTS = (
    "drift",
    "diffusion",
    "driver",
    "diffusivity",
    "velocity",
    "inside",
    "outside",
    "flux",
    "terminal",
    "initial",
    "obstacle",
    "upper_obstacle",
    "state",
    "value",
    "derivative",
    "prior",
    "coefficients",
)


def differences(stored: Mapping[str, Any], asked: Mapping[str, Any]) -> list[str]:
    """A phrase for each thing that differs. Parameters and tables count only through the coefficients that use them."""
    old, new = dict(_flatten(stored)), dict(_flatten(asked))
    keys = [key for key in {**new, **old} if key not in _FREE_TO_CHANGE and not _agree(key, old.get(key), new.get(key))]
    if all(key.startswith(("parameters.", "tables.")) for key in keys):
        return []
    return [
        key if _is_coefficient(key) else f"{key} (stored: {_show(old.get(key))}; now: {_show(new.get(key))})"
        for key in keys
    ]


def _is_coefficient(key: str) -> bool:
    table, name = key.partition(".")[0], key.rpartition(".")[2]
    return table == "tables" or (table != "parameters" and name in _COEFFICIENTS)


def _show(value: Any) -> str:
    return "not set" if value is None else shorten(json.dumps(value), 60)


def _flatten(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _agree(key: str, old: Any, new: Any) -> bool:
    if old == new or not _is_coefficient(key):
        return bool(old == new)
    try:
        (old_sums, sizes), (new_sums, _) = np.array(old, dtype=float), np.array(new, dtype=float)
    except (TypeError, ValueError):
        return False
    return bool((np.abs(old_sums - new_sums) <= 1e-11 * sizes).all())  # Another CPU may round otherwise.
