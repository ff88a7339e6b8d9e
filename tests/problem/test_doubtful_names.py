import warnings
from pathlib import Path

import numpy as np
import pytest

import bsde_pipeline as bp
from tests.support import problem


@pytest.mark.parametrize(
    ("terminal", "parameters", "value", "message", "mend"),
    [
        ("D", {}, 1, "'D' is not defined, so it is read as the dimension 'd'", {"D": 3}),
        ("E", {}, np.e, "'E' is not defined.*Euler's number.*define E under", {"E": 3}),
        ("X", {}, 2, "'X' is not defined.*the variable 'x'", {"X": 3}),
        ("a", {"a": "R", "r": 5}, 5, "'R' is not defined.*the parameter 'r'", {"a": "R", "r": 5, "R": 3}),
        ("d", {"D": 3}, 1, "no formula uses the parameter 'D'", {}),
    ],
)
def test_a_name_read_in_another_case_warns_and_its_mend_works(terminal, parameters, value, message, mend):
    with pytest.warns(bp.InputWarning, match=message):
        assert problem(terminal=terminal, parameters=parameters).terminal(1, np.array([2.0])) == value
    with warnings.catch_warnings(action="error"):
        assert problem(terminal=terminal, parameters=mend).terminal(1, np.array([2.0])) == (3 if mend else value)


@pytest.mark.slow
def test_the_command_prints_each_warning_once(bsde):
    Path("p.toml").write_text(
        '[problem]\ndomain = [0, 1]\nhorizon = "E"\ndiffusion = "sqrt(2*D)"\ndriver = 0\nterminal = "x - E*PI"\n'
    )
    code, _, err = bsde("check", "p.toml")
    assert code == 0
    assert [line[:27] for line in err.splitlines()] == [f"Warning: '{name}' is not defined" for name in "ED"]
