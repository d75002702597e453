"""The latent logs that a stored fit wrote, as a function of the counts and its inverse.

A stored fit holds all that defines this function. So the counts behind the latent logs are not
lost, even where the user has overwritten them.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd

from .._input.covariates import encode, read_batches
from .._input.source import Source
from .._messages import RefusalError
from .._model import paper
from .._model.design import Design
from .._model.types import Floats, Ints
from .._model.values.posterior import ValueFormula, mode
from .earlier_fits import FitPlace, places_of
from .fit_fields import CellFields, read_prior
from .fit_record import FitRecord
from .migrations.log1p_forms import Log1pWritten, read_other_values, wrote_other_values
from .named_prior import NamedPrior
from .stored import Stored
from .value_options import ValueOptions

#: The log offset of a cell of depth 0. It is so low that the cell's modes are the prior means.
_EMPTY_LOG_OFFSET = -60.0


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
class LatentLogsWritten:
    """The layer of `latent_log`, with any covariates, batches, factors and form of output.

    Arrays of counts and values are dense. `rows` and `genes` are their places in the matrix.
    """

    #: How far a value may be from the exact one, beyond the rounding of float32.
    error: ClassVar[float] = 2e-4
    #: Whether a count of 0 has another value than 0.
    is_dense: ClassVar[bool] = True

    #: The key of the fit that wrote the values.
    key: str
    #: Whether its counts were whole numbers.
    is_integer: bool
    #: What the values are normalised by: each cell's depth.
    divisor: Floats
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
        cls, obs: pd.DataFrame, key: str, record: FitRecord, prior: NamedPrior, cells: CellFields
    ) -> Self:
        design, pattern = encode(obs, prior.covariates)
        options, amplification = record.options.value_options, cells.reads_per_molecule
        return cls(
            key=key,
            is_integer=record.is_integer,
            divisor=cells.library_size,
            prior=prior,
            options=options,
            offset=cells.depth / options.target_sum,
            reads_per_molecule=np.ones(cells.depth.size)
            if amplification is None
            else amplification,
            design=design,
            pattern=np.zeros(cells.depth.size, np.int64) if pattern is None else pattern,
            batch=_batch_columns(obs, prior),
            cell_factors=None if cells.factors is None else np.asarray(cells.factors),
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


def _batch_columns(obs: pd.DataFrame, prior: NamedPrior) -> Ints | None:
    if prior.batches is None:
        return None
    names, batch = read_batches(obs, prior.batches.key, optional=True)
    return pd.Index(prior.batches.names).get_indexer(names)[batch]


WrittenValues: TypeAlias = LatentLogsWritten | Log1pWritten


def wrote_values(record: FitRecord) -> bool:
    """Tell whether a fit wrote values. One that a step made for its own use did not."""
    return record.made_by_latent_log or wrote_other_values(record.entry)


def written_values(
    stored: Stored, source: Source, places: Iterable[FitPlace] | None = None
) -> Iterator[WrittenValues]:
    """Give the values that each of these fits wrote for the genes of `source`. By default, all."""
    for key, prior_key in places_of(stored.records) if places is None else places:
        record, cells = stored.records[key], stored.cell_fields[key]
        if cells is None or not wrote_values(record):
            continue
        try:
            prior = read_prior(source, record, prior_key)
            if record.made_by_latent_log:
                yield LatentLogsWritten.read(stored.obs, key, record, prior, cells)
        except RefusalError:  # a field or a column that the fit needs is not there
            continue
        yield from read_other_values(record.entry, key, stored.obs, prior.parameters)
