"""What a gene's Newton steps maximise, with its gradient and its information (negative Hessian).

For θ = (coefficients of the prior mean, log σ²), the objective is

    Σ_points weight × ℓ(count, η, log σ²),    with η = log offset + design row · coefficients.

`likelihood.py` gives ℓ, which is either the marginal log-likelihood or the joint log density at the
mode. The second is at its maximum exactly where the coefficients are the regression of the modes on
the design. Without covariates that is the paper's mu = mean(z).

With x a point's row of the design, the derivatives in the coefficients are

    Σ weight × x × dℓ/dη    and    Σ weight × x x' × d²ℓ/dη².

Under a numeric covariate, every cell is a point. The cells are then binned in η anew at each step
(`compress/bins.py`), with the entries of x x' as their terms, which leaves a few dozen points.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from ..compress.bins import MANY_COUNTS, Bins, binned_points
from ..compress.points import Points
from ..design import Design
from ..kernels.jit import kernel
from ..types import Floats, Ints
from . import likelihood as lk

_MIN_BINNED_CELLS = 200  # with fewer, it is as quick to evaluate ℓ for each of them
_MAX_BINNED_COLUMNS = 10  # with more, a cell's x x' costs as much as its ℓ
# Without a numeric covariate, cells are binned only if there are few to each level. Larger counts
# than these are then too rare to be worth a grid.
_FEW_COUNTS = 8


class Derivatives(NamedTuple):
    """Each field has a row for each gene. As in θ, the last column is for s = log σ²."""

    value: Floats
    gradient: Floats
    #: The information among the coefficients, at `Design.entries`.
    information: Floats
    #: The information between s and each part of θ.
    with_s: Floats

    @classmethod
    def zeros(cls, n_genes: int, design: Design) -> Self:
        shape, (rows, _, _) = (n_genes, design.centre.size + 1), design.entries
        information = np.zeros((n_genes, rows.size))
        return cls(np.zeros(n_genes), np.zeros(shape), information, np.zeros(shape))


#: It takes some genes, their θ, and whether ℓ is the marginal log-likelihood.
Objective = Callable[[Ints, Floats, bool], Derivatives]


def plain_objective(points: Points, design: Design) -> Objective:
    """Give the objective of the genes of `points`, which evaluates ℓ at every point."""
    layout = points.start, points.pattern, design.columns, design.values
    _, _, places = design.entries
    # The likelihood's arguments and results at each point. Every step reuses these arrays.
    arguments, terms = np.empty((3, points.counts.size)), np.empty((lk.N_ROWS, points.counts.size))

    def evaluate(genes: Ints, theta: Floats, marginal: bool) -> Derivatives:
        size = _write_arguments(genes, theta, *layout, points.counts, points.log_offset, arguments)
        counts, eta, log_variance = arguments[:, :size]
        lk.evaluate(counts, eta, log_variance, marginal, terms)
        out = Derivatives.zeros(genes.size, design)
        _add_points(genes, *layout, places, points.weight, terms, *out)
        return out

    return evaluate


def binned_objective(points: Points, design: Design) -> Objective:
    """Give the same objective from binned cells, where `can_bin` allows."""
    patterns = design.matrix(np.arange(design.n_patterns)).toarray()
    rows, columns, _ = design.entries
    bins = Bins(points, design, patterns[:, rows] * patterns[:, columns], _with_grids(design))

    def evaluate(genes: Ints, theta: Floats, marginal: bool) -> Derivatives:
        start, counts, eta, products = bins(genes, theta[:, :-1])
        terms, out = np.empty((lk.N_ROWS, counts.size)), Derivatives.zeros(genes.size, design)
        lk.evaluate(counts, eta, np.repeat(theta[:, -1], np.diff(start)), marginal, terms)
        _add_bins(start, products, terms, *out)
        return out

    return evaluate


def can_bin(points: Points, design: Design) -> bool:
    """Tell whether binning pays for these points."""
    if not (points.are_cells and 1 < design.centre.size <= _MAX_BINNED_COLUMNS):
        return False
    n_cells = round(points.weight[: points.start[1]].sum())
    return n_cells >= _MIN_BINNED_CELLS


def binned_at(points: Points, design: Design, coefficients: Floats) -> Points:
    """Return fewer points, whose log offsets include the prior mean at these coefficients."""
    return binned_points(points, design, coefficients, _with_grids(design))


def _with_grids(design: Design) -> int:
    """Give the count below which each count can have a grid of bins."""
    return MANY_COUNTS if design.numeric_slots.any() else _FEW_COUNTS


@kernel
def _write_arguments(
    genes: Ints,
    theta: Floats,
    start: Ints,
    pattern: Ints,
    columns: Ints,
    values: Floats,
    counts: Floats,
    log_offset: Floats,
    out: Floats,
) -> np.uint64:
    """Write the count, η and s of these genes' points into `out`, and return their number."""
    size = np.uint64(0)
    for row in range(genes.size):
        own, mean, s = -1, 0.0, theta[row, -1]
        for i in range(np.uint64(start[genes[row]]), np.uint64(start[genes[row] + 1])):
            if pattern[i] != own:
                own, mean = pattern[i], 0.0
                for k in range(columns.shape[1]):
                    mean += values[own, k] * theta[row, columns[own, k]]
            out[0, size], out[1, size], out[2, size] = counts[i], log_offset[i] + mean, s
            size += np.uint64(1)
    return size


@kernel
def _add_points(
    genes: Ints,
    start: Ints,
    pattern: Ints,
    columns: Ints,
    values: Floats,
    places: Ints,
    weight: Floats,
    terms: Floats,
    value: Floats,
    gradient: Floats,
    information: Floats,
    with_s: Floats,
) -> None:
    """Sum the points' `terms`, and turn derivatives in η into ones in the coefficients."""
    at, p = np.uint64(0), gradient.shape[1] - 1
    for row in range(genes.size):
        total = d_s = d_s_s = d_eta = d_eta_eta = d_eta_s = 0.0
        stop = np.uint64(start[genes[row] + 1])
        for i in range(np.uint64(start[genes[row]]), stop):
            total += weight[i] * terms[lk.VALUE, at]
            d_s += weight[i] * terms[lk.D_S, at]
            d_s_s += weight[i] * terms[lk.D_S_S, at]
            d_eta += weight[i] * terms[lk.D_ETA, at]
            d_eta_eta += weight[i] * terms[lk.D_ETA_ETA, at]
            d_eta_s += weight[i] * terms[lk.D_ETA_S, at]
            at, own, following = at + np.uint64(1), np.uint64(pattern[i]), i + np.uint64(1)
            if following < stop and pattern[following] == pattern[i]:
                continue
            for j in range(columns.shape[1]):
                column, x = np.uint64(columns[own, j]), values[own, j]
                gradient[row, column] += x * d_eta
                with_s[row, column] -= x * d_eta_s
                for k in range(j + 1):
                    place = np.uint64(places[own, j * (j + 1) // 2 + k])
                    information[row, place] -= x * values[own, k] * d_eta_eta
            d_eta = d_eta_eta = d_eta_s = 0.0
        value[row], gradient[row, p], with_s[row, p] = total, d_s, -d_s_s


@kernel
def _add_bins(
    start: Ints,
    products: Floats,
    terms: Floats,
    value: Floats,
    gradient: Floats,
    information: Floats,
    with_s: Floats,
) -> None:
    """Sum `terms` over each gene's nodes.

    A node's `products` are its Σ x x' at `Design.entries`. Since x begins with 1, they begin with
    Σ x, whose first entry is the node's weight.
    """
    p = gradient.shape[1] - 1
    for row in range(value.size):
        for i in range(start[row], start[row + 1]):
            value[row] += products[i, 0] * terms[lk.VALUE, i]
            gradient[row, p] += products[i, 0] * terms[lk.D_S, i]
            with_s[row, p] -= products[i, 0] * terms[lk.D_S_S, i]
            for j in range(p):
                gradient[row, j] += products[i, j] * terms[lk.D_ETA, i]
                with_s[row, j] -= products[i, j] * terms[lk.D_ETA_S, i]
            for j in range(information.shape[1]):
                information[row, j] -= products[i, j] * terms[lk.D_ETA_ETA, i]
