"""The log count that the prior with factors expects of each gene in each cell:

    η = log offset + effects of covariates and batches + intercept + loadings · factors.

The mode of a count under such a prior is stated in `_model/paper.py`. All of η would be as large as
the layer, so it is computed anew whenever it is needed, for a few cells and genes at a time.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from ..kernels.parallel import spans
from ..observations import Observations
from ..parameters import Parameters
from ..types import Floats, Ints

_ENTRIES_AT_ONCE = 2**17  # half a megabyte, which stays in cache between the steps that use it


@dataclass(frozen=True)
class ExpectedLogCounts:
    """Computes η for the cells that are not empty."""

    #: For each cell: 1, its factors, and its log offset.
    columns: Floats
    #: Cells × terms of covariates and batches, and terms × genes of their effects, which are known.
    terms: sparse.csr_array
    effects: Floats

    @classmethod
    def of(cls, data: Observations, plain: Parameters, factors: Floats) -> Self:
        """Take the effects of covariates from `plain`, the prior without factors."""
        seen = np.flatnonzero(data.offset > 0)
        cells = data.cells[seen]
        columns = np.column_stack([np.ones(seen.size), factors[seen], cells.log_offset])
        terms = [sparse.csr_array((seen.size, 0))]
        effects: list[Floats] = [np.empty((0, plain.mu.size))]
        if data.pattern is not None:
            coefficients = plain.coefficients(data.design.centre)
            coefficients[:, 0] -= plain.mu
            terms.append(data.design.matrix(cells.pattern))
            effects.append(coefficients.T)
        if data.effects is not None:
            terms.append(sparse.csr_array(sparse.identity(len(data.effects)))[cells.batch])
            effects.append(data.effects)
        return cls(
            columns.astype(np.float32),
            sparse.csr_array(sparse.hstack(terms), dtype=np.float32),
            np.vstack(effects, dtype=np.float32),
        )

    @property
    def regressors(self) -> Floats:
        """For each cell: 1 and its factors."""
        return self.columns[:, :-1]

    @property
    def log_offset(self) -> Floats:
        return self.columns[:, -1]

    def select(self, genes: slice | Ints) -> Self:
        return replace(self, effects=np.ascontiguousarray(self.effects[:, genes]))

    def exposure(self) -> Floats:
        """Return each gene's sum of e**η over the cells, at an intercept and loadings of 0."""
        n_terms, n_genes = self.effects.shape
        if not n_terms:
            return np.full(n_genes, np.exp(self.log_offset, dtype=float).sum())
        total = np.zeros(n_genes)
        for _, eta in self.blocks(np.zeros((n_genes, self.regressors.shape[1]))):
            total += np.exp(eta, out=eta).sum(axis=0)
        return total

    def blocks(self, theta: Floats) -> Iterator[tuple[slice, Floats]]:
        """Yield some cells and their η, cells × genes, which the next block overwrites.

        `theta` has each gene's intercept and loadings.
        """
        by_gene = np.ones((self.columns.shape[1], len(theta)), np.float32)
        by_gene[:-1] = theta.T
        n_rows = min(len(self.columns), max(1, _ENTRIES_AT_ONCE // len(theta)))
        room = np.empty((n_rows, len(theta)), np.float32)
        for rows in spans(len(self.columns), n_rows):
            eta = np.matmul(self.columns[rows], by_gene, out=room[: rows.stop - rows.start])
            if len(self.effects):
                eta += self.terms[rows] @ self.effects
            yield rows, eta
