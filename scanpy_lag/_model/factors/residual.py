"""Fit mu and σ² around the part of the prior mean that the factors give.

This is the usual fit of the model in `_model/paper.py`, with each cell's log offset replaced by

    log offset + effects of covariates and batches + loadings · factors.

As in `compress/bins.py`, cells with the same count are spread over a grid in that sum. The zeros,
which are most of the matrix, are spread as soon as their η is computed, and never listed.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..compress.bins import CUBIC, MANY_COUNTS, STEP, binned_points
from ..compress.points import Points
from ..design import Design
from ..fit.prior import fit_marginal
from ..kernels.jit import kernel
from ..kernels.simd import vector_adder
from ..parameters import Parameters
from ..types import Floats, Ints
from .loadings import Loadings
from .log_counts import ExpectedLogCounts

# What the factors leave of a gene's variance is expected to be less than all of it, so the mean of
# the hyperprior on log σ² is moved by this.
_HYPERPRIOR_SHIFT = -1.0
# The zeros' grid covers expected counts from e**-40 to e**40, which is more than any data need.
_ETA_LIMIT = 40
_NODES = np.arange(-_ETA_LIMIT - STEP, _ETA_LIMIT + 3 * STEP, STEP)
# A zero's weights on its four nodes are looked up, for its place rounded to one of 2**8 between
# two nodes. That moves its η by 0.0005 at most.
_PLACE_BITS = 8
_N_PLACES = 2**_PLACE_BITS
_WEIGHTS = (np.vander(np.arange(_N_PLACES) / _N_PLACES, 4, increasing=True) @ CUBIC.T).ravel()
# A last row of zeros is the weights of a non-zero.
_WEIGHTS = np.concatenate([_WEIGHTS, np.zeros(4)])

_add_to_four_nodes = vector_adder(4)


def fit_residual_prior(
    counts: sparse.csr_array,
    expected: ExpectedLogCounts,
    regression: Loadings,
    hyperprior: tuple[float, float],
) -> Parameters:
    """Fit cells × genes of counts, at the loadings of `regression`."""
    theta = np.column_stack([regression.intercept, regression.loadings])
    mean, sd = hyperprior
    fitted = fit_marginal(
        _points(counts, expected, theta), Design.intercept(), (mean + _HYPERPRIOR_SHIFT, sd)
    )
    return replace(fitted, mu=fitted.mu + regression.intercept)


def _points(counts: sparse.csr_array, expected: ExpectedLogCounts, theta: Floats) -> Points:
    """Return points that stand for all cells, with η as their log offset."""
    n_genes = len(theta)
    start = np.concatenate([[0], np.cumsum(np.bincount(counts.indices, minlength=n_genes))])
    size = counts.nnz
    listed = Points(start, np.empty(size), np.empty(size), np.ones(size), np.zeros(size, np.int64))
    zeros = np.zeros((n_genes, _NODES.size))
    work = start[:-1].copy(), np.empty(n_genes, np.uint32), np.empty(n_genes, np.uint32)
    for rows, eta in expected.blocks(theta):
        block = counts.indptr[rows.start :], counts.indices, counts.data
        _spread_zeros(eta, *block, *work, _WEIGHTS, zeros.ravel(), listed.counts, listed.log_offset)
    others = binned_points(listed, Design.intercept(), np.zeros((n_genes, 1)), MANY_COUNTS)

    gene, node = np.nonzero(zeros)
    order = np.argsort(np.concatenate([gene, others.gene()]), kind="stable")
    return Points(
        others.start + np.searchsorted(gene, np.arange(n_genes + 1)),
        np.concatenate([np.zeros(gene.size), others.counts])[order],
        np.concatenate([_NODES[node], others.log_offset])[order],
        np.concatenate([zeros[gene, node], others.weight])[order],
        np.zeros(order.size, np.int64),
    )


@kernel
def _spread_zeros(
    eta: Floats,
    indptr: Ints,
    indices: Ints,
    counts: Floats,
    next_free: Ints,
    first_node: Ints,
    first_weight: Ints,
    weights: Floats,
    zeros: Floats,
    out_counts: Floats,
    out_eta: Floats,
) -> None:
    """Add the zeros of some cells to their genes' grids, and list the non-zeros by gene.

    `next_free` is each gene's next place in that list. `first_node` and `first_weight` are room for
    one cell's positions in `zeros` and `weights`.
    """
    limit, places_per_unit = np.float32(_ETA_LIMIT), np.float32(_N_PLACES / STEP)
    for row in range(len(eta)):
        values = eta[row]
        for gene in range(values.size):
            above_lowest = min(max(values[gene], -limit), limit) + limit
            place = np.int32(above_lowest * places_per_unit + np.float32(0.5))
            first_node[gene] = gene * _NODES.size + (place >> _PLACE_BITS)
            first_weight[gene] = 4 * (place & (_N_PLACES - 1))
        for at in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            own = np.uint32(indices[at])
            free = np.uint64(next_free[own])
            out_counts[free], out_eta[free] = counts[at], values[own]
            next_free[own] += 1
            first_weight[own] = 4 * _N_PLACES
        for gene in range(values.size):
            _add_to_four_nodes(zeros, first_node[gene], 1.0, weights, first_weight[gene])
