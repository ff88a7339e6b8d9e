import numpy as np
import pytest
from scipy.special import roots_sh_legendre

from bsde_pipeline.legendre import gauss_nodes
from bsde_pipeline.solvers.pathwise.tree.plan import MOST_DEGREE
from bsde_pipeline.steppers.branching.nodes import to_powers


@pytest.mark.parametrize("count", range(2, MOST_DEGREE + 2))
def test_nodes_and_their_map_to_powers(count):
    nodes = gauss_nodes(count)
    np.testing.assert_allclose(nodes, roots_sh_legendre(count)[0], rtol=0, atol=1e-15)
    matrix, vandermonde = to_powers(tuple(nodes)), np.vander(nodes - 0.5, increasing=True)
    rounding = 1e-14 * (np.abs(matrix) @ np.abs(vandermonde))
    assert (np.abs(matrix @ vandermonde - np.eye(count)) <= rounding).all()
