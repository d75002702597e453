"""Solve A x = b for each gene, where A is the information among its coefficients, prior included.

A has a row for each level of a categorical covariate, and is nearly empty. Factoring it would cost
the cube of the levels. Conjugate gradients need only products with A, and few of them: beside its
diagonal, A has only a few full rows, and the weak links between the levels of two covariates.
"""

import numpy as np

from ..design import Design
from ..kernels.jit import inline, kernel
from ..types import Floats, Ints

_TOLERANCE = 1e-6  # of the residual, relative to b
_MAX_ITERATIONS = 200  # after which x is still an uphill step, and Newton's next step mends it


def solve_information(design: Design, information: Floats, right: Floats) -> Floats:
    """Give x for each gene's row of `information`, which is at `Design.entries`, and of b."""
    solution, work = np.zeros(right.shape), np.empty((4, right.shape[1]))
    (rows, columns, _), right = design.entries, np.ascontiguousarray(right)
    _conjugate_gradients(information, (rows, columns, *design.penalty), right, work, solution)
    return solution


@kernel
def _conjugate_gradients(
    information: Floats,
    layout: tuple[Ints, Ints, Floats, Floats],
    right: Floats,
    work: Floats,
    solution: Floats,
) -> None:
    """Add x to `solution`. The diagonal of A is the preconditioner."""
    rows, columns, prior_diagonal, _ = layout
    diagonal, residual, direction, product = work[0], work[1], work[2], work[3]
    for gene in range(len(right)):
        for i in range(diagonal.size):
            diagonal[i], residual[i], direction[i] = prior_diagonal[i], right[gene, i], 0.0
        for k in range(rows.size):
            if rows[k] == columns[k]:
                diagonal[rows[k]] += abs(information[gene, k]) + 1e-12
        first_norm = last_norm = 1.0
        for iteration in range(_MAX_ITERATIONS):
            norm = 0.0
            for i in range(diagonal.size):
                norm += residual[i] ** 2 / diagonal[i]
            first_norm = norm if iteration == 0 else first_norm
            if norm <= _TOLERANCE**2 * first_norm:
                break
            for i in range(diagonal.size):
                direction[i] = residual[i] / diagonal[i] + norm / last_norm * direction[i]
            curvature = _multiply(information[gene], layout, direction, product)
            # Rounding can make a curvature near 0 negative.
            length, last_norm = norm / max(abs(curvature), 1e-12 * norm), norm
            for i in range(diagonal.size):
                solution[gene, i] += length * direction[i]
                residual[i] -= length * product[i]
            if curvature <= 0:
                break


@inline
def _multiply(
    entries: Floats, layout: tuple[Ints, Ints, Floats, Floats], v: Floats, out: Floats
) -> float:
    """Write A v to `out`, and return v' A v."""
    rows, columns, prior_diagonal, level_means = layout
    for i in range(v.size):
        out[i] = prior_diagonal[i] * v[i]
    for covariate in range(len(level_means)):
        mean = 0.0
        for i in range(v.size):
            mean += level_means[covariate, i] * v[i]
        for i in range(v.size):
            out[i] -= level_means[covariate, i] * mean
    for k in range(entries.size):
        row, column = np.uint64(rows[k]), np.uint64(columns[k])
        out[row] += entries[k] * v[column]
        if row != column:
            out[column] += entries[k] * v[row]
    total = 0.0
    for i in range(v.size):
        total += v[i] * out[i]
    return total
