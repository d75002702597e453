"""Leading eigenvectors of a symmetric operator by block Lanczos, in few products.

SciPy's ARPACK multiplies by one vector at a time, and its LOBPCG forgets all but the last two
steps; each needs several times as many passes over the counts.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from operator import isub
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..kernels.parallel import spans
from ..types import Floats

# A direction this small beside the largest eigenvalue is float32 rounding.
_NEGLIGIBLE = 1e-6
# Tall matrices are worked on in this many bands of rows, whatever the number of threads.
_BANDS = 4


class Accuracy(NamedTuple):
    #: Products with the operator.
    max_steps: int
    #: Stop when every residual is below this share of its eigenvalue; 0 takes all steps.
    tolerance: float = 0.0


class _Tall:
    """Products of matrices with many rows, on threads of our own, so that BLAS needs none."""

    def __init__(self, n_rows: int, pool: ThreadPoolExecutor | None) -> None:
        self.bands, self.map = spans(n_rows, -(-n_rows // _BANDS)), pool.map if pool else map

    def inner(self, left: Floats, right: Floats) -> Floats:
        return np.sum(list(self.map(lambda rows: right[rows].T @ left[rows], self.bands)), axis=0).T

    def times(self, left: Floats, right: Floats) -> Floats:
        out = np.empty((len(left), right.shape[1]), np.float32)
        list(self.map(lambda rows: np.matmul(left[rows], right, out=out[rows]), self.bands))
        return out

    def remove(self, basis: Floats, block: Floats) -> Floats:
        """Subtract from `block` its part along an orthonormal `basis`, and give their overlap."""
        overlap = self.inner(basis, block)
        list(self.map(lambda rows: isub(block[rows], basis[rows] @ overlap), self.bands))
        return overlap

    def orthonormal(self, block: Floats, negligible: float) -> Floats:
        """Give an orthonormal basis of the directions in which `block` is not negligible."""
        block = block.astype(np.float64)
        squares, directions = np.linalg.eigh(self.inner(block, block))
        kept = squares > negligible**2
        return self.times(block, directions[:, kept] / np.sqrt(squares[kept]))


def leading_eigenvectors(
    multiply: Callable[[Floats], Floats], start: Floats, n: int, accuracy: Accuracy, n_jobs: int
) -> tuple[Floats, Floats]:
    """Give `n` eigenvalues, falling, and their vectors. `start` is a block in the operator's range.

    It stops early if the range is exhausted. Beyond the operator's rank, values and vectors are 0.
    """
    values, vectors = np.zeros(n), np.zeros((len(start), n))
    with ThreadPoolExecutor(n_jobs) as pool:
        tall = _Tall(len(start), pool if n_jobs > 1 else None)
        basis, projected = _build_basis(multiply, start, n, accuracy, tall)
        if projected.size:
            found, rotation = _solve(projected, n)
            values[: found.size], vectors[:, : found.size] = found, tall.times(basis, rotation)
    return values, vectors


def _build_basis(
    multiply: Callable[[Floats], Floats], start: Floats, n: int, accuracy: Accuracy, tall: _Tall
) -> tuple[Floats, Floats]:
    """Give an orthonormal basis of the Krylov space, and the operator's upper triangle in it."""
    capacity = min(accuracy.max_steps * start.shape[1], len(start) + start.shape[1])
    # By columns, so that the pages of those not reached are never touched.
    basis = np.empty((len(start), capacity), np.float32, order="F")
    projected = np.zeros((capacity, capacity))
    block = tall.orthonormal(start, _NEGLIGIBLE * float(np.linalg.norm(start, axis=0).max()))
    size = previous = 0
    for step in range(1, accuracy.max_steps + 1):
        if not block.shape[1] or size + block.shape[1] > capacity:
            break
        new = slice(size, size + block.shape[1])
        basis[:, new], size = block, new.stop
        product = multiply(block).astype(np.float32, copy=False)
        if step == accuracy.max_steps:
            projected[:size, new] = tall.inner(basis[:, :size], product)
            break
        # In exact arithmetic only the last two blocks matter; the others mop up rounding.
        for known in (slice(previous, size), slice(0, size)):
            projected[known, new] += tall.remove(basis[:, known], product)
        previous, negligible = new.start, _NEGLIGIBLE * projected.diagonal().max()
        if accuracy.tolerance and step % 2 == 0 and size >= n:
            values, rotation = _solve(projected[:size, :size], n)
            residual = np.linalg.norm(product @ rotation[new], axis=0)
            if (residual < accuracy.tolerance * values + negligible).all():
                break
        block = tall.orthonormal(product, negligible)
    return basis[:, :size], projected[:size, :size]


def _solve(projected: Floats, n: int) -> tuple[Floats, Floats]:
    size = len(projected)
    wanted = (max(size - n, 0), size - 1)
    values, rotation = linalg.eigh(projected, lower=False, subset_by_index=wanted)
    return values[::-1], rotation[:, ::-1].astype(np.float32)
