"""Leading eigenvectors of a symmetric operator by block Lanczos, in few products.

SciPy's ARPACK multiplies by one vector at a time, and its LOBPCG forgets all but the last two
steps; each needs several times as many passes over the counts.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from ..types import Floats

# A direction this small beside the largest eigenvalue is float32 rounding.
_NEGLIGIBLE = 1e-6


def leading_eigenvectors(
    multiply: Callable[[Floats], Floats], start: Floats, n: int, max_steps: int, tolerance: float
) -> tuple[Floats, Floats]:
    """Give `n` eigenvalues, falling, and their vectors. `start` is a block in the operator's range.

    It stops early if the range is exhausted, or if each residual is below `tolerance` times its
    eigenvalue. Beyond the operator's rank, values and vectors are 0.
    """
    capacity = min(max_steps * start.shape[1], len(start) + start.shape[1])
    basis = np.empty((capacity, len(start)), np.float32)  # a vector in each row
    projected = np.zeros((capacity, capacity))
    block = _orthonormal(start, _NEGLIGIBLE * float(np.linalg.norm(start, axis=0).max()))
    size = previous = 0
    for step in range(max_steps):
        if not block.shape[1] or size + block.shape[1] > capacity:
            break
        new = slice(size, size + block.shape[1])
        basis[new], size = block.T, new.stop
        product = multiply(block).astype(np.float32)
        # In exact arithmetic only the last two blocks matter; the others mop up rounding.
        for known in (slice(previous, size), slice(0, size)):
            overlap = basis[known] @ product
            projected[known, new] += overlap
            if step + 1 < max_steps:
                product -= basis[known].T @ overlap
            else:
                break
        previous, largest = new.start, projected.diagonal().max()
        if step + 1 == max_steps:
            break
        if tolerance and step % 2:
            values, rotation = _solve(projected[:size, :size], n)
            residual = np.linalg.norm(product @ rotation[new].astype(np.float32), axis=0)
            if size >= n and (residual < tolerance * values + _NEGLIGIBLE * largest).all():
                break
        block = _orthonormal(product, _NEGLIGIBLE * largest)
    values, vectors = np.zeros(n), np.zeros((len(start), n))
    if size:
        found, rotation = _solve(projected[:size, :size], n)
        values[: found.size] = found
        vectors[:, : found.size] = basis[:size].T @ rotation.astype(np.float32)
    return values, vectors


def _solve(projected: Floats, n: int) -> tuple[Floats, Floats]:
    size = len(projected)
    wanted = (max(size - n, 0), size - 1)
    values, rotation = linalg.eigh(projected, lower=False, subset_by_index=wanted)
    return values[::-1], rotation[:, ::-1]


def _orthonormal(block: Floats, negligible: float) -> Floats:
    """Give an orthonormal basis of the directions in which `block` is not negligible."""
    block = block.astype(np.float64)
    squares, directions = np.linalg.eigh(block.T @ block)
    kept = squares > negligible**2
    return block @ (directions[:, kept] / np.sqrt(squares[kept]))
