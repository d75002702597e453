"""Compress a gene whose cells each have their own prior mean.

A cell enters the likelihood only through its count and η, its log offset plus that mean. Cells
with one small count are therefore spread over a grid in η by cubic interpolation.
"""

import numpy as np

from ..kernels.jit import kernel
from ..kernels.simd import vector_adder
from ..types import Floats, Ints
from .points import Points

#: A cell's row of terms is a multiple of this long.
LANES = 4
# The relative error is at most 0.023 step**4, or 1e-4, and mostly cancels between cells.
_STEP = 0.25
_GRID_NODES = 160  # below the largest η; cells further down stay points of their own
_GRID_COUNTS = 8  # the counts 0 to 7 can have a grid
_WORTH_A_GRID = 24  # a count gets one if more cells than this have it
# How many more points than cells there can be.
_MOST_NODES = _GRID_NODES * _GRID_COUNTS
_SPARE_ROWS = 5  # of terms, beyond those of the points
# Row k: the weight of a bin's k-th node, from the one before it on, in powers of the place in it.
_CUBIC = np.array([[0, -2, 3, -1], [6, -3, -6, 3], [0, 6, 3, -3], [0, -1, 0, 1]]) / 6

_add_lanes = vector_adder(LANES)


class Bins:
    """Bins genes × cells of counts at any η. `terms` is cells × terms, of which the first is 1."""

    def __init__(self, counts: Floats, terms: Floats) -> None:
        self.counts, self.terms = np.ascontiguousarray(counts), terms
        self.first = np.zeros(counts.shape, np.int32)
        _find_planes(self.counts, self.first)
        # The moments of the terms in every bin, and in one more for cells that have none.
        self.grid = np.zeros((_MOST_NODES + 1, 4, terms.shape[1]))
        room = counts.size + _MOST_NODES * len(counts) + _SPARE_ROWS
        self.out = np.empty(room), np.empty(room), np.empty((room, terms.shape[1]))

    def __call__(self, genes: Ints, eta: Floats) -> tuple[Ints, Floats, Floats, Floats]:
        """Give where each gene's points start, and their counts, η and terms until the next call.

        Over them, a smooth function of count and η times a term has its sum over the cells.
        """
        start = np.zeros(genes.size + 1, np.int64)
        ends = eta.max(axis=1), eta.min(axis=1)
        _bin_genes(
            genes, self.counts, self.first, eta, *ends, self.terms, self.grid, start, *self.out
        )
        counts, eta, terms = (each[: start[-1]] for each in self.out)
        return start, counts, eta, terms


def binned_points(counts: Floats, eta: Floats) -> Points:
    """Give the points of genes × cells, with η as their log offsets."""
    bins = Bins(counts, np.ones((counts.shape[1], LANES)))
    start, counts, eta, terms = bins(np.arange(len(counts)), np.ascontiguousarray(eta, float))
    return Points(start, counts, eta, terms[:, 0].copy(), np.zeros(counts.size, np.int64))


@kernel
def _find_planes(counts: Floats, first: Ints) -> None:
    """Give each cell its first bin, or _MOST_NODES if its count has no grid."""
    n_with, others = np.empty(_GRID_COUNTS + 1, np.int64), np.empty(counts.shape[1] + 1, np.int64)
    for gene in range(len(counts)):
        n_with[:], size = 0, 0
        for i in range(counts.shape[1]):
            others[np.uint64(size)] = i
            size += counts[gene, i] != 0
        for i in others[:size]:
            count = counts[gene, i]
            small = count < _GRID_COUNTS and count == np.floor(count)
            first[gene, i] = int(count) if small else _GRID_COUNTS
            n_with[first[gene, i]] += 1
        for i in others[:size]:
            plane = first[gene, i]
            first[gene, i] = plane * _GRID_NODES if n_with[plane] > _WORTH_A_GRID else _MOST_NODES


@kernel
def _bin_genes(
    genes: Ints,
    counts: Floats,
    first: Ints,
    eta: Floats,
    tops: Floats,
    bottoms: Floats,
    terms: Floats,
    grid: Floats,
    start: Ints,
    out_counts: Floats,
    out_eta: Floats,
    out_terms: Floats,
) -> None:
    """`grid` must be empty, and is left so."""
    (n_cells, width), size = terms.shape, 0
    flat, moments, sums = terms.ravel(), grid.ravel(), out_terms.ravel()
    bins, within = np.empty(n_cells, np.int32), np.empty(n_cells)
    for row, gene in enumerate(genes):
        top, own_eta, own_first = tops[row], eta[row], first[gene]
        n_bins = min(int((top - bottoms[row]) / _STEP) + 1, _GRID_NODES - 3)
        for i in range(n_cells):
            place = (top - own_eta[i]) * (1 / _STEP)
            within[i] = place - np.floor(place)
            on_grid = min(own_first[i] + np.int32(place), _MOST_NODES)
            bins[i] = on_grid if place < n_bins else _MOST_NODES
        for i in range(n_cells):
            if bins[i] == _MOST_NODES:
                out_counts[size], out_eta[size] = counts[gene, i], own_eta[i]
                for k in range(width):
                    out_terms[size, k] = terms[i, k]
                size += 1
        for k in range(0, width, LANES):
            for i in range(n_cells):
                at, source, u = bins[i] * 4 * width + k, i * width + k, within[i]
                _add_lanes(moments, at, 1.0, flat, source)
                _add_lanes(moments, at + width, u, flat, source)
                _add_lanes(moments, at + 2 * width, u * u, flat, source)
                _add_lanes(moments, at + 3 * width, u * u * u, flat, source)

        sums[size * width : (size + 4) * width] = 0.0
        for count in range(_GRID_COUNTS):
            waiting = 0  # nodes after `size` that have weight already
            for step in range(n_bins + 3):
                own = (count * _GRID_NODES + step) * 4 * width
                if moments[own] != 0:
                    for node in range(4):
                        for power in range(4):
                            for k in range(0, width, LANES):
                                at, source = (size + node) * width + k, own + power * width + k
                                _add_lanes(sums, at, _CUBIC[node, power], moments, source)
                    moments[own : own + 4 * width], waiting = 0.0, 4
                if waiting:
                    out_counts[size], out_eta[size] = count, top - (step - 1) * _STEP
                    sums[(size + 4) * width : (size + 5) * width] = 0.0
                    size, waiting = size + 1, waiting - 1
        start[row + 1] = size
