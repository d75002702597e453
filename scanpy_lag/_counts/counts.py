"""Counts that the model can take, with their depths and where they came from."""

from dataclasses import dataclass, replace
from typing import Self

import pandas as pd

from .._input.source import Source
from .._matrix.open import open_matrix
from .._model.block_matrix import BlockMatrix
from .._model.types import Floats, Ints
from .._store.fit_fields import CellFields
from .candidate import CountsCandidate


@dataclass(frozen=True, kw_only=True)
class Counts:
    #: Cells × genes. It reads the user's matrix, and undoes any normalising block by block.
    matrix: BlockMatrix
    #: None for a bare matrix, whose genes have no names.
    gene_names: pd.Index | None
    #: Each cell's library size.
    depth: Floats
    #: The sums of the rows; None once genes or cells have been selected.
    totals: Floats | None

    #: The matrix that the caller asked about. It need not be the one that holds the counts.
    source: Source
    #: Where the counts were found, and what was done to them to give `source`.
    origin: CountsCandidate

    #: Whether the depths are a `depth_key` of the user's.
    depth_given: bool = False
    #: How many genes the object had when the depths were taken; 0 if that is not known.
    n_genes_in_depth: int = 0

    #: One count of each cell, which a fit stores so that later steps know these counts again.
    spot_check: Ints | None = None
    #: Whether the object's stored fit is known to be of other counts than these.
    differ_from_stored_fit: bool = False
    #: That fit's columns of obs, unless that is so.
    stored_cells: CellFields | None = None

    #: For reads without UMIs: each gene's mean share, from which the molecules were estimated.
    read_profile: Floats | None = None
    #: What the typical molecule adds to a count: 1, but for reads without UMIs.
    quantum: float = 1.0

    @property
    def as_sequenced(self) -> BlockMatrix:
        """The counts before reads, if they are reads, were turned into molecules."""
        return self.matrix.scaled_by(replace(self.matrix.scaling, amplification=None))

    def select(self, genes: Ints) -> Self:
        """Keep the genes at these positions. The depths stay those of all genes."""
        return replace(
            self,
            matrix=self.matrix.select(genes),
            gene_names=None if self.gene_names is None else self.gene_names[genes],
            totals=None,
            read_profile=None if self.read_profile is None else self.read_profile[genes],
        )

    def take(self, rows: Ints) -> Self:
        """Keep the cells at these ascending positions, as one CSR matrix in memory."""
        matrix = open_matrix(self.matrix.gather(rows), "", n_jobs=self.matrix.n_jobs)
        return replace(self, matrix=matrix, depth=self.depth[rows], totals=None)
