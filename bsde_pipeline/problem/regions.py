"""The region on which the equation holds. Wherever `inside` fails, u is `outside`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bsde_pipeline.arrays import Array, Time, fixed_generator
from bsde_pipeline.errors import InputError
from bsde_pipeline.problem.reader import Coefficient, Reader
from bsde_pipeline.problem.unknowns import kind_of

REGION = ("inside", "outside")

_PROBES = 512


def read_region(reader: Reader, given: Mapping[str, Any]) -> tuple[Coefficient | None, Coefficient | None]:
    """Both are None for an unknown that has no region."""
    if "outside" in given and "inside" not in given:
        raise InputError('outside: it is the value beyond a region. Add that, as in inside = "sum(x^2) < 1".')
    if (inside := reader.optional("inside", given.get("inside"), ("t", "x"))) is None:
        return None, None
    for name in set(REGION).intersection(map(str.lower, (*reader.frame.names, *given.get("controls", ())))):
        raise InputError(f"inside: with a region, results use the name '{name}' already. Give yours another.")
    with np.errstate(all="ignore"):
        if not np.isin(inside(*_probes(reader)), (0, 1)).all():
            raise InputError('inside: it must be a condition, which is true or false, as in inside = "sum(x^2) < 1".')
    outside = reader.optional("outside", given.get("outside"), ("t", "x"))
    return inside, outside or reader.coefficient("outside", 0, ())


def needed_inside(coefficient: Coefficient, inside: Coefficient | None, reader: Reader) -> Coefficient:
    """One that does not exist everywhere beyond the region counts as 0 where it does not."""
    if inside is None or "x" not in coefficient.uses:
        return coefficient
    t, x = _probes(reader)
    others = {
        name: x if kind_of(name) in ("z", "grad") else np.ones((1, len(t))) for name in coefficient.uses - set("txy")
    }
    with np.errstate(all="ignore"):
        missing = ~np.isfinite(coefficient(t, x, np.ones(len(t)), **others)) & (inside(t, x) == 0)
    return _Confined(coefficient, inside) if missing.any() else coefficient


def _probes(reader: Reader) -> tuple[Array, Array]:
    """Times, and points in the domain and around it: with its centre and the origin, where poles like to sit."""
    rng, d = fixed_generator(), reader.dimension
    box = np.tile([-1.0, 1.0], (d, 1)) if reader.domain is None else reader.domain
    spread = rng.uniform(-0.5, 0.5, (d, _PROBES)) * np.geomspace(0.5, 4, _PROBES)
    spread[:, 0] = 0
    x = box.mean(axis=1)[:, None] + np.diff(box) * spread
    x[:, 1] = 0
    return rng.uniform(0, reader.horizon, _PROBES), x


class _Confined:
    def __init__(self, coefficient: Coefficient, inside: Coefficient) -> None:
        self.written, self._inside = coefficient, inside
        self.shape, self.uses, self.knots = coefficient.shape, coefficient.uses, coefficient.knots

    def __call__(self, t: Time, x: Array, y: Array | None = None, **vectors: Array) -> Array:
        with np.errstate(all="ignore"):
            values = self.written(t, x, y, **vectors)
        return np.where(np.isfinite(values) | (self._inside(t, x) != 0), values, 0.0)
