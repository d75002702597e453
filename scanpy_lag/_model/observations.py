"""Counts with all that the model needs to know of their cells."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self, TypeVar

from .block_matrix import BlockMatrix
from .compress import statistics
from .compress.depth_basis import CellCoordinates, Strata, node_weights, stratify
from .compress.points import PerGene, Table, map_columns, map_table
from .compress.shifted import Shifted
from .design import Design
from .types import Floats, Ints

R = TypeVar("R")


@dataclass(frozen=True)
class Observations:
    counts: BlockMatrix
    #: Depth in the unit of the rates. Cells with an offset of 0 take no part in a fit.
    offset: Floats
    design: Design = field(default_factory=Design.intercept)
    #: Each cell's row of the design; None without covariates.
    pattern: Ints | None = None
    #: What the typical molecule adds to a count.
    quantum: float = 1.0
    #: Each cell's batch, and batches × genes of what is added to its log offset.
    batch: Ints | None = None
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
        effects = None if self.effects is None else self.effects.take(genes, axis=1)
        return replace(self, counts=self.counts.select(genes), effects=effects)

    @property
    def is_compressed(self) -> bool:
        """Whether a gene's points are interpolation nodes, and not the cells themselves."""
        return self._layout[0].compress

    def map_genes(self, function: PerGene[R], *, label: str, exact: bool = False) -> list[R]:
        """Apply `function` to the points of all genes. With `exact`, each cell is a point."""
        if exact or not self.is_compressed:
            return list(map_columns(function, self.counts, self.cells, self.effects, label))
        table = self._kept_table if self.counts.in_memory else self._table()
        return list(map_table(function, table, self.counts, label))

    @cached_property
    def _layout(self) -> tuple[Strata, Shifted | None]:
        if self.effects is None:
            return self.strata, None
        shifted = Shifted.of(self.cells, self.strata, self.effects)
        return shifted.strata(int((self.offset > 0).sum())), shifted

    @cached_property
    def _kept_table(self) -> Table:
        return self._table()

    def _table(self) -> Table:
        strata, shifted = self._layout
        gather = partial(statistics.gather, n_strata=strata.pattern.size)
        summed = self.counts.reduce(
            shifted.gather if shifted else gather,
            statistics.merge,
            self.cells,
            label="Summarising counts",
        )
        if shifted is None:
            return Table(summed, strata, lambda _: summed.all_cells[None])
        weights = node_weights(self.cells, self.strata)
        return Table(summed, strata, partial(shifted.all_cells, self.strata, weights))
