"""A prior with what it takes to apply it elsewhere: gene names, unit, method and covariates."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from .._input.covariates import Covariates
from .._messages import RefusalError, listing
from .._model.fit.prior import Method
from .._model.parameters import Parameters
from .._model.types import Floats, Ints
from .batch_effects import BatchEffects
from .factor_prior import FactorPrior

#: The data and the prior must have this share of the shorter list of genes in common.
_MIN_OVERLAP = 0.1


class GenePositions(NamedTuple):
    """Where a prior's genes stand in the object that it was read from."""

    #: All gene names of that object.
    var_names: pd.Index
    #: The position among them of each gene of the prior, or -1.
    positions: Ints

    def select(self, rows: Ints) -> Self:
        return self._replace(positions=self.positions[rows])


@dataclass(frozen=True)
class NamedPrior:
    """The genes' parameters, with all that is needed to apply them to other cells.

    The public `Prior` wraps one of these. Pickled Dask arrays hold this class, so its fields must
    keep their names.
    """

    parameters: Parameters
    #: None if genes are matched by position.
    genes: pd.Index | None = None
    #: mu is the log of counts per this many. If it is None, mu suits any unit and is never shifted.
    target_sum: float | None = None
    method: Method | None = None
    covariates: Covariates = ()
    #: If it was fitted to reads as molecules: each gene's mean share of the reads.
    read_profile: Floats | None = None
    #: With factors, `parameters` is still the prior without them, which PCA and the tests use.
    factors: FactorPrior | None = None
    batches: BatchEffects | None = None
    #: Numbers that a loaded table had and that nothing reads, by column. They are saved again.
    unread: Mapping[str, float] | None = None
    #: Tells genes of one name apart, in any object that has the same list of genes.
    in_source: GenePositions | None = None

    @property
    def layer_parameters(self) -> Parameters:
        """The mu and σ² that the layer is computed with."""
        return self.parameters if self.factors is None else self.factors.fitted.residual

    def in_unit(self, target_sum: float) -> Self:
        """Give the same prior for counts per `target_sum`."""
        shift = 0.0 if self.target_sum is None else math.log(target_sum / self.target_sum)
        return replace(
            self,
            parameters=self.parameters.shifted(shift),
            target_sum=target_sum,
            factors=None if self.factors is None else self.factors.shifted(shift),
            batches=None if self.batches is None else self.batches.shifted(shift),
        )

    def select(self, rows: Ints) -> Self:
        """Give the prior of the genes at these positions."""
        return replace(
            self,
            parameters=self.parameters[rows],
            genes=None if self.genes is None else self.genes[rows],
            read_profile=None if self.read_profile is None else self.read_profile[rows],
            factors=None if self.factors is None else self.factors.select(rows),
            batches=None if self.batches is None else self.batches.select(rows),
            in_source=None if self.in_source is None else self.in_source.select(rows),
        )

    def assign(self, genes: Ints, fitted: Parameters) -> None:
        """Overwrite the parameters of some genes in place, with a fit that has no factors.

        Those genes then neither depend on the factors nor count toward a cell's scores on them.
        """
        self.parameters.assign(genes, fitted)
        if self.factors is not None:
            self.factors.fitted.residual.assign(genes, fitted)
            self.factors.fitted.loadings[genes] = 0
            self.factors.fitted.loading_se[genes] = 0
            self.factors.embedding.loadings[genes] = 0

    def locate(self, genes: pd.Index | None, n_genes: int) -> Ints:
        """Give the position in the prior of each gene of some data, or -1 if the prior lacks it."""
        if self.genes is None or genes is None:
            return self._locate_by_position(n_genes)
        if self.genes.equals(genes):
            return np.arange(len(self.genes))
        if self.in_source is not None and self.in_source.var_names.equals(genes):
            return _inverse(self.in_source.positions, n_genes)
        rows = _locate_by_name(self.genes, genes)
        n_shared = np.count_nonzero(rows >= 0)
        if n_shared < max(1, _MIN_OVERLAP * min(len(self.genes), n_genes)):
            msg = (
                f"The data and the prior have almost no overlap: {n_shared:,} gene names match. "
                f"The data has {listing(genes)} and the prior {listing(self.genes)}. Use one kind "
                "of name on both sides (symbols or Ensembl ids), from one species."
            )
            raise RefusalError(msg)
        return rows

    def _locate_by_position(self, n_genes: int) -> Ints:
        size = self.parameters.mu.size
        if size == n_genes:
            return np.arange(n_genes)
        if size == 1 and self.genes is None:  # a single unnamed mu and σ² apply to every gene
            return np.zeros(n_genes, np.int64)
        msg = (
            f"The prior has {size:,} genes and the data has {n_genes:,}. Without names on both "
            "sides they are matched by position: pass the same genes, or name them."
        )
        raise RefusalError(msg)


def _locate_by_name(known: pd.Index, genes: pd.Index) -> Ints:
    """A duplicate name is only a problem if both sides have that name."""
    in_data = np.flatnonzero(known.isin(genes))
    _require_unique(known[in_data], "The prior")
    _require_unique(genes[genes.isin(known)], "The data")
    return np.append(in_data, -1)[known[in_data].get_indexer(genes)]


def _inverse(positions: Ints, n_genes: int) -> Ints:
    """Turn the position of each of the prior's rows into the row at each position, or -1."""
    rows = np.full(n_genes, -1)
    present = np.flatnonzero(positions >= 0)
    rows[positions[present]] = present
    return rows


def _require_unique(genes: pd.Index, owner: str) -> None:
    """Refuse duplicate gene names. The message says that `owner` has them."""
    if not genes.is_unique:
        msg = (
            f"{owner} has duplicate gene names ({listing(genes[genes.duplicated()].unique())}), so "
            "genes cannot be matched. Call var_names_make_unique() on both data sets, or use ids."
        )
        raise RefusalError(msg)
