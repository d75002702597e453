"""The leading eigenvectors of a symmetric matrix S, by block Lanczos, from few products with S.

From a block of vectors B, we build an orthonormal basis K of the Krylov space

    span(B, S B, S² B, ...),

and solve the small matrix K' S K. Its eigenvectors, multiplied by K, approach those of S.

Each product with S is a pass over the counts. SciPy's ARPACK multiplies by one vector at a time,
and its LOBPCG forgets all but the last two steps, so each needs several times as many passes.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from operator import isub
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..kernels.parallel import ceil_div, spans
from ..types import Floats

# A direction this small beside the largest eigenvalue is float32 rounding.
_NEGLIGIBLE = 1e-6
# Tall matrices are worked on in this many bands of rows, whatever the number of threads.
_BANDS = 4


class Accuracy(NamedTuple):
    """When the solver stops."""

    #: The largest number of products with S.
    max_steps: int
    #: Stop when every residual is below this share of its eigenvalue; 0 takes all steps.
    tolerance: float = 0.0


class _TallProducts:
    """Products of matrices with many rows, on threads of our own, so that BLAS needs none."""

    def __init__(self, n_rows: int, pool: ThreadPoolExecutor | None) -> None:
        self.bands = spans(n_rows, ceil_div(n_rows, _BANDS))
        self.map = pool.map if pool else map

    def inner(self, left: Floats, right: Floats) -> Floats:
        """Give `left.T @ right`."""
        return np.sum(list(self.map(lambda rows: right[rows].T @ left[rows], self.bands)), axis=0).T

    def times(self, left: Floats, right: Floats) -> Floats:
        """Give `left @ right`, in float32."""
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
    """Give the `n` largest eigenvalues of S, falling, and their vectors.

    `multiply` gives S times some vectors, and `start` is B, which must itself be such a product.
    Beyond the rank of S, the values and the vectors are 0.
    """
    values, vectors = np.zeros(n), np.zeros((len(start), n))
    with ThreadPoolExecutor(n_jobs) as pool:
        tall = _TallProducts(len(start), pool if n_jobs > 1 else None)
        basis, projected = _build_basis(multiply, start, n, accuracy, tall)
        if projected.size:
            found, rotation = _largest_eigenpairs(projected, n)
            values[: found.size], vectors[:, : found.size] = found, tall.times(basis, rotation)
    return values, vectors


def _build_basis(
    multiply: Callable[[Floats], Floats],
    start: Floats,
    n: int,
    accuracy: Accuracy,
    tall: _TallProducts,
) -> tuple[Floats, Floats]:
    """Give K, and the upper triangle of K' S K."""
    capacity = min(accuracy.max_steps * start.shape[1], len(start) + start.shape[1])
    # Stored by columns, so that the columns which are never reached take no memory.
    basis = np.empty((len(start), capacity), np.float32, order="F")
    projected = np.zeros((capacity, capacity))
    block = tall.orthonormal(start, _NEGLIGIBLE * float(np.linalg.norm(start, axis=0).max()))
    size = previous = 0
    for step in range(1, accuracy.max_steps + 1):
        space_is_exhausted = block.shape[1] == 0 or size + block.shape[1] > capacity
        if space_is_exhausted:
            break
        new = slice(size, size + block.shape[1])
        basis[:, new], size = block, new.stop
        product = multiply(block).astype(np.float32, copy=False)
        if step == accuracy.max_steps:
            projected[:size, new] = tall.inner(basis[:, :size], product)
            break
        # In exact arithmetic, the product overlaps only the last two blocks. A second sweep, over
        # all of them, removes what rounding has left.
        for known in (slice(previous, size), slice(0, size)):
            projected[known, new] += tall.remove(basis[:, known], product)
        previous, negligible = new.start, _NEGLIGIBLE * projected.diagonal().max()
        time_to_check = accuracy.tolerance > 0 and step % 2 == 0 and size >= n
        if time_to_check:
            values, rotation = _largest_eigenpairs(projected[:size, :size], n)
            residual = np.linalg.norm(product @ rotation[new], axis=0)
            if (residual < accuracy.tolerance * values + negligible).all():
                break
        block = tall.orthonormal(product, negligible)
    return basis[:, :size], projected[:size, :size]


def _largest_eigenpairs(projected: Floats, n: int) -> tuple[Floats, Floats]:
    """Give up to `n` eigenvalues, falling, and their vectors, from a matrix's upper triangle."""
    size = len(projected)
    wanted = (max(size - n, 0), size - 1)
    values, rotation = linalg.eigh(projected, lower=False, subset_by_index=wanted)
    return values[::-1], rotation[:, ::-1].astype(np.float32)
