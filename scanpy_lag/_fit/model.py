"""The middle of the road: checked counts, the options of a fit, and the prior that follows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from anndata import AnnData

from .._counts.counts import Counts
from .._input.covariates import encode, read_batches
from .._input.source import column
from .._matrix.dense import dense_values
from .._matrix.open import open_matrix
from .._matrix.types import Matrix
from .._model.observations import Observations
from .._model.types import Floats, Ints, Mask
from .._model.values.uncertainty import ErrorBars
from .._store.batch_effects import BatchEffects
from .._store.commit import Changes
from .._store.factor_prior import FactorPrior
from .._store.fit_fields import CellFields, fit_changes
from .._store.fit_record import FitOptions, FitRecord
from .._store.named_prior import NamedPrior
from .._store.value_options import ValueOptions
from .genes import reuse_or_fit_prior


@dataclass(frozen=True)
class LatentModel:
    """The latent logs of some counts. The prior is fitted when it is first needed."""

    checked: Counts
    options: FitOptions
    #: Holds the covariates; None for a bare matrix.
    adata: AnnData | None = None
    genes: pd.Index | None = None
    #: A prior to reuse, in the unit of `options`.
    given: NamedPrior | None = None
    #: Whether that was fitted to just these cells.
    given_is_own: bool = False
    #: The effects to remove, with a row for each gene and a column for each of the cells' batches.
    batches: BatchEffects | None = None

    @cached_property
    def observations(self) -> Observations:
        offset = self.checked.depth / self.options.value_options.target_sum
        design, pattern = encode(self.adata, self.options.covariates)
        data = Observations(self.checked.counts, offset, design, pattern, self.checked.quantum)
        if self.batches is None:
            return data
        names, batch = read_batches(self.adata, self.batches.key, optional=True)
        effects = self.batches.effects.T[pd.Index(self.batches.names).get_indexer(names)]
        return replace(data, batch=batch, effects=np.ascontiguousarray(effects))

    @cached_property
    def _fitted(self) -> tuple[NamedPrior, Mask | None]:
        prior, reused = reuse_or_fit_prior(self.observations, self.genes, self.options, self.given)
        return replace(prior, batches=self.batches), reused

    @property
    def prior(self) -> NamedPrior:
        return self._fitted[0]

    @property
    def is_fitted_to_its_cells(self) -> bool:
        """Whether `prior` is what the default fit of these cells gives."""
        plain = self.options.method == "marginal" and not (self.options.covariates or self.batches)
        return plain and (self.given is None or self.given_is_own)

    def sample(self, n_cells: int) -> tuple[Self, Ints]:
        """Keep a sample of the cells, in memory and under the prior of all; give its rows too."""
        n = self.checked.depth.size
        if n <= n_cells and self.checked.counts.in_memory:
            return self, np.arange(n)
        rows = np.sort(np.random.default_rng(0).permutation(n)[:n_cells])
        return replace(self, given=self.prior).take(rows), rows

    def take(self, rows: Ints, *columns: str) -> Self:
        """Keep the cells at these ascending rows, as one CSR matrix in memory.

        Of obs, `columns` stay beside those that the model uses.
        """
        checked, adata = self.checked, self.adata
        counts = open_matrix(checked.counts.gather(rows), "", n_jobs=checked.counts.n_jobs)
        checked = replace(checked, counts=counts, depth=checked.depth[rows], totals=None)
        if adata is not None:
            names = {*columns, *(each.name for each in self.options.covariates)}
            names = names.union([self.batches.key] if self.batches else []) & {*adata.obs.columns}
            obs = {name: column(adata.obs, name).array[rows] for name in names}
            adata = AnnData(obs=pd.DataFrame(obs, rows.astype(str)))
        return replace(self, checked=checked, adata=adata, given_is_own=False)

    def showing(self, shown: ValueOptions) -> Self:
        """Give the same fit in another form, at the same `target_sum`."""
        return replace(self, options=replace(self.options, value_options=shown), given=self.prior)

    def select(self, genes: Ints) -> Self:
        """Keep some genes. If no prior is at hand yet, only theirs will be fitted."""
        if np.array_equal(genes, np.arange(self.checked.counts.shape[1])):
            return self
        known = self.given is not None or "_fitted" in vars(self)
        names = None if self.genes is None else self.genes[genes]
        given = self.prior.select(genes) if known else None
        return replace(
            self,
            checked=self.checked.select(genes),
            genes=names,
            given=given,
            batches=self.batches and self.batches.select(genes),
            given_is_own=self.given is None or self.given_is_own,
        )

    def values(self, dtype: type[np.floating] = np.float32, *, lazy: bool = False) -> Matrix:
        data = self.observations
        logs = self.options.value_options.latent_logs(self.prior.parameters, data, dtype)
        return dense_values(self.checked.counts, self.checked.totals, logs, data.cells, lazy=lazy)

    def gathered_values(self, shown: ValueOptions) -> Floats:
        """Compute the values of a few genes now, wherever the counts are."""
        data = self.observations
        logs = shown.latent_logs(self.prior.parameters, data)
        return np.vstack(list(data.counts.map(logs, data.cells, label="Computing values")))

    def error_bars(self, dtype: type[np.floating], *, lazy: bool) -> Matrix:
        data, shown = self.observations, self.options.value_options
        modes = ValueOptions(shown.target_sum).latent_logs(self.prior.parameters, data, dtype)
        bars = ErrorBars(modes, shown.scale)
        return dense_values(self.checked.counts, self.checked.totals, bars, data.cells, lazy=lazy)

    def fields(
        self,
        key: str,
        *,
        values: Matrix = None,
        sd: Matrix = None,
        kept_in: str | None = None,
        factors: tuple[FactorPrior, Floats] | None = None,
    ) -> Changes:
        """List what to store. `kept_in` is a layer to which the counts are being copied."""
        checked, (prior, reused) = self.checked, self._fitted
        scaling = checked.counts.scaling
        factor, log_base = (None, None) if kept_in else (scaling.factor, scaling.log_base)
        record = FitRecord(
            replace(self.options, method=prior.method),
            kept_in or checked.layer,
            checked.whole,
            factor is not None,
            log_base,
            checked.depth.size,
            checked.n_genes,
            reads=scaling.amplification is not None,
            made_by_latent_log=values is not None,
            depth_given=checked.depth_given,
        )
        cells = CellFields(checked.depth, factor, checked.fingerprint, scaling.amplification)
        prior = replace(prior, read_profile=checked.profile, factors=factors and factors[0])
        return fit_changes(
            self.adata,
            key,
            record,
            prior,
            cells,
            values=values,
            sd=sd,
            reused=reused,
            factors=factors and factors[1],
        )
