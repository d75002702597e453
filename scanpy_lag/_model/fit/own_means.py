"""A gene's objective where each cell has a prior mean of its own, as under a numeric covariate.

The cells are binned anew at every step, so the likelihood is evaluated at a few dozen points.
"""

import numpy as np

from ..compress.bins import LANES, Bins
from ..compress.points import Points
from ..design import Design
from ..kernels.jit import kernel
from ..types import Floats, Ints
from . import likelihood as lk
from .objective import Derivatives

_MIN_CELLS = 200  # fewer are visited as quickly
_MAX_COLUMNS = 10  # with more, a cell's products of pairs cost as much as its likelihood


def can_bin(points: Points, design: Design) -> bool:
    n_cells = points.start[1]
    return bool(
        points.are_cells and n_cells >= _MIN_CELLS and 1 < design.centre.size <= _MAX_COLUMNS
    )


class BinnedObjective:
    """It stands in for `Objective`, where `can_bin` allows."""

    def __init__(self, points: Points, design: Design) -> None:
        n_cells = points.start[1]
        self.counts, self.log_offset = (
            each.reshape(-1, n_cells) for each in (points.counts, points.log_offset)
        )
        self.design = design.matrix(points.pattern[:n_cells]).toarray()
        first, second = np.tril_indices(self.design.shape[1])
        # The products of all pairs of columns, as a packed lower triangle.
        self.terms = np.zeros((n_cells, -(-first.size // LANES) * LANES))
        self.terms[:, : first.size] = self.design[:, first] * self.design[:, second]
        self.bins = Bins(self.counts, self.terms)

    def add(self, genes: Ints, theta: Floats, out: Derivatives, *, marginal: bool) -> None:
        eta = theta[genes, :-1] @ self.design.T
        eta += self.log_offset[genes]
        start, counts, eta, terms = self.bins(genes, eta)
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
    """A column's own term is its pair with the constant."""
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
