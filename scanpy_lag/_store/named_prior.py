"""A prior with what it takes to apply it elsewhere: gene names, unit, method and covariates."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from .._input.covariates import Covariates
from .._messages import RefusalError, listing
from .._model.fit.prior import Method
from .._model.parameters import Parameters
from .._model.types import Floats, Ints
from .batch_effects import BatchEffects
from .factor_prior import FactorPrior

_MIN_OVERLAP = 0.1  # of the shorter list of genes


@dataclass(frozen=True)
class NamedPrior:
    parameters: Parameters
    #: None if genes are matched by position.
    genes: pd.Index | None = None
    #: None if mu is in the unit of whatever offsets it meets.
    target_sum: float | None = None
    method: Method | None = None
    covariates: Covariates = ()
    #: If it was fitted to reads as molecules: each gene's mean share of the reads.
    read_profile: Floats | None = None
    #: If it has factors. `parameters` is still the prior without them.
    factors: FactorPrior | None = None
    batches: BatchEffects | None = None

    @property
    def layer_parameters(self) -> Parameters:
        """The mu and σ² that the layer is computed with."""
        return self.parameters if self.factors is None else self.factors.fitted.residual

    def in_unit(self, target_sum: float) -> Self:
        shift = 0.0 if self.target_sum is None else math.log(target_sum / self.target_sum)
        factors = self.factors and self.factors.shifted(shift)
        parameters = self.parameters.shifted(shift)
        return replace(
            self,
            parameters=parameters,
            target_sum=target_sum,
            factors=factors,
            batches=self.batches and self.batches.shifted(shift),
        )

    def select(self, rows: Ints) -> Self:
        return replace(
            self,
            parameters=self.parameters[rows],
            genes=None if self.genes is None else self.genes[rows],
            read_profile=None if self.read_profile is None else self.read_profile[rows],
            factors=self.factors and self.factors.select(rows),
            batches=self.batches and self.batches.select(rows),
        )

    def assign(self, genes: Ints, fitted: Parameters) -> None:
        """Overwrite some genes with a plain fit. They load on no factor, and tell of none."""
        self.parameters.assign(genes, fitted)
        if self.factors is not None:
            own = self.factors.fitted
            own.residual.assign(genes, fitted)
            own.loadings[genes] = own.loading_se[genes] = self.factors.embedding.loadings[genes] = 0

    def locate(self, genes: pd.Index | None, n_genes: int) -> Ints:
        """Give the prior's row for each gene of some data, or -1."""
        size = self.parameters.mu.size
        if self.genes is None or genes is None:
            if size == n_genes or (size == 1 and self.genes is None):
                return np.arange(n_genes) % size
            msg = (
                f"The prior has {size:,} genes and the data has {n_genes:,}. Without names on both "
                "sides they are matched by position: pass the same genes, or name them."
            )
            raise RefusalError(msg)
        if self.genes.equals(genes):
            return np.arange(size)
        require_unique(self.genes, "The prior")
        require_unique(genes, "The data")
        rows = self.genes.get_indexer(genes)
        if (shared := np.count_nonzero(rows >= 0)) < max(1, _MIN_OVERLAP * min(size, n_genes)):
            msg = (
                f"The data and the prior have almost no overlap: {shared:,} gene names match. The "
                f"data has {listing(genes)} and the prior {listing(self.genes)}. Use one kind of "
                "name on both sides (symbols or Ensembl ids), from one species."
            )
            raise RefusalError(msg)
        return rows


def require_unique(genes: pd.Index, owner: str) -> None:
    if not genes.is_unique:
        msg = (
            f"{owner} has duplicate gene names ({listing(genes[genes.duplicated()].unique())}), so "
            "genes cannot be matched. Call var_names_make_unique() on both data sets, or use ids."
        )
        raise RefusalError(msg)
