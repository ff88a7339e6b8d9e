"""The inputs that sensitivities are taken to, and the problem with one of them shifted."""

import itertools
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError, InputWarning, printable, shorten, suggest
from bsde_pipeline.names import SENSITIVITY_ARRAYS
from bsde_pipeline.problem.equation import Problem, definition, without_exact
from bsde_pipeline.problem.formulas.expression import Formula
from bsde_pipeline.problem.formulas.tokens import normal_name

FIELD = "solver.sensitivities"
_PROBE = 1e-3


class Bump(NamedTuple):
    """One number among the inputs: a parameter, an entry of a list, or a table's value at a knot."""

    name: str
    entry: tuple[int, ...]
    """Empty for all its entries at once."""
    values: Array
    """Of the whole input."""
    label: str
    of_table: bool

    @property
    def scale(self) -> float:
        """What a shift is a share of. An entry near 0 takes the measure of the others."""
        return float(np.abs(self.values).max()) or 1.0

    def applied(self, problem: Problem, share: float) -> Problem:
        values = self.values.copy()
        values[self.entry] += share * self.scale
        if self.of_table:
            return varied(problem, tables={self.name: problem.tables[self.name]._replace(values=values)})
        return varied(problem, parameters={self.name: values.tolist()})


def varied(problem: Problem, **changes: Any) -> Problem:
    """The user has had the warnings about its input already."""
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        return problem.replace(**changes)


def parameter_names(problem: Problem) -> dict[str, str]:
    """Each as it was written, by the name that formulas use."""
    return {normal_name(name): name for name in problem._parameters}


def bumps_of(problem: Problem, names: Sequence[str] | None) -> list[Bump]:
    """In the order of the names, and of each one's entries."""
    return [bump for name in dict.fromkeys(map(normal_name, names or ())) for bump in _entries(problem, name)]


def checked_bumps(problem: Problem, names: Sequence[str] | None) -> list[Bump]:
    """The same, after refusing a name that the equation does not use, or that the dataset would need twice."""
    bumps = bumps_of(problem, names)
    controls = (control.name for decision in problem.decisions for control in decision.controls)
    for name in set(SENSITIVITY_ARRAYS).intersection([*problem.frame.names, *controls]) if bumps else ():
        raise InputError(f"{FIELD}: the dataset needs the name '{name}' for them. Rename that coordinate or control.")
    for name, bump in {bump.name: bump for bump in bumps}.items():
        if not _matters(without_exact(problem), bump._replace(entry=())):
            raise InputError(
                f"{FIELD}: no formula of the equation uses '{name}', so its sensitivity would be 0. A Python function "
                "sees no parameters: write that coefficient as a formula, or solve again with like=."
            )
    return bumps


def shapes_of(bumps: Sequence[Bump]) -> dict[str, list[int]]:
    return {normal_name(bump.name): list(bump.values.shape) for bump in bumps}


def _entries(problem: Problem, name: str) -> Iterator[Bump]:
    parameters = parameter_names(problem)
    if (table := problem.tables.get(name)) is not None:
        for index, knots in zip(np.ndindex(table.values.shape), itertools.product(*table.axes), strict=True):
            yield Bump(name, index, table.values, f"{name}({', '.join(f'{knot:.10g}' for knot in knots)})", True)
        return
    if name not in parameters:
        known = [*parameters, *problem.tables]
        mend = suggest(name, known) if known else "The problem has none: name its numbers under [parameters]."
        raise InputError(printable(f"{FIELD}: '{shorten(name)}' is neither a parameter nor a table. {mend}"))
    values = np.array(problem._reader().constant(f"{FIELD}: {name}", name), dtype=float)
    for index in np.ndindex(values.shape):
        yield Bump(parameters[name], index, values, name + "".join(f"[{at}]" for at in index), False)


def _matters(problem: Problem, bump: Bump) -> bool:
    """Whether the equation changes with an input. One that can move neither way is refused."""
    for share in (_PROBE, -_PROBE):
        try:
            return _outline(bump.applied(problem, share)) != _outline(varied(problem))
        except InputError as error:
            failure = error
    raise InputError(f"{FIELD}: '{bump.name}' cannot change by a little. {failure}")


def is_used(problem: Problem, name: str) -> bool:
    """Whether a formula of the equation names a parameter, if only through others."""
    written = {key: value for key, value in definition(without_exact(problem)).items() if key != "tables"}
    parameters, reached = written.pop("parameters"), _words(written)
    for _ in parameters:
        reached |= _words([value for key, value in parameters.items() if normal_name(key).lower() in reached])
    return normal_name(name).lower() in reached


def _words(written: Any) -> set[str]:
    """In lower case, since formulas forgive a slip of that kind."""
    if isinstance(written, dict):
        written = [] if "function" in written else [*written.values()]
    if isinstance(written, list):
        return set().union(*map(_words, written))
    return (
        {normal_name(word).lower() for word in re.findall(r"[^\W\d]\w*", written)}
        if isinstance(written, str)
        else set()
    )


def _outline(problem: Problem) -> list[Any]:
    found: list[Any] = [problem.horizon, np.asarray(problem.domain).tolist()]
    found += [one.digest for one in problem.coefficients.values() if isinstance(one, Formula)]
    found += [control.values.tolist() for decision in problem.decisions for control in decision.controls]
    for equation in problem.equations:
        found += [equation.correlation.value.tolist(), [event.time for event in equation.events]]
        found += [np.concatenate(law.rule(1.0, 2)).tolist() for jump in equation.jumps for law in jump.laws]
    return found
