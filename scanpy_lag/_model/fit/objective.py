"""What a gene's Newton steps maximise, with its gradient and its information (negative Hessian).

For θ = (coefficients of the prior mean, log σ²), the objective is

    Σ_points weight × ℓ(count, η, log σ²),    with η = log offset + design row · coefficients.

`likelihood.py` gives ℓ, which is either the marginal log-likelihood or the joint log density at the
mode. The second is at its maximum exactly where the coefficients are the regression of the modes on
the design. Without covariates that is the paper's mu = mean(z).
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
    """The objective of each gene that `points` holds."""

    def __init__(self, points: Points, design: Design) -> None:
        self.points, self.design = points, design
        # The likelihood's arguments and results at each point. Every step reuses these arrays.
        self._arguments = np.empty((3, points.counts.size))
        self._terms = np.empty((lk.N_ROWS, points.counts.size))

    def add(self, genes: Ints, theta: Floats, out: Derivatives, *, marginal: bool) -> None:
        """Evaluate these genes at their rows of `theta`, and add that to their rows of `out`."""
        points = self.points
        layout = points.start, points.pattern, self.design.columns, self.design.values
        size = _write_arguments(
            genes, theta, *layout, points.counts, points.log_offset, self._arguments
        )
        counts, eta, log_variance = self._arguments[:, :size]
        lk.evaluate(counts, eta, log_variance, marginal, self._terms)
        _add_points(genes, *layout, points.weight, self._terms, *out)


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
    """Write the count, η and log σ² of these genes' points into `out`, and return their number."""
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
    """Sum the points' terms in `work`, and turn derivatives in η into ones in the coefficients."""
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
