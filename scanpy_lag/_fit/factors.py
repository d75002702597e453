"""Add factors to a fit, so that a cell's other genes say what to expect of each gene.

The prior mean becomes mu + W u. The factors u of a cell are its leading scores in our PCA, and the
loadings W of a gene come from a regression of its counts on them. docs/model.md has the method.
"""

from dataclasses import replace

import numpy as np

from .._input.arguments import positive_integer
from .._messages import RefusalError
from .._model.factors.prior import fit_factor_prior
from .._model.kernels.parallel import one_blas_thread
from .._model.pca.embedding import Embedding, embed
from .._model.types import Floats
from .._store.factor_prior import FactorPrior
from .._store.named_prior import NamedPrior
from .._store.value_options import ValueOptions
from .model import Model
from .pca_space import fit_pca

_SAMPLED_CELLS = 20_000  # that the axes, loadings and σ² are fitted on


def check_factors(
    n_factors: int | None, shape: tuple[int, int], method: str, prior: NamedPrior | None
) -> None:
    """Refuse, before any work, a number of factors that cannot be had."""
    if n_factors is None:
        return
    positive_integer(n_factors, "n_factors")
    if prior is not None:
        of_prior = 0 if prior.factors is None else prior.factors.n_factors
        if of_prior != n_factors:
            msg = (
                f"n_factors is {n_factors}, but the prior has {of_prior or 'no'} factors. Omit "
                "n_factors, or fit the prior with that many."
            )
            raise RefusalError(msg)
    elif method == "icm":
        msg = 'method="icm" is the paper\'s fit, which has no factors. Use method="marginal".'
        raise RefusalError(msg)
    else:
        _require_room_for(n_factors, *shape)


def _require_room_for(n_factors: int, n_cells: int, n_genes: int) -> None:
    most = max(0, min(n_cells - 1, n_genes) - 1)
    if n_factors > most:
        msg = (
            f"n_factors is {n_factors}, and {n_cells:,} cells with counts × {n_genes:,} genes "
            f"allow at most {most}. Ask for fewer, or omit n_factors."
        )
        raise RefusalError(msg)


def fit_factors(model: Model, n_factors: int | None) -> Model:
    """Use the factors of a reused prior, or else fit `n_factors`. None adds no factors."""
    genes, *other_kinds = model.counts.feature_kinds
    if model.prior.factors is not None:
        cell_factors = _cell_factors(
            model.select(genes), model.prior.factors.embedding.select(genes)
        )
        return model.with_prior(model.prior, model.from_prior, cell_factors)
    if n_factors is None:
        return model
    of_genes = _fit_anew(model.select(genes), n_factors)
    if not other_kinds:
        return of_genes
    # Antibodies and the like keep their plain fit.
    rows, others = model.counts.rows_among_genes, np.concatenate(other_kinds)
    prior = replace(model.prior, factors=of_genes.prior.select(rows).factors)
    prior.assign(others, prior.parameters[others])
    return model.with_prior(prior, None, of_genes.cell_factors)


def _fit_anew(model: Model, n_factors: int) -> Model:
    _require_room_for(
        n_factors, int(np.count_nonzero(model.counts.depth)), model.counts.matrix.shape[1]
    )
    sample, rows = model.sample(_SAMPLED_CELLS)
    embedding = _leading_axes(sample, n_factors)
    cell_factors = _cell_factors(model, embedding)
    fitted = fit_factor_prior(
        sample.observations,
        model.prior.parameters,
        cell_factors[rows],
        model.options.hyperprior,
    )
    factors = FactorPrior(fitted, embedding, cell_factors[rows].var(axis=0))
    return model.with_prior(replace(model.prior, factors=factors), None, cell_factors)


def _without_covariates(model: Model) -> ValueOptions:
    """Covariates have their own terms in the prior mean, so factors are of what those leave."""
    return ValueOptions(model.target_sum, remove_covariates=True)


def _leading_axes(model: Model, n_factors: int) -> Embedding:
    """Give the first components of our PCA, in units of the first one's standard deviation."""
    model = model.with_value_options(_without_covariates(model))
    pca = fit_pca(model, n_factors, np.random.default_rng(0), effort="moderate")
    found, leading = pca.space.embedding, slice(n_factors)
    weight = found.weight[leading] / max(float(pca.scores[:, 0].std()), 1e-12)
    return Embedding(found.loadings[:, leading], found.centre[leading], weight, found.depth)


def _cell_factors(model: Model, embedding: Embedding) -> Floats:
    """Give each cell's factors, from its own counts alone. An empty cell's are 0."""
    assert embedding.depth is not None  # factors always come from a PCA with corrections
    data = model.observations
    logs = _without_covariates(model).latent_logs(embedding.depth.prior, data)
    with one_blas_thread:
        factors = embed(data, logs, embedding)
    factors[data.offset == 0] = 0
    return factors.astype(float)
