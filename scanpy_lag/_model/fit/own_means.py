"""A gene's objective where each cell has a prior mean of its own, as under a numeric covariate.

The cells are binned anew at every step, so the likelihood is evaluated at a few dozen points.
"""

from typing import NamedTuple

import numpy as np

from ..compress.bins import LANES, MOST_NODES, SPARE_ROWS, bin_cells, empty_grid
from ..compress.points import Points
from ..design import Design
from ..kernels.jit import kernel
from ..types import Floats, Ints
from . import likelihood as lk

_MIN_CELLS = 200  # fewer are visited as quickly
_MAX_COLUMNS = 10  # with more, a cell's products of pairs cost as much as its likelihood


class BinnedCells(NamedTuple):
    """The design of the cells, and room to bin them; of no cells if they are not to be binned."""

    #: Columns × cells.
    design: Floats
    #: Cells × the products of all pairs of columns, as a packed lower triangle.
    terms: Floats
    grid: Floats
    #: The cells' η, and the counts and terms of the binned points.
    eta: Floats
    counts: Floats
    binned_terms: Floats


def can_bin(points: Points, design: Design) -> bool:
    n_cells = points.start[1]
    return bool(
        points.are_cells and n_cells >= _MIN_CELLS and 1 < design.centre.size <= _MAX_COLUMNS
    )


def prepare_bins(points: Points, design: Design) -> BinnedCells:
    n_cells = points.start[1] if can_bin(points, design) else 0
    columns = design.matrix(points.pattern[:n_cells]).toarray()
    first, second = np.tril_indices(columns.shape[1] if n_cells else 0)
    terms = np.zeros((n_cells, -(-first.size // LANES) * LANES))
    terms[:, : first.size] = columns[:, first] * columns[:, second]
    room = n_cells + MOST_NODES + SPARE_ROWS
    return BinnedCells(
        np.ascontiguousarray(columns.T),
        terms,
        empty_grid(terms.shape[1]),
        np.empty(n_cells),
        np.empty(room),
        np.empty((room, terms.shape[1])),
    )


@kernel
def bin_at(
    counts: Floats,
    planes: tuple[Ints, Ints],
    log_offset: Floats,
    theta: Floats,
    bins: BinnedCells,
    work: Floats,
) -> int:
    """Bin a gene's cells at these coefficients; write the points' η to `work`, and count them."""
    eta = bins.eta
    for i in range(eta.size):
        eta[i] = log_offset[i] + theta[0]
    for k in range(1, len(bins.design)):
        column, coefficient = bins.design[k], theta[k]
        for i in range(eta.size):
            eta[i] += coefficient * column[i]
    return bin_cells(
        counts, planes, eta, bins.terms, bins.grid, (bins.counts, work[lk.ETA], bins.binned_terms)
    )


@kernel
def add_bins(n: int, terms: Floats, work: Floats, gradient: Floats, information: Floats) -> float:
    """Add the points' derivatives, and give their objective. A column's term is its pair with 1."""
    p, value = gradient.size - 1, 0.0
    for i in range(n):
        value += terms[i, 0] * work[lk.VALUE, i]
        gradient[p] += terms[i, 0] * work[lk.D_S, i]
        information[p, p] -= terms[i, 0] * work[lk.D_S_S, i]
        at = 0
        for j in range(p):
            gradient[j] += terms[i, at] * work[lk.D_ETA, i]
            information[p, j] -= terms[i, at] * work[lk.D_ETA_S, i]
            for k in range(j + 1):
                information[j, k] -= terms[i, at + k] * work[lk.D_ETA_ETA, i]
            at += j + 1
    return value
