"""What is to be fitted: counts and depths, with the covariates and batches of their cells."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from anndata import AnnData

from .._counts.counts import Counts
from .._input.covariates import encode, read_batches
from .._input.source import column
from .._model.observations import Observations
from .._model.types import Ints
from .._store.batch_effects import BatchEffects
from .._store.fit_record import FitOptions


@dataclass(frozen=True)
class Model:
    """It has no prior. `genes.fit_genes` fits one."""

    counts: Counts
    options: FitOptions
    #: Its obs holds the covariates and batches. None for a bare matrix.
    adata: AnnData | None = None
    #: The effects to remove, with a row for each gene and a column for each of the cells' batches.
    batches: BatchEffects | None = None

    @property
    def target_sum(self) -> float:
        """The unit of the rates: they are counts per this many."""
        return self.options.value_options.target_sum

    @cached_property
    def observations(self) -> Observations:
        """The same as plain arrays, which is all that the numerical code in `_model/` knows."""
        offset = self.counts.depth / self.target_sum
        design, pattern = encode(self.adata, self.options.covariates)
        data = Observations(self.counts.matrix, offset, design, pattern, self.counts.quantum)
        if self.batches is None:
            return data
        names, batch = read_batches(self.adata, self.batches.key, optional=True)
        effects = self.batches.effects.T[pd.Index(self.batches.names).get_indexer(names)]
        return replace(data, batch=batch, effects=np.ascontiguousarray(effects))

    def select(self, genes: Ints) -> Self:
        """Keep the genes at these positions."""
        if np.array_equal(genes, np.arange(self.counts.matrix.shape[1])):
            return self
        batches = None if self.batches is None else self.batches.select(genes)
        return replace(self, counts=self.counts.select(genes), batches=batches)

    def take(self, rows: Ints, *columns: str) -> Self:
        """Keep the cells at these ascending positions, in memory.

        Of obs, the covariates and batches are kept, and any other `columns` that are named.
        """
        counts = self.counts.take(rows)
        if self.adata is None:
            return replace(self, counts=counts)
        names = {*columns, *(covariate.name for covariate in self.options.covariates)}
        if self.batches is not None:
            names.add(self.batches.key)
        obs = self.adata.obs
        kept = {name: column(obs, name).array[rows] for name in names if name in obs.columns}
        return replace(self, counts=counts, adata=AnnData(obs=pd.DataFrame(kept, rows.astype(str))))
