"""Compress the points of genes whose cells each have a prior mean of their own.

In the model of `_model/paper.py`, a cell enters a gene's likelihood only through its count t and
through η, which is its log offset plus its prior mean. For a smooth function f and any term x,

    Σ over the cells with count t of x f(t, η)  ≈  Σ over the nodes of a grid of X f(t, node),

where a node's X is the sum of the cells' x, each times its weight in cubic interpolation. So
thousands of cells become a few dozen nodes for each common count.
"""

import numpy as np

from ..design import Design
from ..kernels.jit import kernel
from ..kernels.simd import vector_adder
from ..types import Floats, Ints, Mask
from .points import Points

#: The distance between nodes. The relative error of interpolating e**η is at most 0.023 STEP**4,
#: which is 1e-4, and most of it cancels between cells.
STEP = 0.25
#: Row k is the weight of the k-th of the four nodes around a point, as a polynomial in how far the
#: point lies from the second node toward the third. The powers ascend.
CUBIC = np.array([[0, -2, 3, -1], [6, -3, -6, 3], [0, 6, 3, -3], [0, -1, 0, 1]]) / 6
#: Among thousands of cells, an abundant gene has enough of each count below this for a grid.
MANY_COUNTS = 64
_LANES = 4  # terms are added this many at a time
_GRID_NODES = 160  # a grid starts at a gene's largest η; points below its end stay as they are
_WORTH_A_GRID = 24  # a count other than 0 gets a grid if more points than this have it
_NO_GRID = -1
_SPARE_ROWS = 5  # the kernel clears this many rows of terms beyond the last one that it writes

_add_lanes = vector_adder(_LANES)


class Bins:
    """Bins the same points again and again, as the coefficients of their prior means change."""

    def __init__(self, points: Points, design: Design, terms: Floats, n_counts: int) -> None:
        """`terms` has a row for each design pattern. Counts below `n_counts` can have a grid."""
        self._points, self._design = points, design
        self._terms = np.zeros((len(terms), -(-terms.shape[1] // _LANES) * _LANES))
        self._terms[:, : terms.shape[1]] = terms
        self._grid_of = np.empty(points.counts.size, np.int8)
        n_grids = _assign_grids(
            points.start, points.counts, np.empty(n_counts, np.int64), self._grid_of
        )
        width, n_bins = self._terms.shape[1], n_counts * _GRID_NODES
        self._work = (
            np.empty(np.diff(points.start).max()),
            np.zeros(n_bins * len(CUBIC) * width),
            np.zeros(n_bins, bool),
            np.zeros(n_counts, bool),
        )
        room = points.counts.size + n_grids * _GRID_NODES + _SPARE_ROWS
        self._out = np.empty(room), np.empty(room), np.empty(room * width)

    def __call__(self, genes: Ints, coefficients: Floats) -> tuple[Ints, Floats, Floats, Floats]:
        """Bin these genes at their rows of `coefficients`. The next call overwrites the result.

        Give where each gene's nodes start, and each node's count, η and summed terms. A point that
        has no grid is a node of its own.
        """
        points, design, start = self._points, self._design, np.zeros(genes.size + 1, np.int64)
        _bin_genes(
            genes,
            np.ascontiguousarray(coefficients),
            (points.start, points.counts, points.log_offset, points.weight, points.pattern),
            (design.columns, design.values, self._terms.ravel(), self._grid_of),
            self._work,
            (start, *self._out),
        )
        (counts, eta, terms), size = self._out, start[-1]
        terms = terms.reshape(counts.size, -1)
        return start, counts[:size], eta[:size], terms[:size]


def binned_points(points: Points, design: Design, coefficients: Floats, n_counts: int) -> Points:
    """Return fewer points that have η as their log offset, and so a prior mean of 0."""
    bins = Bins(points, design, np.ones((design.n_patterns, 1)), n_counts)
    start, counts, eta, terms = bins(np.arange(len(coefficients)), coefficients)
    return Points(start, counts, eta, terms[:, 0].copy(), np.zeros(counts.size, np.int64))


@kernel
def _assign_grids(start: Ints, counts: Floats, n_with: Ints, grid_of: Ints) -> int:
    """Write each point's count to `grid_of`, or _NO_GRID. Return how many grids there are.

    `n_with` is room for the number of a gene's points with each count.
    """
    n_grids = 0
    for gene in range(start.size - 1):
        for count in range(n_with.size):
            n_with[count] = 0
        for i in range(np.uint64(start[gene]), np.uint64(start[gene + 1])):
            can_have_grid = counts[i] < n_with.size and counts[i] == np.floor(counts[i])
            grid_of[i] = int(counts[i]) if can_have_grid else _NO_GRID
            if grid_of[i] > 0:
                n_with[grid_of[i]] += 1
        for i in range(np.uint64(start[gene]), np.uint64(start[gene + 1])):
            if grid_of[i] > 0 and n_with[grid_of[i]] <= _WORTH_A_GRID:
                grid_of[i] = _NO_GRID
        n_grids += 1
        for count in range(n_with.size):
            n_grids += n_with[count] > _WORTH_A_GRID
    return n_grids


@kernel
def _bin_genes(
    genes: Ints,
    coefficients: Floats,
    points: tuple[Ints, Floats, Floats, Floats, Ints],
    layout: tuple[Ints, Floats, Floats, Ints],
    work: tuple[Floats, Floats, Mask, Mask],
    out: tuple[Ints, Floats, Floats, Floats],
) -> None:
    """Sum each bin's terms times the powers of the place within it, then turn those into nodes.

    A bin is the interval between two nodes. All of `work` but `eta` must be 0, and is left so.
    """
    start, counts, log_offset, weight, pattern = points
    columns, values, terms, grid_of = layout
    eta, moments, bin_is_used, grid_is_used = work
    out_start, out_counts, out_eta, out_terms = out
    width, size = terms.size // len(values), 0
    for row in range(genes.size):
        first = np.uint64(start[genes[row]])
        n_points, top, bottom = np.uint64(start[genes[row] + 1]) - first, -1e300, 1e300
        for i in range(n_points):
            own, total = np.uint64(pattern[first + i]), log_offset[first + i]
            for k in range(values.shape[1]):
                total += values[own, k] * coefficients[row, np.uint64(columns[own, k])]
            eta[i], top, bottom = total, max(top, total), min(bottom, total)
        n_bins = min(int((top - bottom) / STEP) + 1, _GRID_NODES - 3)

        for i in range(n_points):
            place, grid = (top - eta[i]) * (1 / STEP), grid_of[first + i]
            source, w = pattern[first + i] * width, weight[first + i]
            if grid == _NO_GRID or place >= n_bins:
                out_counts[size], out_eta[size] = counts[first + i], eta[i]
                for k in range(width):
                    out_terms[np.uint64(size * width + k)] = w * terms[np.uint64(source + k)]
                size += 1
                continue
            number, u = grid * _GRID_NODES + int(place), place - np.floor(place)
            bin_is_used[np.uint64(number)] = grid_is_used[np.uint64(grid)] = True
            for k in range(0, width, _LANES):
                at = number * 4 * width + k
                _add_lanes(moments, at, w, terms, source + k)
                _add_lanes(moments, at + width, w * u, terms, source + k)
                _add_lanes(moments, at + 2 * width, w * u * u, terms, source + k)
                _add_lanes(moments, at + 3 * width, w * u * u * u, terms, source + k)

        out_terms[size * width : (size + 4) * width] = 0.0
        for count in range(grid_is_used.size):
            n_waiting = 0  # the nodes from `size` on that already have weight
            for step in range(n_bins + 3 if grid_is_used[count] else 0):
                number = count * _GRID_NODES + step
                if bin_is_used[number]:
                    source = number * 4 * width
                    for node in range(4):
                        for power in range(4):
                            for k in range(0, width, _LANES):
                                at, of_power = (size + node) * width + k, source + power * width + k
                                _add_lanes(out_terms, at, CUBIC[node, power], moments, of_power)
                    moments[source : source + 4 * width] = 0.0
                    bin_is_used[number], n_waiting = False, 4
                if n_waiting:
                    out_counts[size], out_eta[size] = count, top - (step - 1) * STEP
                    out_terms[(size + 4) * width : (size + 5) * width] = 0.0
                    size, n_waiting = size + 1, n_waiting - 1
            grid_is_used[count] = False
        out_start[row + 1] = size
