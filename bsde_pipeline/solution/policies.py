"""The best controls that a dataset holds, at any time and place."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.problem.frame import nearest
from bsde_pipeline.solvers.grid.surface import SLACK, Surface


class StoredControl(NamedTuple):
    discrete: bool
    dated: bool
    """Whether it is an event's."""


def controls_of(facts: Mapping[str, Any]) -> dict[str, StoredControl]:
    """By name, from a dataset's `problem` attribute."""
    events = facts.get("events", [])
    tables = [(facts, False), *((event, True) for event in ([events] if isinstance(events, Mapping) else events))]
    return {
        name.strip(): StoredControl(isinstance(entry, Mapping), dated)
        for table, dated in tables
        for key, controls in table.items()
        if key.strip().lower() == "controls" and controls
        for name, entry in controls.items()
    }


def dates_of(surface: Surface, name: str) -> Array:
    """At which an event's control is chosen. If the events were Python functions, that is taken to be at all dates."""
    events = (event for event in surface.conditions.problem.events if event.decision)
    own = [
        event.time for event in events if event.decision and any(one.name == name for one in event.decision.controls)
    ]
    return np.unique(own or list(surface.dates))


def control_at(surface: Surface, name: str, control: StoredControl, t: Array, x: Array) -> Array:
    """At times of shape (n,). An event's control is NaN but at its dates."""
    found, exists = np.full(len(t), np.nan), np.ones(len(t), bool)
    if control.dated:
        closest = nearest(t, dates_of(surface, name))
        t, exists = closest, np.abs(closest - t) <= SLACK * surface.times[-1]
    for time in np.unique(t[exists]).tolist():
        here = exists & (t == time)
        found[here] = surface.policy(name, control.discrete, time, x[:, here])
    return found
