"""The kernels: their speed, and whether they use vector instructions."""

import re
import timeit

import numba
import numpy as np

import bsde_pipeline as bp
from bsde_pipeline.grids import SPARSE_GRIDS, Axis, FullGrid, kernels
from bsde_pipeline.steppers.branching import polynomials
from bsde_pipeline.steppers.branching.pieces import Partition

KERNELS = (kernels.tensor_kernel, kernels.chebyshev_kernel, kernels.hierarchical_kernel, polynomials._expand)


def interpolation_seconds(dimension: int) -> float:
    """One evaluation on the paper's level-4 grid, at points as scattered as those that the C++ is timed on."""
    grid = SPARSE_GRIDS["quadratic"].regular((Axis(0, 2),) * dimension, 4)
    function = grid.fit(np.exp(grid.points.mean(axis=0) / 2))
    x = np.random.default_rng(0).uniform(0, 2, (dimension, 20_000))
    return min(timeit.repeat(lambda: function(x), number=1, repeat=4)) / x.shape[1]


def call_every_kernel() -> None:
    x = np.zeros((1, 1))
    for grid in (
        FullGrid((np.arange(5.0),), "cubic"),
        *(each.regular((Axis(0, 1),), 2) for each in SPARSE_GRIDS.values()),
    ):
        grid.fit(np.zeros(grid.size))(x)
    pieces = polynomials.FittedPolynomials(lambda t, x, y: y, Partition(np.arange(2.0)), 3)
    pieces.expand(0.0, x, x[0], x[0])
    for driver in ("-y", "-y**3 - abs(z[0])"):
        bp.solve(bp.Problem(domain=[0, 1], horizon=1, diffusion=1, driver=driver, terminal="x"), progress=False)


def vector_instructions() -> dict[str, int]:
    """How many packed multiplications each kernel's machine code holds, on x86-64 or ARM."""
    call_every_kernel()
    counts = {}
    for kernel in KERNELS:
        options = {key: value for key, value in kernel.targetoptions.items() if key != "nopython"}
        fresh = numba.njit(kernel.signatures[0], **options)(kernel.py_func)  # Cached code cannot be inspected.
        code = fresh.inspect_asm(fresh.signatures[0])
        counts[kernel.__name__] = len(re.findall(r"v(?:fn?m(?:add|sub)\d+|mul)pd\s.*[yz]mm|fm(?:ul|la)\S*\s.*2d", code))
    return counts


if __name__ == "__main__":
    call_every_kernel()
