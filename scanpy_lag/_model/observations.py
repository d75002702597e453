"""Counts with all that the model needs to know of their cells."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self, TypeVar

from .compress.depth_basis import CellCoordinates, Strata, stratify
from .compress.points import PerGene, map_genes
from .counts import Counts
from .design import Design
from .types import Floats, Ints

R = TypeVar("R")


@dataclass(frozen=True)
class Observations:
    counts: Counts
    #: Depth in the unit of the rates. Cells with an offset of 0 take no part in a fit.
    offset: Floats
    design: Design = field(default_factory=Design.intercept)
    #: Each cell's row of the design; None without covariates.
    pattern: Ints | None = None
    #: What the typical molecule adds to a count.
    quantum: float = 1.0

    @cached_property
    def _stratified(self) -> tuple[CellCoordinates, Strata]:
        return stratify(self.offset, self.pattern)

    @property
    def cells(self) -> CellCoordinates:
        return self._stratified[0]

    @property
    def strata(self) -> Strata:
        return self._stratified[1]

    def select(self, genes: Ints) -> Self:
        return replace(self, counts=self.counts.select(genes))

    def map_genes(self, function: PerGene[R], *, label: str, exact: bool = False) -> list[R]:
        """Apply `function` to the points of all genes. With `exact`, each cell is a point."""
        strata = None if exact else self.strata
        return map_genes(function, self.counts, self.cells, strata, label=label)
