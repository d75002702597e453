"""One Newton step of many small ridge regressions, with the evidence for their slopes.

A gene has coefficients θ, of which the first is the intercept. Its log-likelihood has the gradient
g and the negative Hessian H there, and each slope has a normal prior of precision α, the ridge.
With A = H + diag(0, α, ..., α), the step leads to

    θ' = inverse(A) (H θ + g),

and the posterior variances are the diagonal of inverse(A). Let B be what is left of A once the
intercept is eliminated, and w the k slopes of θ'. The log evidence for slopes against none is

    (w' B w - log det B + k log α) / 2.

The sweep operator gives all three at once, when it is applied to A bordered by H θ + g.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.jit import kernel
from ..kernels.simd import vector_adder, vector_product_subtracter
from ..types import Floats

_LANES = 8  # genes that are solved side by side, one in each SIMD lane
_MIN_PIVOT = 1e-9  # of the intercept, which has no ridge to keep it positive

_add, _subtract_product = vector_adder(_LANES), vector_product_subtracter(_LANES)


class RidgeStep(NamedTuple):
    """The result of a step. Each field has a row for each gene."""

    #: What to add to the intercept and to each slope.
    change: Floats
    #: The posterior variance of each slope.
    variance: Floats
    log_evidence: Floats
    #: What the step would add to the log posterior, if that were quadratic.
    gain: Floats


def ridge_step(gradient: Floats, information: Floats, slopes: Floats, ridge: Floats) -> RidgeStep:
    """Take a step from `slopes`. Each row of `information` is the lower triangle of a gene's H."""
    n_genes, size = gradient.shape
    # The intercept has no prior, so it can be measured from its present value.
    theta = np.column_stack([np.zeros(n_genes), slopes])
    solution, variance, pivots = np.empty((3, n_genes, size))
    explained = np.empty(n_genes)
    work = np.empty((size + 1) * (size + 2) // 2 * _LANES), np.empty((2 * size + 3) * _LANES)
    _sweep(information, gradient, theta, ridge, *work, solution, variance, pivots, explained)
    log_determinant = np.log(pivots[:, 1:] / ridge[:, None]).sum(axis=1)
    change = solution - theta
    gain = ((gradient - ridge[:, None] * theta) * change).sum(axis=1) / 2
    return RidgeStep(change, variance[:, 1:], (explained - log_determinant) / 2, gain)


@kernel
def _sweep(
    information: Floats,
    gradient: Floats,
    theta: Floats,
    ridge: Floats,
    matrix: Floats,
    column: Floats,
    solution: Floats,
    variance: Floats,
    pivots: Floats,
    explained: Floats,
) -> None:
    """Fill the last four arguments with θ', the variances, the pivots of A, and w' B w.

    `matrix` is room for the lower triangle of the bordered A. `column` is room for one of its
    columns, for that divided by the pivot, and for -1 / pivot. Each entry of both is _LANES
    numbers, one for each gene.
    """
    n_genes, size = gradient.shape
    border, divided = size * (size + 1) // 2, (size + 1) * _LANES
    corner, minus_inverse = (border + size) * _LANES, 2 * divided
    for first in range(0, n_genes, _LANES):
        for lane in range(_LANES):
            gene, at = min(first + lane, n_genes - 1), 0
            for i in range(size):
                total = gradient[gene, i] + information[gene, at + i] * theta[gene, i]
                for j in range(i):
                    entry = information[gene, np.uint64(at + j)]
                    matrix[np.uint64((at + j) * _LANES + lane)] = entry
                    matrix[np.uint64((border + j) * _LANES + lane)] += entry * theta[gene, i]
                    total += entry * theta[gene, np.uint64(j)]
                penalty = ridge[gene] if i else 0.0
                matrix[(at + i) * _LANES + lane] = information[gene, at + i] + penalty
                matrix[(border + i) * _LANES + lane] = total
                at += i + 1
            matrix[corner + lane] = 0.0

        for k in range(size):
            diagonal, own = k * (k + 3) // 2 * _LANES, k * _LANES
            for i in range(column.size):
                column[i] = 0.0
            for i in range(size + 1):
                at = i * (i + 1) // 2 + k if i > k else k * (k + 1) // 2 + i
                _add(column, i * _LANES, 1.0, matrix, at * _LANES)
            for lane in range(_LANES):
                gene = min(first + lane, n_genes - 1)
                pivot = max(column[own + lane], ridge[gene] if k else _MIN_PIVOT)
                # With pivot - 1 as its own entry, the update below divides column k by the pivot.
                pivots[gene, k], column[own + lane] = pivot, pivot - 1.0
                column[minus_inverse + lane] = -1.0 / pivot
            for i in range(size + 1):
                _subtract_product(column, divided + i * _LANES, column, i * _LANES, minus_inverse)
            at = 0
            for i in range(size + 1):
                for j in range(i + 1):
                    _subtract_product(matrix, at, column, divided + i * _LANES, j * _LANES)
                    at += _LANES
            for lane in range(_LANES):
                matrix[diagonal + lane] = column[minus_inverse + lane]
                if k == 0:  # what the intercept explains is no evidence for the slopes
                    matrix[corner + lane] = 0.0

        for lane in range(min(_LANES, n_genes - first)):
            explained[first + lane] = -matrix[corner + lane]
            for i in range(size):
                solution[first + lane, i] = matrix[(border + i) * _LANES + lane]
                variance[first + lane, i] = -matrix[i * (i + 3) // 2 * _LANES + lane]
