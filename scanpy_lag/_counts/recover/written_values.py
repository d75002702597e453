"""The values that `latent_log` or `sl.pp.log1p` wrote, as a function of counts and its inverse.

A stored fit holds all that defines this function. So the counts behind our own values are not
lost, even where the user has overwritten them.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._input.covariates import encode, read_batches
from ..._messages import RefusalError
from ..._model import paper
from ..._model.design import Design
from ..._model.types import Floats, Ints
from ..._model.values.formula import ValueFormula
from ..._model.values.posterior import mode
from ..._store.earlier_fits import FitPlace, places_of_earlier_fits
from ..._store.fit_fields import CellFields, read_cell_fields, read_prior
from ..._store.fit_record import FitRecord, fit_keys, read_record
from ..._store.log1p_record import read_divisor
from ..._store.migrations.log1p_forms import DenseForm, SparseForm
from ..._store.named_prior import NamedPrior
from ..._store.value_options import ValueOptions
from ..candidate import CountsCandidate
from ..summary import MatrixSummary

#: Dense values are 0 only by chance, so a matrix with fewer non-zeros than this share is not one.
_DENSE = 0.9
#: The log offset of a cell of depth 0. It is so low that the cell's modes are the prior means.
_EMPTY_LOG_OFFSET = -60.0


@dataclass(frozen=True, kw_only=True)
class WrittenValues(ABC):
    """Arrays of counts and values are dense. `rows` and `genes` are their places in the matrix."""

    #: The key of the fit that wrote the values.
    key: str
    #: Whether its counts were whole numbers.
    is_integer: bool
    #: What the values are normalised by: each cell's depth, up to a common factor.
    divisor: Floats
    #: How far a value may be from the exact one, beyond the rounding of float32.
    error: ClassVar[float]

    @property
    def is_dense(self) -> bool:
        """Whether a count of 0 has another value than 0."""
        return True

    @abstractmethod
    def from_counts(self, counts: Floats, rows: Ints, genes: Ints) -> Floats: ...

    @abstractmethod
    def to_counts(self, values: Floats, rows: Ints, genes: Ints) -> Floats: ...


class _Terms(NamedTuple):
    """What it takes to go between counts, modes and values. All broadcast to cells × genes."""

    #: These three give the mode. They include any batch effects and factors.
    log_offset: Floats
    prior_mean: Floats
    sigma2: Floats
    #: These three turn it into the value. Batch effects and factors have no part in that.
    formula: ValueFormula
    mean_of_covariates: Floats
    added_offset: Floats


@dataclass(frozen=True, kw_only=True)
class LatentLogsWritten(WrittenValues):
    """The layer of `latent_log`, with any covariates, batches, factors and form of output."""

    error: ClassVar[float] = 2e-4

    prior: NamedPrior
    options: ValueOptions
    #: The depths in the unit of the rates, and what the counts were divided by if they are reads.
    offset: Floats
    reads_per_molecule: Floats
    design: Design
    #: Each cell's row of the design, its column of the batch effects, and its factors.
    pattern: Ints
    batch: Ints | None
    cell_factors: Floats | None

    @classmethod
    def read(
        cls, adata: AnnData, key: str, record: FitRecord, prior: NamedPrior, cells: CellFields
    ) -> Self:
        design, pattern = encode(adata, prior.covariates)
        options, amplification = record.options.value_options, cells.reads_per_molecule
        return cls(
            key=key,
            is_integer=record.is_integer,
            divisor=cells.library_size,
            prior=prior,
            options=options,
            offset=cells.depth / options.target_sum,
            reads_per_molecule=np.ones(adata.n_obs) if amplification is None else amplification,
            design=design,
            pattern=np.zeros(adata.n_obs, np.int64) if pattern is None else pattern,
            batch=_batch_columns(adata, prior),
            cell_factors=_cell_factors(adata, key, prior),
        )

    def from_counts(self, counts: Floats, rows: Ints, genes: Ints) -> Floats:
        terms, molecules = self._terms(rows, genes), counts / self.reads_per_molecule[rows, None]
        modes = mode(molecules, terms.log_offset, terms.prior_mean, terms.sigma2)
        return terms.formula.to_values(modes, terms.mean_of_covariates, terms.added_offset)

    def to_counts(self, values: Floats, rows: Ints, genes: Ints) -> Floats:
        terms = self._terms(rows, genes)
        modes = terms.formula.to_modes(values, terms.mean_of_covariates, terms.added_offset)
        offset = np.exp(terms.log_offset)
        molecules = paper.count_of_mode(modes, offset, terms.prior_mean, terms.sigma2)
        return molecules * self.reads_per_molecule[rows, None]

    def _terms(self, rows: Ints, genes: Ints) -> _Terms:
        parameters, offset = self.prior.layer_parameters[genes], self.offset[rows, None]
        with np.errstate(divide="ignore"):
            log_offset = np.where(offset > 0, np.log(offset), _EMPTY_LOG_OFFSET)
        formula = self.options.formula(parameters.mu)
        added_offset = formula.added_offset(log_offset, is_empty=offset == 0)

        mean_of_covariates = parameters.mu
        if self.prior.covariates:
            coefficients = parameters.coefficients(self.design.centre)
            mean_of_covariates = self.design.matrix(self.pattern[rows]) @ coefficients.T
        prior_mean = mean_of_covariates
        if self.prior.factors is not None and self.cell_factors is not None:
            loadings = self.prior.factors.fitted.loadings[genes]
            prior_mean = prior_mean + self.cell_factors[rows] @ loadings.T
        if self.prior.batches is not None and self.batch is not None:
            log_offset = log_offset + self.prior.batches.effects[genes].T[self.batch[rows]]
        return _Terms(
            log_offset, prior_mean, parameters.sigma2, formula, mean_of_covariates, added_offset
        )


@dataclass(frozen=True, kw_only=True)
class Log1pWritten(WrittenValues):
    """The values of `sl.pp.log1p`, which are one function of count / divisor for each gene."""

    error: ClassVar[float] = 0.0

    transform: DenseForm | SparseForm

    @property
    def is_dense(self) -> bool:
        return isinstance(self.transform, DenseForm)

    def from_counts(self, counts: Floats, rows: Ints, genes: Ints) -> Floats:
        return self.transform.forward(counts / self.divisor[rows, None], genes)

    def to_counts(self, values: Floats, rows: Ints, genes: Ints) -> Floats:
        return self.transform.inverse(values, genes) * self.divisor[rows, None]


def _batch_columns(adata: AnnData, prior: NamedPrior) -> Ints | None:
    if prior.batches is None:
        return None
    names, batch = read_batches(adata, prior.batches.key, optional=True)
    return pd.Index(prior.batches.names).get_indexer(names)[batch]


def _cell_factors(adata: AnnData, key: str, prior: NamedPrior) -> Floats | None:
    stored = adata.obsm.get(f"{key}_factors")
    return None if prior.factors is None or stored is None else np.asarray(stored)


def written_by(written: WrittenValues, candidate: CountsCandidate) -> CountsCandidate:
    """Note that the step's matrix is these values of the candidate's counts."""
    return replace(
        candidate, divisor=written.divisor, logged=True, written_by=written.key, log=None
    )


def has_written_values(adata: AnnData) -> bool:
    """Tell whether any stored fit wrote values. One that a step made for its own use did not."""
    return any(wrote_values(adata, place.key) for place in _places_of_fits(adata))


def wrote_values(adata: AnnData, key: str) -> bool:
    record = read_record(adata, key)
    return record is not None and (record.made_by_latent_log or record.log1p is not None)


def possible_writers(
    summary: MatrixSummary, places: Iterable[FitPlace] | None = None
) -> Iterator[WrittenValues]:
    """Give the values of each stored fit that may have written this matrix, scaled since or not.

    The default is to try all fits, the earlier ones too.
    """
    adata, sample = summary.source.adata, summary.sample
    if adata is None or sample.summary.is_integer:
        return
    is_sparse = sample.summary.plausible and sample.block.nnz < _DENSE * np.prod(sample.block.shape)
    for place in _places_of_fits(adata) if places is None else places:
        try:
            written = _written_by_fit(adata, place, of_raw=summary.source.is_raw)
        except RefusalError:  # a field or a column that the fit needs is not there
            continue
        yield from (each for each in written if not (is_sparse and each.is_dense))


def _places_of_fits(adata: AnnData) -> list[FitPlace]:
    return [*(FitPlace(key, key) for key in fit_keys(adata)), *places_of_earlier_fits(adata)]


def _written_by_fit(adata: AnnData, place: FitPlace, *, of_raw: bool) -> list[WrittenValues]:
    """A fit has written both kinds of values if `sl.pp.log1p` followed `latent_log`."""
    key = place.key
    record, cells = read_record(adata, key), read_cell_fields(adata, key)
    if record is None or cells is None or not wrote_values(adata, key):
        return []
    prior = read_prior(adata, key, of_raw=of_raw, prior_key=place.prior_key)
    written: list[WrittenValues] = []
    if record.made_by_latent_log:
        written.append(LatentLogsWritten.read(adata, key, record, prior, cells))
    if record.log1p is not None and (divisor := read_divisor(adata, key)) is not None:
        transform = record.log1p.transform(prior.parameters)
        written.append(
            Log1pWritten(
                key=key, is_integer=record.is_integer, divisor=divisor, transform=transform
            )
        )
    return written
