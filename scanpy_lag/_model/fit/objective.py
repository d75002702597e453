"""Each gene's objective at θ = (coefficients, log σ²), with its gradient and negative Hessian.

It is the marginal likelihood, or the joint density at the modes. The latter is stationary in the
coefficients exactly where they are the regression of the modes.
"""

from typing import NamedTuple

import numpy as np

from ..compress.points import Points
from ..design import Design
from ..kernels.jit import kernel
from ..types import Floats, Ints
from . import likelihood as lk


class Derivatives(NamedTuple):
    """A row for each gene. Only the lower triangle of `information` is used."""

    value: Floats
    gradient: Floats
    information: Floats


class Objective:
    """The sum over each gene's points."""

    def __init__(self, points: Points, design: Design) -> None:
        self.points, self.design = points, design
        self.given, self.work = (
            np.empty((3, points.counts.size)),
            np.empty((lk.N_ROWS, points.counts.size)),
        )

    def add(self, genes: Ints, theta: Floats, out: Derivatives, *, marginal: bool) -> None:
        """Add the terms of these genes to their rows of `out`."""
        start, counts, log_offset, weight, pattern = self.points[:5]
        rows = start, pattern, self.design.columns, self.design.values
        size = _place(genes, theta, *rows, counts, log_offset, self.given)
        counts, eta, s = self.given[:, :size]
        lk.evaluate(counts, eta, s, marginal, self.work)
        _add_points(genes, *rows, weight, self.work, *out)


@kernel
def _place(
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
    """Write the genes' points one after another, as counts, η and s. Give their number."""
    size = np.uint64(0)
    for gene in genes:
        own, mean, s = -1, 0.0, theta[gene, -1]
        for i in range(np.uint64(start[gene]), np.uint64(start[gene + 1])):
            if pattern[i] != own:
                own, mean = pattern[i], 0.0
                for k in range(columns.shape[1]):
                    mean += values[own, k] * theta[gene, columns[own, k]]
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
    weight: Floats,
    work: Floats,
    value: Floats,
    gradient: Floats,
    information: Floats,
) -> None:
    at, p = np.uint64(0), gradient.shape[1] - 1
    for gene in genes:
        total = d_s = d_s_s = d_eta = d_eta_eta = d_eta_s = 0.0
        stop = np.uint64(start[gene + 1])
        for i in range(np.uint64(start[gene]), stop):
            total += weight[i] * work[lk.VALUE, at]
            d_s += weight[i] * work[lk.D_S, at]
            d_s_s += weight[i] * work[lk.D_S_S, at]
            d_eta += weight[i] * work[lk.D_ETA, at]
            d_eta_eta += weight[i] * work[lk.D_ETA_ETA, at]
            d_eta_s += weight[i] * work[lk.D_ETA_S, at]
            at, own, following = at + np.uint64(1), pattern[i], i + np.uint64(1)
            if following < stop and pattern[following] == own:
                continue
            for j in range(columns.shape[1]):
                column, x = columns[own, j], values[own, j]
                gradient[gene, column] += x * d_eta
                information[gene, p, column] -= x * d_eta_s
                for k in range(j + 1):
                    information[gene, column, columns[own, k]] -= x * values[own, k] * d_eta_eta
            d_eta = d_eta_eta = d_eta_s = 0.0
        value[gene] += total
        gradient[gene, p] += d_s
        information[gene, p, p] -= d_s_s
