"""The input of a fit: the counts, with each cell's offset, covariates and batch.

For cell i and gene g, the count is Poisson with a log mean of

    log(offset[i]) + effects[batch[i], g] + z,

and the prior mean of z is given by row `pattern[i]` of the design. `Observations.map_genes` is how
the fit and the statistics of genes read the data. It hands them weighted points, which
`compress/__init__.py` explains.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self, TypeVar

import numpy as np

from .block_matrix import BlockMatrix
from .compress.cells import (
    Representatives,
    find_representatives,
    is_too_steep,
    map_cells,
    map_representatives,
)
from .compress.depth_basis import CellCoordinates, Strata, node_weights, stratify
from .compress.points import PerGene, Statistics, gather, map_nodes, merge
from .compress.shifted import BatchShifts
from .design import Design
from .types import Floats, Ints, Mask

R = TypeVar("R")


@dataclass(frozen=True)
class Observations:
    """A count matrix, and all that the model needs to know of its cells."""

    counts: BlockMatrix
    #: Each cell's depth in the unit of the rates. Cells with an offset of 0 take no part in a fit.
    offset: Floats
    design: Design = field(default_factory=Design.intercept)
    #: The number of each cell's row of the design. It is None without covariates.
    pattern: Ints | None = None
    #: What the typical molecule adds to a count. It is 1 for UMIs, and more for amplified reads.
    quantum: float = 1.0
    #: The number of each cell's batch.
    batch: Ints | None = None
    #: Batches × genes of batch effects, which are added to the log offsets.
    effects: Floats | None = None

    @cached_property
    def _stratified(self) -> tuple[CellCoordinates, Strata]:
        return stratify(self.offset, self.pattern, self.batch)

    @property
    def cells(self) -> CellCoordinates:
        return self._stratified[0]

    @property
    def strata(self) -> Strata:
        return self._stratified[1]

    def select(self, genes: Ints) -> Self:
        """Keep the genes at these positions."""
        effects = None if self.effects is None else self.effects.take(genes, axis=1)
        return replace(self, counts=self.counts.select(genes), effects=effects)

    @property
    def is_compressed(self) -> bool:
        """Whether a gene's points are interpolation nodes, and not the cells themselves."""
        return self._strata_of_points.compress

    def map_genes(self, function: PerGene[R], *, label: str, exact: bool = False) -> list[R]:
        """Call `function(points, genes)` for consecutive slices of genes, and list the results.

        With `exact`, each cell is a point of its own. `label` names the progress bar.
        """
        if exact or not self.is_compressed:
            return list(map_cells(function, self.counts, self.cells, self.effects, label))
        summed = self._kept_statistics if self.counts.in_memory else self._statistics()
        shifts, strata, all_cells = self._batch_shifts, self._strata_of_points, None
        if shifts is not None:
            all_cells = partial(shifts.all_cells, self.strata, node_weights(*self._stratified))
        return list(map_nodes(function, summed, strata, all_cells, self.counts, label))

    def map_genes_for_fit(
        self, function: PerGene[R], *, label: str, beta: Floats | None = None
    ) -> list[R]:
        """Do as `map_genes`, but under a numeric covariate let a few cells stand for the zeros.

        That is accurate unless a gene's effects of covariates are too steep. Pass them as `beta` if
        they are roughly known, and otherwise check the result with `too_steep`.
        """
        chosen = self.representatives
        if chosen is None:
            return self.map_genes(function, label=label)
        steep = np.zeros(self.counts.shape[1], bool) if beta is None else self.too_steep(beta)
        return list(map_representatives(function, self.counts, self.cells, chosen, steep, label))

    def too_steep(self, beta: Floats) -> Mask:
        """Tell which genes need all of their cells as points, at these effects of covariates."""
        if self.representatives is None:
            return np.zeros(len(beta), bool)
        return is_too_steep(beta, self.design)

    @cached_property
    def representatives(self) -> Representatives | None:
        """The few cells that can stand for all under a numeric covariate, if there are any."""
        if self.is_compressed or self.effects is not None:
            return None
        return find_representatives(self.cells, self.design)

    @cached_property
    def _batch_shifts(self) -> BatchShifts | None:
        if self.effects is None:
            return None
        return BatchShifts.of(self.cells, self.strata, self.effects)

    @cached_property
    def _strata_of_points(self) -> Strata:
        """The strata whose nodes the points lie on. With batch effects, all batches share them."""
        if self._batch_shifts is None:
            return self.strata
        return self._batch_shifts.strata(n_cells=int((self.offset > 0).sum()))

    @cached_property
    def _kept_statistics(self) -> Statistics:
        return self._statistics()

    def _statistics(self) -> Statistics:
        """Find the weights of all genes' points, in one pass over the counts."""
        shifts, n_strata = self._batch_shifts, self.strata.pattern.size
        of_block = partial(gather, n_strata=n_strata) if shifts is None else shifts.gather
        return self.counts.reduce(of_block, merge, self.cells, label="Summarising counts")
