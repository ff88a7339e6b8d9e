"""How to solve: the `[solver]` table. A field left at None is the solver's to choose."""

import hashlib
import inspect
import itertools
import json
import math
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_serializer, model_validator

from bsde_pipeline.errors import InputError, shorten, suggest
from bsde_pipeline.problem.dates.spelling import as_text
from bsde_pipeline.problem.unknowns import entries
from bsde_pipeline.vocabulary import translations

Positive = Annotated[float, Field(gt=0)]
Count = Annotated[int, Field(ge=1, le=1_000_000)]
Points = Annotated[int, Field(ge=3)]

if TYPE_CHECKING:
    Tolerance = Any  # Solvers read it from the settings `of_each_unknown`, where it is a number.
else:
    Tolerance = Positive | dict[str, Positive]

_CHOICES = ("stepper", "method", "estimator", "kind", "interpolation", "refine", "scheme")
_EXTRAS = ("times", "sensitivities")
"""What a run may be asked for beside u. They are written down only if they are set, so that a run without them has
the identity and the checksum that earlier releases gave it."""


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _tidy(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        tidy = {}
        for key, value in given.items():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key '{shorten(str(key))}'. {cls._suggest(str(key))}")
            if isinstance(value, bool) and key != "stretch":
                raise ValueError(f"{key} cannot be true or false.")
            value = as_text(value) if key == "times" else value
            if isinstance(value, np.ndarray | np.generic):
                value = value.tolist()
            if key in _CHOICES and isinstance(value, str):
                word = value.strip().lower()
                value = word.upper() if word in ("a", "b") else word
            tidy[key] = value
        return tidy

    @classmethod
    def _suggest(cls, key: str) -> str:
        """The key that was meant may lie in a table within this one."""
        words = [key, *(ours for ours, _ in translations(key))]
        if not any(word in cls.model_fields for word in (*words, f"{key}s")):
            for table, field in cls.model_fields.items():
                inner = type(field.default).model_fields if isinstance(field.default, _Section) else ()
                for word in (word for word in words if word in inner):
                    return f"Did you mean '{table}.{word}'? In Python, that is {table}={{'{word}': ...}}."
        return suggest(key, cls.model_fields)


class GridSettings(_Section):
    kind: Literal["full", "sparse"] | None = None
    interpolation: Literal["quadratic", "cubic", "chebyshev"] | None = None
    points: Points | tuple[Points, ...] | None = None
    level: Annotated[int, Field(ge=1, le=14)] | None = None
    box: tuple[Any, ...] | None = None
    stretch: bool | None = None
    refine: Literal["local", "dimension"] | None = None
    threshold: Positive | None = None

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        sparse = [key for key in ("level", "refine") if getattr(self, key) is not None]
        sparse += ['kind = "sparse"'] if self.kind == "sparse" else []
        if sparse and self.interpolation == "cubic":
            raise ValueError(
                f"cubic splines need a full grid, with every point of each axis, but {sparse[0]} asks for a sparse "
                'one. Use interpolation = "quadratic" or "chebyshev", or a full grid.'
            )
        if sparse and (self.kind == "full" or self.points is not None):
            full = 'kind = "full"' if self.kind == "full" else "points"
            raise ValueError(f"{sparse[0]} is for a sparse grid and {full} for a full one. Remove one of them.")
        if self.refine == "local" and self.interpolation == "chebyshev":
            raise ValueError('Chebyshev polynomials are not local. Use refine = "dimension", or "quadratic".')
        if self.threshold is not None and self.refine is None:
            raise ValueError('threshold steers refinement. Set refine = "local" or "dimension", or remove it.')
        return self


class PolynomialSettings(_Section):
    degree: Annotated[int, Field(ge=2, le=3)] | None = None
    pieces: Annotated[int, Field(ge=1, le=10_000)] | None = None
    breakpoints: tuple[float, ...] | None = None
    coefficients: tuple[Annotated[tuple[Any, ...], Field(min_length=1, max_length=9)], ...] | None = None

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        if any(low >= high for low, high in itertools.pairwise(self.breakpoints or ())):
            raise ValueError("breakpoints must increase.")
        if self.coefficients is not None:
            if len(self.coefficients) != len(self.breakpoints or ()) + 1:
                raise ValueError("coefficients needs one list per piece, which is one more than there are breakpoints.")
            if self.degree is not None or self.pieces is not None:
                raise ValueError("coefficients fix the degree and the pieces. Remove degree and pieces.")
        return self


class PathSettings(_Section):
    scheme: Literal["euler", "weak2", "exact"] | None = None
    step: Positive | None = None


class SamplingSettings(_Section):
    stderr: Positive | None = None
    max_samples: Annotated[int, Field(ge=4, le=2**40)] | None = None


class TreeSettings(_Section):
    lifetime_rate: Positive | None = None
    offspring: tuple[Positive, ...] | None = None

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        if self.offspring is not None and not math.isclose(sum(self.offspring), 1, abs_tol=1e-6):
            raise ValueError("offspring lists the probabilities of 0, 1, 2, ... children, so it must sum to 1.")
        return self


class ChosenSettings(_Section):
    names: tuple[str, ...]
    checksum: str
    """Of all the other settings, as they were recorded."""


class _Brief(type(BaseModel)):  # type: ignore[misc]
    def __dir__(cls) -> list[str]:
        """What `help` lists, in place of five hundred lines on Pydantic."""
        return ["replace"]


class Settings(_Section, metaclass=_Brief):
    """How to solve. Most runs need only `tolerance`, and what is left open is the solver's to choose.

    Args:
        tolerance: The largest absolute error of u(0, x) on the domain. By default, a thousandth of its size. A
            dictionary gives each unknown of a system its own.
        budget: The work allowed for meeting it, in modelled core-seconds.
        seed: For the random numbers.
        times: Further times at which the tolerance and the error bar hold: numbers, formulas, dates or tenors.
        sensitivities: Names of parameters and tables. The result then has ∂u/∂p for each, with a bar of its own.
        stepper: "branching" for the paper's sampled trees, "implicit" for finite differences, or "quadrature". Under
            "auto", any of the paper's settings from `steps` on asks for branching, and otherwise the fastest serves.
        steps: The number of time steps. Without `tolerance`, there is then one pass and no error bar.
        bound: Values are clipped to ±bound.
        method: "A", "B" or "picard".
        substeps: Inner times in each step, for "B" and "picard".
        sweeps: The most sweeps over the horizon, counting the first.
        prior: The first guess of "picard": a formula or a function of (t, x).
        estimator: "reduced", or the paper's "published".
        grid: A dictionary, like the four below. kind: "full" or "sparse". interpolation: "cubic", "quadratic" or
            "chebyshev". points: on each axis of a full grid. level: of a sparse one. box: what it covers. stretch:
            whether points follow the volatility. refine: "local" or "dimension". threshold: the surplus to refine at.
        polynomials: The driver's local ones. degree: 2 or 3. pieces: their number. breakpoints: values of y that must
            be edges. coefficients: pieces of your own.
        paths: scheme: "exact", "weak2" or "euler". step: the longest step of a path.
        sampling: stderr: the standard error to reach at each point and step. max_samples: the cap there.
        trees: For the published estimator. lifetime_rate: of a particle. offspring: the odds of 0, 1, ... children.
        chosen: Written by the solver, in a dataset's `settings`: the keys that it filled in. Passed back unchanged,
            those settings repeat the run.
    """

    tolerance: Tolerance | None = None
    budget: Positive | None = None
    seed: Annotated[int, Field(ge=0)] = 0
    times: tuple[Any, ...] | None = None
    sensitivities: tuple[str, ...] | None = None
    stepper: Literal["auto", "branching", "quadrature", "implicit"] = "auto"
    steps: Count | None = None
    bound: Positive | None = None
    method: Literal["A", "B", "picard"] = "A"
    substeps: Count | None = None
    sweeps: Annotated[int, Field(ge=1, le=1000)] | None = None
    prior: float | str | Callable[..., Any] | None = None
    estimator: Literal["reduced", "published"] = "reduced"
    grid: GridSettings = GridSettings()
    polynomials: PolynomialSettings = PolynomialSettings()
    paths: PathSettings = PathSettings()
    sampling: SamplingSettings = SamplingSettings()
    trees: TreeSettings = TreeSettings()
    chosen: ChosenSettings | None = None

    def __init__(self, **fields: Any) -> None:
        try:
            super().__init__(**fields)
        except ValidationError as error:
            raise InputError(_explain(error)) from None

    @field_validator(*_EXTRAS, mode="before")
    @classmethod
    def _listed(cls, given: Any) -> Any:
        if given is None or isinstance(given, Mapping):
            return given
        single = isinstance(given, str) or not isinstance(given, Iterable)
        return [one.item() if isinstance(one, np.generic) else one for one in ([given] if single else given)] or None

    @model_serializer(mode="wrap")
    def _written(self, write: Callable[[Self], dict[str, Any]]) -> dict[str, Any]:
        return {key: value for key, value in write(self).items() if key not in _EXTRAS or value is not None}

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        by_solver = self.chosen is not None and "substeps" in self.chosen.names  # Quadrature stores inner times.
        if self.method == "A" and self.substeps not in (None, 1) and not by_solver:
            raise ValueError('Method A has no inner time grid, so substeps has no meaning. Use method = "B".')
        if self.prior is not None and self.method != "picard":
            raise ValueError(f'Method {self.method} starts from no prior. Use method = "picard", or remove prior.')
        if self.estimator == "reduced" and self.trees != TreeSettings():
            raise ValueError('trees sets the law of the published estimator. Use estimator = "published".')
        return self

    def replace(self, **changes: Any) -> "Settings":
        """A copy with some fields changed. A table's new keys are merged into its old ones."""
        fields = {key: dict(value) if isinstance(value, _Section) else value for key, value in self}
        for key, value in changes.items():
            old = fields.get(key)
            fields[key] = {**old, **value} if isinstance(old, dict) and isinstance(value, Mapping) else value
        return Settings(**fields)


Settings.__signature__ = inspect.Signature(
    [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default={} if isinstance(value, _Section) else value)
        for name, value in Settings()
    ]
)


def of_each_unknown(settings: Settings, unknowns: tuple[str, ...]) -> list[Settings]:
    """With one number for a tolerance, or None where a table leaves an unknown out. A single equation gets one."""
    if not isinstance(settings.tolerance, Mapping):
        return [settings] * max(len(unknowns), 1)
    given = entries("solver.tolerance", settings.tolerance, unknowns)
    return [settings.model_copy(update={"tolerance": tolerance}) for tolerance in given]


def has_tolerance(settings: Settings) -> bool:
    """Whether the solver aims at a tolerance, given or not. Otherwise it makes one pass."""
    return settings.tolerance is not None or settings.steps is None


def paper_settings(settings: Settings) -> list[str]:
    """The keys that the user has set of those that say how the paper's method takes a step."""
    general = ("tolerance", "budget", "seed", "stepper", "grid", "chosen", *_EXTRAS)
    keys = [key for key, value in settings if key not in general and value != Settings.model_fields[key].default]
    return keys + ["grid.refine"] * bool(settings.grid.refine)


def recorded(given: Settings, in_force: Mapping[str, Any]) -> dict[str, Any]:
    """The settings in force as JSON, with a note of those that the solver chose, from which `requested` undoes that."""
    asked, used = _flat(given.model_dump()), _flat(in_force)
    keys = [key for key, value in used.items() if asked.get(key) is None and value is not None]
    return {**in_force, "chosen": {"names": keys, "checksum": _checksum(used)}}


def requested(settings: Settings) -> Settings:
    """Settings that come back exactly as a run recorded them, as that run was given them. Others stay as they are."""
    chosen, fields = settings.chosen, settings.model_dump() | {"chosen": None}
    if chosen is None:
        return settings
    for key in chosen.names if chosen.checksum == _checksum(_flat(fields)) else ():
        table, _, name = key.rpartition(".")
        fields.get(table, fields)[name] = None
    return Settings(**fields)


def _flat(settings: Mapping[str, Any]) -> dict[str, Any]:
    tables = {name: table for name, table in settings.items() if isinstance(table, Mapping) and name != "chosen"}
    inner = {f"{name}.{key}": value for name, table in tables.items() for key, value in table.items()}
    return {name: value for name, value in settings.items() if name not in (*tables, "chosen")} | inner


def _checksum(flat: Mapping[str, Any]) -> str:
    """The budget may change between runs, as it may when a store resumes."""
    text = json.dumps({key: value for key, value in flat.items() if key != "budget"}, sort_keys=True, default=str)
    return hashlib.blake2b(text.encode(), digest_size=8).hexdigest()


def _explain(error: ValidationError) -> str:
    """Pydantic's first complaint, with the field named as in a problem file."""
    first = error.errors()[
        -1 if isinstance(error.errors()[0]["input"], Mapping) and "tolerance" in error.errors()[0]["loc"] else 0
    ]
    tables = (Settings, GridSettings, PolynomialSettings, PathSettings, SamplingSettings, TreeSettings)
    keys = [str(part) for part in first["loc"] if any(part in table.model_fields for table in tables)]
    field, given = ".".join(["solver", *keys]), first["input"]
    if first["type"] == "value_error":
        return f"{field}: {first['ctx']['error']}"
    mend = ""
    if first["type"] == "literal_error":
        mend = " " + suggest(str(given), first["ctx"]["expected"].split("'")[1::2]).partition("Known")[0]
    elif first["type"] == "model_type":
        return f"{field}: this is a table. Set one of its keys, as in grid.points = 101."
    elif isinstance(given, str) and "," in given:
        mend = " Write decimals with a point, not a comma, and no thousands separator."
    return f"{field}: {first['msg'].replace('Input', 'it', 1)}, not {shorten(repr(given))}.{mend}".rstrip()
