import pydoc
import re

import pytest

import bsde_pipeline as bp
from tests.support import problem


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"payoff": "x"}, "Did you mean 'terminal'"),
        ({"Maturity": 1}, "Did you mean 'horizon'"),
        ({"tolerance": 1}, r"under \[solver\]"),
        ({"boundary": {"x0": {"neumann": 0}}}, "Did you mean 'derivative'"),
        ({"driver": "ifelse(y, 0, 1)"}, "Did you mean 'where'"),
        ({"driver": "hessian[0][0]"}, "Second derivatives of u enter only through the diffusion"),
        ({"driver": "laplacian(y)"}, "Second derivatives of u enter only through the diffusion"),
        ({"driver": "y[1]"}, "Systems name their unknowns"),
        ({"jumps": {"intensity": 1}}, "Did you mean 'rate'"),
    ],
)
def test_another_tools_word_in_a_problem(changes, message):
    with pytest.raises(bp.InputError, match=message):
        problem(**changes)


@pytest.mark.parametrize(
    ("key", "ours"),
    [("atol", "tolerance"), ("tGrid", "steps"), ("nx", "grid.points"), ("n_paths", "sampling.max_samples")],
)
def test_another_tools_word_in_the_settings(key, ours):
    with pytest.raises(bp.InputError, match=f"Did you mean '{ours}'"):
        bp.Settings(**{key: 10})


def test_help_on_settings_is_one_screen_with_every_field():
    text = pydoc.render_doc(bp.Settings, renderer=pydoc.plaintext)
    assert len(text.splitlines()) <= 45
    for name, value in bp.Settings().model_dump().items():
        for key in (name, *(value if isinstance(value, dict) else ())):
            assert re.search(rf"\b{key}:\s", text), key
