"""The draw next to a singular edge, and the Gauss rule that scales it to its mean."""

import subprocess
import sys

import numpy as np
import pytest
from scipy.special import ndtri

from bsde_pipeline.legendre import gauss_nodes, gauss_weights
from bsde_pipeline.model.edges import _unit_mean

WITHOUT_LAPACK = """
import numpy as np
import scipy.special

def refuse(*arguments, **keywords):
    raise SystemExit("LAPACK was called")

for name in ("eig", "eigh", "eigvals", "eigvalsh", "solve", "inv", "svd", "lstsq"):
    setattr(np.linalg, name, refuse)
from bsde_pipeline.model.edges import _unit_mean
_unit_mean(np.ones(1), np.ones(1), np.zeros(1))
"""


@pytest.mark.parametrize("count", [1, 2, 7, 32])
def test_the_gauss_rule_integrates_every_power_below_twice_its_size(count):
    powers = np.arange(2 * count)
    np.testing.assert_allclose(gauss_nodes(count) ** powers[:, None] @ gauss_weights(count), 1 / (powers + 1), 1e-12)


@pytest.mark.parametrize("distance", [0.5, 2, 4])
@pytest.mark.parametrize("power", [0.25, 2 / 3, 2])
def test_the_draw_has_the_mean_one(distance, power):
    normals = ndtri((np.arange(50_000) + 0.5) / 50_000)
    draws, _ = _unit_mean(np.array([distance]), np.array([power]), normals)
    assert draws.mean() == pytest.approx(1, abs=1e-3)


def test_the_draw_needs_no_lapack():
    """In a new process, since a rule might be computed on import or cached."""
    subprocess.run([sys.executable, "-c", WITHOUT_LAPACK], check=True)
