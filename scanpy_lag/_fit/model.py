"""`Model`: counts with the covariates and batches of their cells, and a prior once it is fitted."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from .._counts.counts import Counts
from .._input.covariates import encode, read_batches
from .._input.source import column
from .._model.observations import Observations
from .._model.types import Floats, Ints, Mask
from .._store.batch_effects import BatchEffects
from .._store.fit_record import FitOptions
from .._store.named_prior import NamedPrior
from .._store.value_options import ValueOptions


@dataclass(frozen=True)
class Model:
    counts: Counts
    options: FitOptions
    #: The columns of the covariates and batches. None for a bare matrix.
    obs: pd.DataFrame | None = None
    #: The effects to remove, with a row for each gene and a column for each of the cells' batches.
    batches: BatchEffects | None = None

    #: None until `genes.fit_genes` has run. It has a row for each of the genes, in their order.
    fitted_prior: NamedPrior | None = None
    #: If a prior was reused: which genes it had. The others were fitted anew.
    from_prior: Mask | None = None
    #: Whether the prior is a reference's, or was fitted to more cells than these.
    prior_is_of_other_cells: bool = False
    #: Cells × factors, if the values are to use the prior's factors. PCA and tests never do.
    cell_factors: Floats | None = None

    @property
    def prior(self) -> NamedPrior:
        assert self.fitted_prior is not None  # `fit_genes` comes first
        return self.fitted_prior

    @property
    def target_sum(self) -> float:
        """The unit of the rates: they are counts per this many."""
        return self.options.value_options.target_sum

    @cached_property
    def observations(self) -> Observations:
        """The same as plain arrays, which is all that the numerical code in `_model/` knows."""
        offset = self.counts.depth / self.target_sum
        design, pattern = encode(self.obs, self.options.covariates)
        data = Observations(self.counts.matrix, offset, design, pattern, self.counts.quantum)
        if self.batches is None:
            return data
        names, batch = read_batches(self.obs, self.batches.key, optional=True)
        effects = self.batches.effects.T[pd.Index(self.batches.names).get_indexer(names)]
        return replace(data, batch=batch, effects=np.ascontiguousarray(effects))

    def with_prior(
        self, prior: NamedPrior, from_prior: Mask | None = None, cell_factors: Floats | None = None
    ) -> Self:
        """Add a prior. The observations stay the same, and keep what they have cached."""
        fitted = replace(self, fitted_prior=prior, from_prior=from_prior, cell_factors=cell_factors)
        vars(fitted)["observations"] = self.observations
        return fitted

    def with_design(self, options: FitOptions, batches: BatchEffects | None) -> Self:
        """Change the covariates or batches. Any prior no longer holds, and is dropped."""
        return type(self)(self.counts, options, self.obs, batches)

    def with_value_options(self, value_options: ValueOptions) -> Self:
        """Give the same model with its values in another form. `target_sum` must stay the same."""
        return replace(self, options=replace(self.options, value_options=value_options))

    def select(self, genes: Ints) -> Self:
        """Keep the genes at these positions. Without a prior yet, only those will be fitted."""
        if np.array_equal(genes, np.arange(self.counts.matrix.shape[1])):
            return self
        return replace(
            self,
            counts=self.counts.select(genes),
            batches=self.batches and self.batches.select(genes),
            fitted_prior=self.fitted_prior and self.fitted_prior.select(genes),
            from_prior=None if self.from_prior is None else self.from_prior[genes],
        )

    def take(self, rows: Ints, *columns: str) -> Self:
        """Keep the cells at these ascending positions, in memory.

        Of obs, the covariates and batches are kept, and any other `columns` that are named.
        """
        obs = self.obs
        if obs is not None:
            names = {*columns, *(covariate.name for covariate in self.options.covariates)}
            if self.batches is not None:
                names.add(self.batches.key)
            kept = {name: column(obs, name).array[rows] for name in names if name in obs.columns}
            obs = pd.DataFrame(kept, obs.index[rows])
        cell_factors = None if self.cell_factors is None else self.cell_factors[rows]
        return replace(self, counts=self.counts.take(rows), obs=obs, cell_factors=cell_factors)

    def sample(self, n_cells: int) -> tuple[Self, Ints]:
        """Keep at most `n_cells` random cells, in memory, and give their positions too."""
        n_all = self.counts.depth.size
        if n_all <= n_cells and self.counts.matrix.in_memory:
            return self, np.arange(n_all)
        rows = np.sort(np.random.default_rng(0).permutation(n_all)[:n_cells])
        return self.take(rows), rows
