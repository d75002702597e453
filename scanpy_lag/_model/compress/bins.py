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
#: How many more points than cells there can be.
MOST_NODES = _GRID_NODES * _GRID_COUNTS
#: Rows of terms that are needed beyond those of the points.
SPARE_ROWS = 5
# Row k: the weight of a bin's k-th node, from the one before it on, in powers of the place in it.
_CUBIC = np.array([[0, -2, 3, -1], [6, -3, -6, 3], [0, 6, 3, -3], [0, -1, 0, 1]]) / 6

_add_lanes = vector_adder(LANES)


def empty_grid(width: int) -> Floats:
    """Make room for the moments of terms in every bin, and in one more for cells that have none."""
    return np.zeros((MOST_NODES + 1, 4, width))


@kernel
def find_planes(counts: Floats) -> tuple[Ints, Ints]:
    """Give each cell's first bin, or MOST_NODES if its count has no grid; and list the latter."""
    first, n_with = np.zeros(counts.size, np.int32), np.zeros(_GRID_COUNTS + 1, np.int64)
    others = np.flatnonzero(counts)
    for i in others:
        small = counts[i] < _GRID_COUNTS and counts[i] == np.floor(counts[i])
        first[i] = int(counts[i]) if small else _GRID_COUNTS
        n_with[first[i]] += 1
    size = 0
    for i in others:
        first[i] = first[i] * _GRID_NODES if n_with[first[i]] > _WORTH_A_GRID else MOST_NODES
        others[size] = i
        size += first[i] == MOST_NODES
    return first, others[:size]


@kernel
def bin_cells(
    counts: Floats,
    planes: tuple[Ints, Ints],
    eta: Floats,
    terms: Floats,
    grid: Floats,
    out: tuple[Floats, Floats, Floats],
) -> int:
    """Write points, as counts, η and terms, and return how many.

    Over them, a smooth function of count and η times a term has the sum that it has over the cells.
    `terms` is cells × terms, of which the first is 1. `grid` must be empty, and is left so.
    """
    (first, unbinned), (out_counts, out_eta, out_terms) = planes, out
    width, flat, moments = terms.shape[1], terms.ravel(), grid.ravel()
    top = bottom = eta[0]
    for i in range(eta.size):
        top, bottom = max(top, eta[i]), min(bottom, eta[i])
    n_bins = min(int((top - bottom) / _STEP) + 1, _GRID_NODES - 3)
    bins, within = np.empty(eta.size, np.int32), np.empty(eta.size)
    for i in range(eta.size):
        place = (top - eta[i]) * (1 / _STEP)
        within[i] = place - np.floor(place)
        bins[i] = min(first[i] + np.int32(place), MOST_NODES) if place < n_bins else MOST_NODES
    for k in range(0, width, LANES):
        for i in range(eta.size):
            at, start, u = bins[i] * 4 * width + k, i * width + k, within[i]
            _add_lanes(moments, at, 1.0, flat, start)
            _add_lanes(moments, at + width, u, flat, start)
            _add_lanes(moments, at + 2 * width, u * u, flat, start)
            _add_lanes(moments, at + 3 * width, u * u * u, flat, start)

    size, sums = 0, out_terms.ravel()
    for cell in unbinned if n_bins < _GRID_NODES - 3 else np.flatnonzero(bins == MOST_NODES):
        out_counts[size], out_eta[size] = counts[cell], eta[cell]
        for k in range(width):
            out_terms[size, k] = terms[cell, k]
        size += 1
    out_terms[size : size + 4] = 0.0
    for count in range(_GRID_COUNTS):
        waiting = 0  # nodes after `size` that have weight already
        for step in range(n_bins + 3):
            own = count * _GRID_NODES + step
            if grid[own, 0, 0] != 0:
                for node in range(4):
                    for power in range(4):
                        for k in range(0, width, LANES):
                            at, start = (size + node) * width + k, (own * 4 + power) * width + k
                            _add_lanes(sums, at, _CUBIC[node, power], moments, start)
                grid[own], waiting = 0.0, 4
            if waiting:
                out_counts[size], out_eta[size] = count, top - (step - 1) * _STEP
                out_terms[size + 4] = 0.0
                size, waiting = size + 1, waiting - 1
    grid[MOST_NODES] = 0.0
    return size


def binned_points(counts: Floats, eta: Floats) -> Points:
    """Give the points of genes × cells, with η as their log offsets."""
    room = counts.size + MOST_NODES * len(counts)
    start, out = np.zeros(len(counts) + 1, np.int64), np.empty((3, room))
    _bin_genes(
        np.ascontiguousarray(counts, float),
        np.ascontiguousarray(eta, float),
        empty_grid(LANES),
        start,
        out,
    )
    size = start[-1]
    return Points(start, out[0, :size], out[1, :size], out[2, :size], np.zeros(size, np.int64))


@kernel
def _bin_genes(counts: Floats, eta: Floats, grid: Floats, start: Ints, out: Floats) -> None:
    ones = np.ones((counts.shape[1], LANES))
    terms = np.empty((counts.shape[1] + MOST_NODES + SPARE_ROWS, LANES))
    for gene in range(counts.shape[0]):
        first = start[gene]
        size = bin_cells(
            counts[gene],
            find_planes(counts[gene]),
            eta[gene],
            ones,
            grid,
            (out[0, first:], out[1, first:], terms),
        )
        for i in range(size):
            out[2, first + i] = terms[i, 0]
        start[gene + 1] = first + size
