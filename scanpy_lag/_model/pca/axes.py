"""Principal axes of a sparse plus low-rank matrix, by SciPy's ARPACK or LAPACK."""

from functools import partial
from operator import add
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, eigsh

from ..compress.depth_basis import CellCoordinates
from ..counts import Block, Counts
from ..kernels.parallel import progress_bar
from ..types import Floats
from ..values.latent_logs import LatentLogs
from .low_rank import SparsePlusLowRank
from .products import gram, gram_times, sums_and_squares

# Up to this many columns, one pass for the covariance beats hundreds of passes for products.
_COVARIANCE_COLUMNS = 4096
_CELLS_PER_COLUMN = 4  # in memory, the covariance pays only with more cells than this
_FEW_GENES = 512  # a covariance this small is solved directly
_TOLERANCE = 1e-7  # the values themselves are float32


class Axes(NamedTuple):
    #: Genes × components, by falling variance. Each column's largest entry is positive.
    loadings: Floats
    variance: Floats
    total_variance: float


def dense_bytes(counts: Counts, transform: LatentLogs) -> int:
    """Give what the solver must hold of values that have no low-rank form; usually nothing."""
    n_cells, n_genes = map(int, counts.shape)
    return (
        0 if transform.strata.compress or n_genes <= _COVARIANCE_COLUMNS else 8 * n_cells * n_genes
    )


def principal_axes(
    counts: Counts,
    cells: CellCoordinates,
    matrix: SparsePlusLowRank,
    n_comps: int,
    rng: np.random.Generator,
) -> Axes:
    """Find the leading eigenvectors of the genes' covariance, in one pass over the counts."""
    n_cells, n_genes = counts.shape
    width = n_genes + len(matrix.table)
    small = n_genes <= max(2 * n_comps, _FEW_GENES)
    few_cells = counts.in_memory and n_cells < _CELLS_PER_COLUMN * width
    if n_comps >= n_genes or (width <= _COVARIANCE_COLUMNS and (small or not few_cells)):
        scatter, total = _scatter_matrix(counts, cells, matrix)
    else:
        scatter, total = _scatter_operator(counts, cells, matrix)
    if small and isinstance(scatter, np.ndarray):
        values, vectors = linalg.eigh(scatter, subset_by_index=(n_genes - n_comps, n_genes - 1))
    else:
        with progress_bar("Solving for components", None) as bar:

            def multiply(vector: Floats) -> Floats:
                bar.update()
                return scatter @ vector

            operator = LinearOperator(scatter.shape, multiply, dtype=np.float64)
            start = rng.normal(size=n_genes)
            values, vectors = eigsh(operator, n_comps, v0=start, tol=_TOLERANCE)
    order = np.argsort(-values)
    vectors = vectors[:, order]
    vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(n_comps)])
    return Axes(vectors, np.maximum(values[order], 0) / (n_cells - 1), total / (n_cells - 1))


def _scatter_matrix(
    counts: Counts, cells: CellCoordinates, matrix: SparsePlusLowRank
) -> tuple[Floats, float]:
    """Give the centred sums of products, and their trace."""
    counts = counts.for_tasks_of(8 * (counts.shape[1] + len(matrix.table)) ** 2)
    if counts.in_memory and len(matrix.table):  # caching joins small blocks
        products = counts.cache(matrix.widen, cells, label="Preparing PCA").reduce(
            gram, add, label="Covariance"
        )
    else:
        products = counts.reduce(partial(_widened_gram, matrix), add, cells, label="Covariance")
    upper, sums = products[:-1], matrix.lower(products[-1])
    scatter = matrix.lower(matrix.lower(upper + np.triu(upper, 1).T).T)
    scatter -= np.outer(sums, sums / counts.shape[0])
    return scatter, scatter.trace()


def _widened_gram(matrix: SparsePlusLowRank, block: Block, cells: CellCoordinates) -> Floats:
    return gram(matrix.widen(block, cells))


def _scatter_operator(
    counts: Counts, cells: CellCoordinates, matrix: SparsePlusLowRank
) -> tuple[LinearOperator, float]:
    """Give the same as an operator on cached sparse blocks, and its trace."""
    n_cells, n_genes = counts.shape
    wide = counts.cache(matrix.widen, cells, label="Preparing PCA")
    by_gene = np.ascontiguousarray(matrix.table.T)
    sums = wide.reduce(
        partial(sums_and_squares, by_gene, by_gene.T @ by_gene), add, label="Centring"
    )
    mean = matrix.lower(sums[:-1]) / n_cells

    def multiply(vector: Floats) -> Floats:
        product = wide.reduce(partial(gram_times, matrix.lift(vector)), add, label="PCA")
        return matrix.lower(product) - n_cells * mean * (mean @ vector)

    trace = sums[-1] - n_cells * mean @ mean
    return LinearOperator((n_genes, n_genes), multiply, dtype=np.float64), trace
