"""Principal axes of the matrix of latent logs, in a few passes over the counts."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..kernels.parallel import progress_bar
from ..types import Floats
from .krylov import Accuracy, leading_eigenvectors
from .low_rank import WideBlock
from .products import PANEL, from_panels, gram, sum_of_squares, times, to_panels, transposed_times
from .wide_blocks import WideBlocks

# Out of core, one pass for the covariance beats several for products up to this many columns.
_COVARIANCE_COLUMNS = 4096
_FEW_GENES = 512  # a covariance this small is solved directly
_SPARE_VECTORS = 8  # beyond those wanted, so that the last of them converge too


class Axes(NamedTuple):
    #: Genes × components, by falling variance. Each column's largest entry is positive.
    loadings: Floats
    variance: Floats
    total_variance: float


class _Scatter(NamedTuple):
    """The genes' sums of products, after centring."""

    multiply: Callable[[Floats], Floats]
    trace: float
    #: Its product with the random vectors.
    start: Floats


def principal_axes(
    blocks: WideBlocks, removed: Floats, n_comps: int, accuracy: Accuracy, rng: np.random.Generator
) -> Axes:
    """Find the leading eigenvectors of the genes' covariance.

    `removed` has orthonormal columns, which span the constant and anything else to regress out.
    """
    n_cells, n_genes = blocks.counts.shape
    if n_genes <= max(2 * n_comps, _FEW_GENES):
        matrix = _scatter_matrix(blocks, removed)
        values, vectors = linalg.eigh(matrix, subset_by_index=(n_genes - n_comps, n_genes - 1))
        values, vectors, trace = values[::-1], vectors[:, ::-1], matrix.trace()
    else:
        random = rng.standard_normal((n_genes, PANEL * -(-(n_comps + _SPARE_VECTORS) // PANEL)))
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
        trace = scatter.trace
    vectors = vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(n_comps)])
    return Axes(vectors, np.maximum(values, 0) / (n_cells - 1), trace / (n_cells - 1))


def _scatter_matrix(blocks: WideBlocks, removed: Floats) -> Floats:
    matrix = blocks.matrix
    upper, sums = blocks.sum(_gram, removed, task_bytes=8 * matrix.width**2, label="Covariance")
    sums = matrix.lower(sums)
    scatter = matrix.lower(matrix.lower(upper + np.triu(upper, 1).T).T)
    scatter -= sums @ sums.T
    return scatter


def _gram(wide: WideBlock, removed: Floats) -> tuple[Floats, Floats]:
    return gram(wide), wide.T @ removed


def _scatter_operator(blocks: WideBlocks, removed: Floats, random: Floats) -> _Scatter:
    """Take the first pass, which also finds the means and the trace."""
    matrix = blocks.matrix
    run = partial(blocks.sum, task_bytes=12 * matrix.width * random.shape[1], label="PCA")
    first = partial(
        _first_pass, to_panels(matrix.lift(random.astype(np.float32))), *matrix.by_stratum()
    )
    product, sums, squares = run(first, removed)
    sums = matrix.lower(sums).astype(np.float64)

    def multiply(vectors: Floats) -> Floats:
        panels = to_panels(matrix.lift(vectors))
        (product,) = run(partial(_centred, panels, to_panels(sums.T @ vectors)), removed)
        return matrix.lower(from_panels(product, vectors.shape[1]))

    start = matrix.lower(from_panels(product, random.shape[1])) - sums @ (sums.T @ random)
    return _Scatter(multiply, squares - np.sum(sums**2), start)


def _first_pass(
    panels: Floats, table: Floats, grams: Floats, wide: WideBlock, removed: Floats
) -> tuple[Floats, Floats, float]:
    product = transposed_times(times(panels, wide), wide)
    return product, wide.T @ removed.astype(np.float32), sum_of_squares(table, grams, wide)


def _centred(panels: Floats, means: Floats, wide: WideBlock, removed: Floats) -> tuple[Floats]:
    """Centre between the two products: after them, float32 would lose too much."""
    scores = times(panels, wide)
    scores -= removed @ means
    return (transposed_times(scores, wide),)
