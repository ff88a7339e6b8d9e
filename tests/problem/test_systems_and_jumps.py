"""What is refused in a system or a jump, and how."""

import numpy as np
import pytest
from scipy import stats

import bsde_pipeline as bp
from tests.support import problem

PAIR = {"unknowns": ["a", "b"], "driver": 0}


def jumps(**changes):
    return {"jumps": [{"rate": 1, "law": {"normal": [0, 1]}, "state": "x + J"} | changes]}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (PAIR | {"driver": {"a": "b"}}, r"driver\.b: this is missing"),
        (PAIR | {"terminal": {"b": 1}}, r"terminal\.a: this is missing"),
        (PAIR | {"driver": {"a": 0, "c": 0}}, "driver: 'c' is not an unknown"),
        (PAIR | {"drift": "grad_b"}, "drift: only the driver may depend on grad_b"),
        (PAIR | {"obstacle": {"a": "b - 1"}}, r"obstacle\.a: only .* may depend on b"),
        (PAIR | {"boundary": {"all": {"value": {"a": 0}}}}, "boundary.all: b has no condition"),
        (PAIR | {"parameters": {"a": 1}}, "unknowns: 'a' is also"),
        (PAIR | {"coordinates": ["b"], "terminal": 1}, "unknowns: 'b' is also"),
        (PAIR | {"unknowns": ["x", "b"]}, "unknowns: 'x' means the state"),
        (PAIR | {"unknowns": ["V", "v"]}, "unknowns: 'v' stands twice"),
        (PAIR | {"unknowns": [f"r{k}" for k in range(65)]}, "unknowns: .* the limit is 64"),
        (PAIR | {"driver": lambda t, x, y: y[0]}, "driver: the function returned shape"),
        ({"driver": {"a": 0}}, "driver: a table gives each unknown"),
        (jumps(rate=-1), r"jumps\[0\]\.rate: .* negative"),
        (jumps(rate="x"), r"jumps\[0\]\.rate: it is -"),
        (jumps(law={"values": [1, 2], "weights": [0.5, 0.6]}), r"jumps\[0\]\.law\.weights: .* sum to 1"),
        (jumps(law={"normal": [0, -1]}), r"jumps\[0\]\.law\.normal"),
        (jumps(law={"gaussian": [0, 1]}), r"jumps\[0\]\.law: unknown law"),
        (jumps(law=stats.gamma), r"jumps\[0\]\.law: freeze"),
        (jumps(law=None), "Unknown name 'J'"),
        (jumps(state=None), "it changes nothing"),
        (jumps(law={"exponential": 1}, state="x*exp(J)", compensated=True), r"jumps\[0\]\.compensated: .* infinite"),
        (jumps(law=stats.cauchy(), compensated=True), r"jumps\[0\]\.compensated: .* infinite"),
    ],
)
def test_the_key_is_named(changes, message):
    with pytest.raises(bp.InputError, match=message):
        problem(**changes)


def test_a_rate_that_turns_negative_where_paths_go():
    with pytest.raises(bp.InputError, match=r"jumps\[0\]\.rate: it is -"):
        bp.solve(problem(**jumps(rate="1.5 + x")))


def test_a_tolerance_for_an_unknown_that_is_not_there():
    with pytest.raises(bp.InputError, match=r"solver\.tolerance: 'c' is not an unknown"):
        bp.solve(problem(**PAIR), bp.Settings(tolerance={"c": 1e-3}))


def test_a_parameter_hides_the_mark_and_the_law_is_then_doubted():
    with pytest.warns(bp.InputWarning, match="uses its mark"):
        problem(**jumps(), parameters={"J": 2})


@pytest.mark.parametrize(
    ("law", "state", "mean"),
    [
        ({"double_exponential": [0.3, 1.2, 3]}, "x*exp(J)", 0.3 * 6 + 0.7 * 0.75 - 1),
        ({"normal": [0, 1]}, "x + max(J - 0.3, 0)", stats.norm.pdf(0.3) - 0.3 * stats.norm.sf(0.3)),
    ],
)
def test_the_compensator_of_a_heavy_tail_and_of_a_kink(law, state, mean):
    drift = problem(**jumps(law=law, state=state, rate=2, compensated=True)).drift
    assert drift(0.0, np.ones((1, 1))).item() == pytest.approx(-2 * mean, rel=1e-6)
