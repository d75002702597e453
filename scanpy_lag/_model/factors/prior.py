"""Fit the prior with factors, for given factors u.

It is the model of `_model/paper.py` with a prior mean for each cell:

    z ~ Normal(mu + W u, σ²),

where W is the gene's loadings. `loadings.py` fits W, and `residual.py` then fits mu and σ².
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..kernels.parallel import even_size, map_in_threads, one_blas_thread, spans
from ..observations import Observations
from ..parameters import Parameters
from ..types import Floats, Ints
from .cell_groups import group_cells
from .loadings import Loadings, fit_loadings
from .log_counts import ExpectedLogCounts
from .residual import fit_residual_prior

# Enough to keep the matrix products efficient in the last steps, when few genes are left.
_GENES_PER_TASK = 400


@dataclass(frozen=True)
class FactorParameters:
    """What is fitted for each gene, once the factors are known."""

    #: mu at factors of 0, and σ² around the whole prior mean.
    residual: Parameters
    #: Genes × factors, and their standard errors.
    loadings: Floats
    loading_se: Floats

    def __getitem__(self, genes: slice | Ints) -> Self:
        return replace(self, **{name: value[genes] for name, value in vars(self).items()})


def fit_factor_prior(
    data: Observations, plain: Parameters, factors: Floats, hyperprior: tuple[float, float]
) -> FactorParameters:
    """Fit all genes. `plain` is the prior without factors, whose effects of covariates are kept."""
    by_gene = data.counts.to_csr(np.float32).tocsc()
    if not data.offset.all():
        by_gene = by_gene[data.offset > 0]
    expected = ExpectedLogCounts.of(data, plain, factors)
    with one_blas_thread:
        groups = group_cells(np.ascontiguousarray(expected.regressors), expected.log_offset)

    def fit_some(genes: slice) -> tuple[Loadings, Parameters]:
        counts, own = by_gene[:, genes].tocsr(), expected.select(genes)
        regression = fit_loadings(counts, own, groups, plain.sigma2[genes])
        return regression, fit_residual_prior(counts, own, regression, hyperprior)

    n_genes = by_gene.shape[1]
    tasks = spans(n_genes, even_size(n_genes, _GENES_PER_TASK))
    results = map_in_threads(fit_some, tasks, n_jobs=data.counts.n_jobs, label="Fitting loadings")
    regressions, residuals = zip(*results, strict=True)
    return FactorParameters(
        residual=replace(Parameters.concatenate(residuals), beta=plain.beta),
        loadings=np.vstack([each.loadings for each in regressions]),
        loading_se=np.vstack([each.standard_error for each in regressions]),
    )
