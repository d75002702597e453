"""Turn likelihood ratios into p-values, where each gene's dispersion α is known only roughly.

If the gene does not change, its likelihood ratio at its true α is χ²(1). So

    p = Σ over α of P(α | the gene's counts) P(χ²(1) > the likelihood ratio at α).

Small counts fit almost any α, since Poisson noise hides the variation between samples. So samples
of a few cells leave α as uncertain as it was, and cannot vouch for the large ones.

The prior of α is fitted by EM on a grid, with no assumption on its shape. So a gene that differs
wildly between donors is not shrunk to the others. Genes share a prior if they are alike in their
abundance and in how much they vary between cells, which foretells how much they vary between
samples.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import interpolate, special

from ..types import Floats, Ints
from .profiles import DISPERSIONS, FullProfile

# Genes are sorted by abundance into groups of this size, and each of those is divided by φ.
_GENES_OF_LIKE_ABUNDANCE = 1800
_CLASSES_OF_CELL_DISPERSION = 3
_LEAST_GENES_PER_PRIOR = 100
# The step of the grid is the error of a gene's log α, kept within these limits.
_STEP_RANGE = (0.06, 0.35)
_PSEUDO_GENES = 4.0  # are spread evenly over each prior, so that no dispersion is ruled out
_EM_STEPS = 40
Z_95 = float(special.ndtri(0.975))
_NEWTON_STEPS = 3


@dataclass(frozen=True)
class GeneDispersions:
    """The posterior of each gene's α. The methods take tables of `DISPERSIONS` × genes."""

    #: The values of log α.
    grid: Floats
    #: Genes × those values.
    log_posterior: Floats

    @classmethod
    def fit(cls, full: FullProfile, n_rows: int, abundance: Floats, among_cells: Floats) -> Self:
        """Take the fits to `n_rows` pseudobulks, and each gene's total count and its φ."""
        first, last = np.log(DISPERSIONS[[0, -1]])
        step = np.clip(np.sqrt(2 / n_rows), *_STEP_RANGE)
        grid = np.linspace(first, last, round((last - first) / step) + 1)
        misfit = np.expm1(_on_grid(np.log1p(full.misfit), grid))
        log_joint = _on_grid(full.saturated, grid) - misfit / 2
        for genes in _like_genes(abundance, among_cells):
            log_joint[genes] += np.log(_fit_prior(special.softmax(log_joint[genes], axis=1)))
        return cls(grid, special.log_softmax(log_joint, axis=1))

    def typical(self) -> Floats:
        """Give each gene's posterior geometric mean of α."""
        return np.exp(np.exp(self.log_posterior) @ self.grid)

    def average(self, table: Floats) -> Floats:
        """Give each gene's posterior mean of a quantity."""
        return (np.exp(self.log_posterior) * _on_grid(table, self.grid)).sum(axis=1)

    def widening(self, variance: Floats) -> Floats:
        """Give the factor by which a 95% interval must be wider than that at the typical variance.

        As in a t interval, it allows for α being uncertain.
        """
        log_variance = _on_grid(np.log(variance), self.grid)
        posterior = np.exp(self.log_posterior)
        typical = (posterior * log_variance).sum(axis=1, keepdims=True)
        relative_precision = np.exp((typical - log_variance) / 2)
        width = np.full(len(typical), Z_95)
        for _ in range(_NEWTON_STEPS):  # on the log of the tail, against the log of the width
            z = width[:, None] * relative_precision
            tail = (posterior * special.ndtr(-z)).sum(axis=1)
            slope = (posterior * z * np.exp(-z * z / 2)).sum(axis=1) / np.sqrt(2 * np.pi) / tail
            width *= np.exp(np.clip(np.log(tail / 0.025) / slope, -0.5, 0.5))
        return width / Z_95

    def score(self, likelihood_ratio: Floats, most_ratio: Floats) -> Floats:
        """Give each gene's p-value as an unsigned normal score."""
        ratio = np.maximum(np.expm1(_on_grid(np.log1p(likelihood_ratio), self.grid)), 0)
        share_kept = np.minimum(most_ratio / np.maximum(likelihood_ratio, 1e-30), 1)
        z = np.sqrt(ratio) * _on_grid(np.sqrt(share_kept), self.grid, degree=1)
        log_half_p = special.logsumexp(self.log_posterior + special.log_ndtr(-z), axis=1)
        return np.maximum(-special.ndtri_exp(log_half_p), 0)


def _on_grid(table: Floats, grid: Floats, degree: int = 3) -> Floats:
    """Interpolate a table of `DISPERSIONS` × genes by splines, and give genes × the grid.

    Deviances and variances are nearly powers of α, so it is their logs that should be passed.
    """
    spline = interpolate.make_interp_spline(np.log(DISPERSIONS), np.eye(DISPERSIONS.size), degree)
    return table.T @ spline(grid).T


def _like_genes(abundance: Floats, among_cells: Floats) -> Iterator[Ints]:
    """Give the positions of the genes that share each prior. Bulk data have no φ to go by."""
    n_groups = max(1, round(abundance.size / _GENES_OF_LIKE_ABUNDANCE))
    for genes in np.array_split(np.argsort(abundance, kind="stable"), n_groups):
        most_classes = _CLASSES_OF_CELL_DISPERSION if among_cells.any() else 1
        n_classes = np.clip(genes.size // _LEAST_GENES_PER_PRIOR, 1, most_classes)
        yield from np.array_split(genes[np.argsort(among_cells[genes], kind="stable")], n_classes)


def _fit_prior(likelihood: Floats) -> Floats:
    """Give the expected number of genes at each point. `likelihood` is genes × points."""
    pseudo_genes = np.full(likelihood.shape[1], _PSEUDO_GENES / likelihood.shape[1])
    prior = pseudo_genes
    for _ in range(_EM_STEPS):
        prior = prior * ((1 / (likelihood @ prior)) @ likelihood) + pseudo_genes
    return prior
