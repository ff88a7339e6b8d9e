"""Errors read from the gaps between three passes."""

import numpy as np
import pytest

from bsde_pipeline.control.comparison import two_terms


@pytest.mark.parametrize(("ratio", "order"), [(2, 0.5), (2, 1.5), (2, 3), (1.5, 4)])
def test_two_terms_give_the_error_even_where_the_last_gap_vanishes(ratio, order):
    first, second = np.random.default_rng(0).normal(size=(2, 50))
    second[0] = -first[0] * (ratio**order - 1) / (ratio ** (order + 1) - 1)
    errors = np.array([first * step**order + second * step ** (order + 1) for step in (1, ratio, ratio**2)])
    near, far = np.diff(errors, axis=0)
    assert near[0] == pytest.approx(0, abs=1e-12)
    np.testing.assert_allclose(two_terms(near, far, ratio, order), errors[0])
