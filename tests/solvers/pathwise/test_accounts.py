"""The error in time, from three meshes whose errors are given."""

import numpy as np
import pytest

from bsde_pipeline.solvers.pathwise.regression.accounts import Accounts, Design
from bsde_pipeline.solvers.pathwise.sampling.moments import Moments


@pytest.mark.parametrize("second_order", [-3, -1, -0.5, -0.2, 0, 0.3, 2])
def test_the_bar_covers_a_term_of_order_one_where_paths_stop(second_order):
    """Terms of opposite signs make the finest meshes agree, as if the order were high."""
    steps, mean = np.array([1, 2, 4]), np.zeros(10)
    mean[:9:3] = steps + second_order * steps**2
    ladder = Moments(1000, mean, np.zeros((10, 10)))
    accounts = Accounts(2, 1.0, Design(None, 0.0), {"ladder": ladder}, np.empty(0), stops=True)
    assert accounts.value == pytest.approx(2 / 3)
    assert accounts.sources(accounts.counts)["time"] >= accounts.value * (1 - 1e-9)
