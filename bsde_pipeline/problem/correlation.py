"""Correlation between the Brownian motions, applied through its lower Cholesky factor L."""

import itertools

import numpy as np

from bsde_pipeline.arrays import Array, column
from bsde_pipeline.errors import InputError

_LONG_ROW = 200
_ROUNDING = 1e-10


class Correlation:
    """One number for every pair, which costs O(d) to apply, or a matrix, which costs O(d²)."""

    def __init__(self, value: Array, dimension: int) -> None:
        self.value = value
        if value.shape not in ((), (dimension, dimension)):
            raise InputError(
                f"correlation: it has shape {value.shape}. Give one number or a {dimension} by {dimension} matrix."
            )
        if np.abs(value).max() > 1 + _ROUNDING:
            raise InputError("correlation: every entry must lie between -1 and 1.")
        self.independent = dimension == 1 or not (value - np.eye(dimension) if value.ndim else value).any()
        if value.ndim:
            self._factor = _cholesky(value)
        else:
            self._diagonal, self._below = _uniform_cholesky(float(value), dimension)

    def mix(self, noise: Array) -> Array:
        """L·noise, for noise of shape (d, ...)."""
        if self.independent:
            return noise
        if self.value.ndim:
            # Not a BLAS product, whose last bits may change with its number of threads.
            return np.einsum("ij,j...->i...", self._factor, noise)
        shared = column(self._below, noise.ndim) * noise
        return column(self._diagonal, noise.ndim) * noise + _running_sums(shared) - shared

    def mix_transposed(self, vector: Array) -> Array:
        """Lᵀ·vector, for a vector of shape (d, ...)."""
        if self.independent:
            return vector
        if self.value.ndim:
            return np.einsum("ji,j...->i...", self._factor, vector)
        later = _running_sums(vector[::-1])[::-1] - vector
        return column(self._diagonal, vector.ndim) * vector + column(self._below, vector.ndim) * later

    def factor(self, dimension: int) -> Array:
        """L itself, of shape (d, d)."""
        return self.mix(np.eye(dimension))


def _running_sums(rows: Array) -> Array:
    """The bits of np.cumsum along the first axis, which is several times slower on long rows."""
    if rows[0].size < _LONG_ROW:
        return np.cumsum(rows, axis=0)
    sums = rows.copy()
    for before, row in itertools.pairwise(sums):
        row += before
    return sums


def _uniform_cholesky(rho: float, dimension: int) -> tuple[Array, Array]:
    """L's diagonal, and the one value that each of its columns holds below the diagonal."""
    if 1 + (dimension - 1) * rho < -_ROUNDING:
        raise InputError(f"correlation: in dimension {dimension} it cannot be below {-1 / (dimension - 1):.4g}.")
    diagonal, below, explained = np.zeros(dimension), np.zeros(dimension), 0.0
    for j in range(dimension):
        if 1 - explained > _ROUNDING:
            diagonal[j] = np.sqrt(1 - explained)
            below[j] = (rho - explained) / diagonal[j]
            explained += below[j] ** 2
    return diagonal, below


def _cholesky(matrix: Array) -> Array:
    """Unlike LAPACK's, this factorisation accepts singular matrices, such as perfect correlation."""
    if np.abs(matrix - matrix.T).max() > _ROUNDING or np.abs(np.diag(matrix) - 1).max() > _ROUNDING:
        raise InputError("correlation: the matrix must be symmetric, with ones on its diagonal.")
    least = np.linalg.eigvalsh(matrix)[0]
    if least < -_ROUNDING:
        raise InputError(
            f"correlation: the matrix must be positive semi-definite, but it has the eigenvalue {least:.3g}. "
            "Move its entries towards zero."
        )
    factor = np.zeros_like(matrix)
    for j in range(len(matrix)):
        rest = matrix[j:, j] - np.einsum("ik,k->i", factor[j:, :j], factor[j, :j])
        if rest[0] > _ROUNDING:
            factor[j:, j] = rest / np.sqrt(rest[0])
    return factor
