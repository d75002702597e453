"""The principal axes of the matrix X of latent logs, in a few passes over the counts.

They are the leading eigenvectors of the genes' scatter matrix,

    S = X' X - (X' Q) (X' Q)',

where the orthonormal columns of Q span what is to be regressed out: the constant, and perhaps more.
With few genes we form S and solve it directly. Otherwise `krylov.py` needs only products of S with
a few dozen vectors, and each of those is one pass.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..kernels.parallel import ceil_div, progress_bar
from ..types import Floats
from .krylov import Accuracy, leading_eigenvectors
from .low_rank import SparsePlusLowRank, WideBlock
from .probe_genes import ProbedLowRank
from .products import (
    STRIP_WIDTH,
    from_strips,
    gram,
    sum_of_squares,
    times,
    to_strips,
    transposed_times,
)
from .wide_blocks import WideBlocks

# Out of core, one pass for the covariance beats several for products up to this many columns.
_COVARIANCE_COLUMNS = 4096
_FEW_GENES = 512  # a covariance this small is solved directly
# The solver works on at least this many more vectors than are wanted, so that the last converge.
_SPARE_VECTORS = 8


class Axes(NamedTuple):
    #: Genes × components, by falling variance. Each column's largest entry is positive.
    loadings: Floats
    variance: Floats
    total_variance: float


class _Scatter(NamedTuple):
    """What the eigensolver needs to know of the scatter matrix S."""

    #: Gives S times some vectors.
    multiply: Callable[[Floats], Floats]
    trace: float
    #: S times random vectors, from which the solver starts.
    start: Floats


class _Eigen(NamedTuple):
    """The leading eigenvalues of S, falling, with their vectors, and the sum of all of them."""

    values: Floats
    vectors: Floats
    trace: float


def principal_axes(
    blocks: WideBlocks, removed: Floats, n_comps: int, accuracy: Accuracy, rng: np.random.Generator
) -> Axes:
    """Find the leading eigenvectors of the genes' covariance. `removed` is Q."""
    n_cells, n_genes = blocks.counts.shape
    if n_genes <= max(2 * n_comps, _FEW_GENES):
        values, vectors, trace = _solve_directly(blocks, removed, n_comps)
    else:
        values, vectors, trace = _solve_iteratively(blocks, removed, n_comps, accuracy, rng)
    largest_entry = vectors[np.abs(vectors).argmax(axis=0), np.arange(n_comps)]
    variance = np.maximum(values, 0) / (n_cells - 1)
    return Axes(vectors * np.sign(largest_entry), variance, trace / (n_cells - 1))


def _solve_directly(blocks: WideBlocks, removed: Floats, n_comps: int) -> _Eigen:
    matrix = _scatter_matrix(blocks, removed)
    values, vectors = linalg.eigh(matrix, subset_by_index=(len(matrix) - n_comps, len(matrix) - 1))
    return _Eigen(values[::-1], vectors[:, ::-1], matrix.trace())


def _solve_iteratively(
    blocks: WideBlocks, removed: Floats, n_comps: int, accuracy: Accuracy, rng: np.random.Generator
) -> _Eigen:
    n_vectors = STRIP_WIDTH * ceil_div(n_comps + _SPARE_VECTORS, STRIP_WIDTH)
    random = rng.standard_normal((blocks.counts.shape[1], n_vectors))
    if blocks.counts.in_memory or blocks.matrix.width > _COVARIANCE_COLUMNS:
        scatter = _scatter_operator(blocks, removed, random)
    else:
        matrix = _scatter_matrix(blocks, removed)
        scatter = _Scatter(matrix.dot, matrix.trace(), matrix @ random)

    with progress_bar("Solving for components", accuracy.max_steps) as bar:

        def multiply(vectors: Floats) -> Floats:
            bar.update()
            return scatter.multiply(vectors)

        values, vectors = leading_eigenvectors(
            multiply, scatter.start, n_comps, accuracy, blocks.counts.n_jobs
        )
    return _Eigen(values, vectors, scatter.trace)


def _scatter_matrix(blocks: WideBlocks, removed: Floats) -> Floats:
    """Form S, in one pass."""
    matrix = blocks.matrix
    upper, sums = blocks.sum(_gram, removed, task_bytes=8 * matrix.width**2, label="Covariance")
    sums = matrix.lower(sums)
    scatter = matrix.lower(matrix.lower(upper + np.triu(upper, 1).T).T)
    scatter -= sums @ sums.T
    return scatter


def _gram(wide: WideBlock, removed: Floats) -> tuple[Floats, Floats]:
    return gram(wide), wide.T @ removed


def _scatter_operator(blocks: WideBlocks, removed: Floats, random: Floats) -> _Scatter:
    """Prepare to multiply by S without forming it. One pass finds X' Q, the trace and the start."""
    matrix = blocks.matrix
    # A task holds about three float32 arrays of this shape.
    task_bytes = 12 * matrix.width * random.shape[1]
    sum_blocks = partial(blocks.sum, task_bytes=task_bytes, label="PCA")
    random_strips = to_strips(matrix.lift(random.astype(np.float32)))
    first_pass = partial(_first_pass, random_strips, _squares_adder(matrix))
    product, sums, squares = sum_blocks(first_pass, removed)
    sums = matrix.lower(sums).astype(np.float64)  # X' Q

    def multiply(vectors: Floats) -> Floats:
        strips, means = to_strips(matrix.lift(vectors)), to_strips(sums.T @ vectors)
        (product,) = sum_blocks(partial(_centred, strips, means), removed)
        return matrix.lower(from_strips(product, vectors.shape[1]))

    start = matrix.lower(from_strips(product, random.shape[1])) - sums @ (sums.T @ random)
    return _Scatter(multiply, squares - np.sum(sums**2), start)


def _squares_adder(matrix: SparsePlusLowRank) -> Callable[[WideBlock], float]:
    """Make a function that sums the squares of the values that a wide block stands for."""
    if isinstance(matrix, ProbedLowRank):
        return matrix.sum_of_squares
    return partial(sum_of_squares, matrix.table, matrix.table_products())


def _first_pass(
    strips: Floats, add_squares: Callable[[WideBlock], float], wide: WideBlock, removed: Floats
) -> tuple[Floats, Floats, float]:
    """Give one block's terms of X' X V, of X' Q, and of the sum of squares of X."""
    product = transposed_times(times(strips, wide), wide)
    return product, wide.T @ removed.astype(np.float32), add_squares(wide)


def _centred(strips: Floats, means: Floats, wide: WideBlock, removed: Floats) -> tuple[Floats]:
    """Give one block's term of S V, as X' (X V - Q Q' X V), where `means` is Q' X V.

    We centre between the two products, because afterwards float32 would lose too much.
    """
    scores = times(strips, wide)
    scores -= removed @ means
    return (transposed_times(scores, wide),)
