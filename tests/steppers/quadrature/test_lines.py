import numpy as np
import pytest
from scipy.stats import norm

from bsde_pipeline.steppers.quadrature.lines import Lines
from bsde_pipeline.steppers.quadrature.means import Bisection

OFFSETS = np.linspace(-5, 5, 41)


def means(function, angle, target):
    lines = Lines(Bisection(np.inf), np.array([np.cos(angle), np.sin(angle)]))
    return lines(lambda points, n: function(n, OFFSETS[points])[None] * 1.0, np.arange(41), np.full(41, target))


@pytest.mark.parametrize("seed", range(4))
def test_lines_that_nearly_follow_a_jumps_normal_reach_eight_digits_even_far_from_it(seed):
    angle = np.random.default_rng(seed).uniform(0, 2 * np.pi)
    found = means(lambda n, at: np.cos(angle) * n[0] + np.sin(angle) * n[1] > at, angle + 0.02, 1e-8)
    assert np.abs(found.rows[0] - norm.sf(OFFSETS)).max() < 1e-8
    assert found.stderr.max() < 1e-8


@pytest.mark.parametrize("side", [-3.2, -1.7, 0.4, 2.5])
def test_a_corner_among_the_lines_shows_in_their_error(side):
    found = means(lambda n, at: (n[0] > at) & (n[1] > side), 0, 1e-8)
    assert (np.abs(found.rows[0] - norm.sf(OFFSETS) * norm.sf(side)) <= 3 * found.stderr + 1e-8).all()
