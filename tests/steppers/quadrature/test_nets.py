import numpy as np
import pytest
from scipy.stats import norm

import bsde_pipeline as bp
from bsde_pipeline.analysis.probing import analyse
from bsde_pipeline.model.paths import Paths
from bsde_pipeline.steppers.quadrature.nets import ShiftedNets
from bsde_pipeline.streams import Streams
from tests.support import problem


@pytest.mark.parametrize("seed", range(3))
def test_no_point_stops_far_short_of_its_target_because_a_few_shifts_agreed_at_a_discontinuity(seed):
    rng, target = np.random.default_rng(seed), 2e-4
    with np.errstate(all="ignore"):
        paths = Paths(analyse(problem(dimension=3, terminal=0), bp.Settings()).dynamics, "exact", 1)
    normal, offsets = rng.normal(size=3), rng.uniform(-2, 2, 2000)
    normal /= np.linalg.norm(normal)

    def beyond(points, normals):
        return (np.einsum("i,i...->...", normal, normals) > offsets[points]) * 1.0

    nets = ShiftedNets(paths, Streams(seed, (0,)), 128, 2**19, last=False, size=1, discontinuous=True)
    errors = nets(beyond, np.arange(len(offsets)), np.full(len(offsets), target))[0] - norm.sf(offsets)
    assert np.sqrt(np.mean(errors**2)) < 2 * target
