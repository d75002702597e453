"""A gene's objective where each cell has a prior mean of its own, as under a numeric covariate.

It is the objective of `objective.py`, for the model in `_model/paper.py`. With x a cell's row of
the design, η = log offset + x·β, and l the log-likelihood of its count, the derivatives in β are

    Σ x dl/dη   and   Σ x x' d²l/dη².

The cells are binned in η anew at every step (`compress/bins.py`), with the entries of x x' as their
terms. So l is evaluated at a few dozen points for each gene.
"""

import numpy as np

from ..compress.bins import MANY_COUNTS, Bins, binned_points
from ..compress.points import Points
from ..design import Design
from ..kernels.jit import kernel
from ..types import Floats, Ints
from . import likelihood as lk
from .objective import Derivatives

_MIN_CELLS = 200  # with fewer, it is as quick to evaluate l for each of them
_MAX_COLUMNS = 10  # with more, a cell's x x' costs as much as its l
# Without a numeric covariate, cells are binned only if there are few to each level. Larger counts
# than these are then too rare to be worth a grid.
_FEW_COUNTS = 8


def can_bin(points: Points, design: Design) -> bool:
    """Tell whether binning pays for these points."""
    if not (points.are_cells and 1 < design.centre.size <= _MAX_COLUMNS):
        return False
    n_cells = round(points.weight[: points.start[1]].sum())
    return n_cells >= _MIN_CELLS


def binned_at(points: Points, design: Design, coefficients: Floats) -> Points:
    """Return fewer points, whose log offsets include the prior mean at these coefficients."""
    return binned_points(points, design, coefficients, _counts_with_grids(design))


def _counts_with_grids(design: Design) -> int:
    return MANY_COUNTS if design.numeric_slots.any() else _FEW_COUNTS


class BinnedObjective:
    """Stands in for `Objective`, where `can_bin` allows."""

    def __init__(self, points: Points, design: Design) -> None:
        rows = design.matrix(np.arange(design.n_patterns)).toarray()
        first, second = np.tril_indices(rows.shape[1])
        products = rows[:, first] * rows[:, second]
        self.bins = Bins(points, design, products, _counts_with_grids(design))

    def add(self, genes: Ints, theta: Floats, out: Derivatives, *, marginal: bool) -> None:
        """Add the terms of these genes to their rows of `out`."""
        start, counts, eta, terms = self.bins(genes, theta[genes, :-1])
        work = np.empty((lk.N_ROWS, counts.size))
        lk.evaluate(counts, eta, np.repeat(theta[genes, -1], np.diff(start)), marginal, work)
        _add_bins(genes, start, terms, work, *out)


@kernel
def _add_bins(
    genes: Ints,
    start: Ints,
    terms: Floats,
    work: Floats,
    value: Floats,
    gradient: Floats,
    information: Floats,
) -> None:
    """Sum the likelihood and its derivatives in `work` over each gene's nodes.

    A node's `terms` are the lower triangle of its Σ x x'. Since x begins with 1, the first column
    of that is Σ x, and its first entry is the node's weight.
    """
    p = gradient.shape[1] - 1
    for row, gene in enumerate(genes):
        for i in range(start[row], start[row + 1]):
            value[gene] += terms[i, 0] * work[lk.VALUE, i]
            gradient[gene, p] += terms[i, 0] * work[lk.D_S, i]
            information[gene, p, p] -= terms[i, 0] * work[lk.D_S_S, i]
            at = 0
            for j in range(p):
                gradient[gene, j] += terms[i, at] * work[lk.D_ETA, i]
                information[gene, p, j] -= terms[i, at] * work[lk.D_ETA_S, i]
                for k in range(j + 1):
                    information[gene, j, k] -= terms[i, at + k] * work[lk.D_ETA_ETA, i]
                at += j + 1
