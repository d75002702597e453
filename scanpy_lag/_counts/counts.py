"""Counts that the model can take, with their depths."""

from dataclasses import dataclass, replace
from typing import Self

from .._model.block_matrix import BlockMatrix
from .._model.types import Floats, Ints


@dataclass(frozen=True)
class Counts:
    counts: BlockMatrix
    depth: Floats
    #: The sums of the rows; None once genes were selected.
    totals: Floats | None
    whole: bool
    #: The layer that `counts` reads; None for any other matrix.
    layer: str | None = None
    #: How many genes there were when the depths were taken; 0 if that is not known.
    n_genes: int = 0
    #: Whether the depths are a `depth_key` of the user's.
    depth_given: bool = False
    fingerprint: Ints | None = None
    #: If reads are modelled as molecules: the mean profile that told how many there were.
    profile: Floats | None = None
    #: What the typical molecule adds to a count.
    quantum: float = 1.0

    def select(self, genes: Ints) -> Self:
        profile = None if self.profile is None else self.profile[genes]
        return replace(self, counts=self.counts.select(genes), totals=None, profile=profile)

    @property
    def reads(self) -> BlockMatrix:
        """The counts as they were sequenced, whether or not they are modelled as molecules."""
        return self.counts.scaled_by(replace(self.counts.scaling, amplification=None))
