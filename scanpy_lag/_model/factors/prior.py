"""Fit the prior whose mean is mu + W u, for given factors u."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..compress.bins import binned_points
from ..design import Design
from ..fit.prior import fit_marginal
from ..kernels.parallel import map_in_threads, spans
from ..observations import Observations
from ..parameters import Parameters
from ..types import Floats, Ints
from .loadings import Regressors, fit_loadings

_TILE_ENTRIES = 2**19  # genes × cells of one task
_MIN_TILE_GENES = 32  # fewer leave BLAS waiting for memory
# What the factors leave of a gene's variance is expected to be smaller than all of it, by this
# much in log σ².
_RESIDUAL_SHIFT = -1.0


@dataclass(frozen=True)
class FactorParameters:
    #: mu at factors of 0, and σ² around the whole mean.
    residual: Parameters
    #: Genes × factors, and their standard errors.
    loadings: Floats
    loading_se: Floats

    def __getitem__(self, genes: slice | Ints) -> Self:
        return replace(self, **{name: value[genes] for name, value in vars(self).items()})


def fit_factor_prior(
    data: Observations, plain: Parameters, factors: Floats, hyperprior: tuple[float, float]
) -> FactorParameters:
    """`plain` is the prior without factors. Its effects of covariates are kept as they are."""
    seen = np.flatnonzero(data.offset > 0)
    by_gene = data.counts.to_csr(np.float32)[seen].T.tocsr()
    cells, factors = data.cells[seen], factors[seen]
    regressors = Regressors.of(factors, cells.log_offset)
    design, coefficients = data.design.matrix(cells.pattern), plain.coefficients(data.design.centre)
    hyperprior = (hyperprior[0] + _RESIDUAL_SHIFT, hyperprior[1])

    def task(genes: slice) -> tuple[Parameters, Floats, Floats]:
        counts = by_gene[genes].toarray()
        offset = np.broadcast_to(cells.log_offset, counts.shape)
        if data.pattern is not None:
            offset = offset + (design @ coefficients[genes].T).T - plain.mu[genes, None]
        if data.effects is not None:
            offset = offset + data.effects[:, genes].T[:, cells.batch]
        loadings, se = fit_loadings(counts, offset, plain.sigma2[genes], regressors)
        points = binned_points(counts, offset + loadings @ factors.T)
        return fit_marginal(points, Design.intercept(), hyperprior), loadings, se

    tiles = spans(by_gene.shape[0], max(_MIN_TILE_GENES, _TILE_ENTRIES // seen.size))
    fitted, loadings, se = zip(
        *map_in_threads(task, tiles, n_jobs=data.counts.n_jobs, label="Fitting loadings"),
        strict=True,
    )
    residual = replace(Parameters.concatenate(fitted), beta=plain.beta)
    return FactorParameters(residual, np.vstack(loadings), np.vstack(se))
