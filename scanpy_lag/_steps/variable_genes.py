"""Rank a model's genes by how much they vary, and write scanpy's columns."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd
from anndata import AnnData

from .._counts.for_step import require_unchanged
from .._fit.genes import fit_genes
from .._fit.model import Model
from .._fit.pca_space import fit_pca
from .._fit.reuse import renew_stored_fit
from .._input.arguments import positive_integer
from .._input.covariates import Covariate, encode, learn_covariate
from .._input.scanpy_arguments import Rule, check_scanpy_arguments
from .._messages import require_choice
from .._model.genes import selection
from .._model.genes.variation import latent_variation
from .._model.types import Floats, Ints
from .._store.commit import Changes, commit, merged
from .._store.stored import Stored

Ranking = Literal["variance", "shared"]

N_TOP_GENES = 2000
_IGNORED = ("span", "n_bins", "check_values", "filter_unexpressed_genes")
_NO_CUT_OFFS = Rule((None,), "It ranks genes, and takes as many as n_top_genes.")
_RULES = {
    "flavor": Rule((None, "lag"), "It ranks genes by the variance of their latent logs."),
    **dict.fromkeys(("min_mean", "max_mean", "min_disp", "max_disp"), _NO_CUT_OFFS),
}


class Variation(NamedTuple):
    """How much each gene varies."""

    mean_count: Floats
    sigma2: Floats
    #: Batches × genes: the variance of the latent logs.
    variance: Floats
    #: Batches × genes: what genes are ranked by. It is 0 for a gene that does not vary.
    merit: Floats


def check_selection(
    n_top_genes: int | None, rank_by: str, scanpy_arguments: Mapping[str, Any]
) -> int:
    """Check the arguments, and give how many genes to select."""
    check_scanpy_arguments("pp.highly_variable_genes", scanpy_arguments, _IGNORED, _RULES)
    require_choice(rank_by, get_args(Ranking), "rank_by")
    return positive_integer(N_TOP_GENES if n_top_genes is None else n_top_genes, "n_top_genes")


def select_variable_genes(
    adata: AnnData,
    stored: Stored,
    model: Model,
    n_top_genes: int,
    *,
    batch_key: str | None = None,
    subset: bool = False,
    inplace: bool = True,
    rank_by: Ranking = "variance",
    scanpy_columns: Mapping[str, Floats] | None = None,
) -> pd.DataFrame | None:
    """Measure each gene's variation, rank the genes, and store or return the columns.

    The import passes `scanpy_columns`, which take the place of our means and dispersions.
    """
    require_unchanged(model.counts, stored, follows_corrections=False)
    batches = None
    if batch_key is not None:
        batches = learn_covariate(model.obs, batch_key, "batch_key", as_labels=True)
    model, fit_fields = renew_stored_fit(adata, stored, model) if inplace else (model, {})
    of_genes = model.select(model.counts.feature_kinds[0])
    if rank_by == "shared":
        variation = _shared_variation(of_genes, batches, n_top_genes)
        if scanpy_columns is None:  # so σ² is reported, also of the genes that were no candidates
            variation = variation._replace(sigma2=fit_genes(of_genes).prior.parameters.sigma2)
    else:
        variation = _total_variation(of_genes, batches)
    # Antibodies and the like get zeros, and so are never selected.
    rows = model.counts.rows_among_genes
    variation = Variation(*(np.where(rows >= 0, each[..., rows], 0) for each in variation))

    columns = _columns(variation, n_top_genes, with_batches=batch_key is not None)
    columns |= scanpy_columns or {}
    selected = columns["highly_variable"]
    if not inplace:
        table = pd.DataFrame(columns, index=adata.var_names)
        return table[selected] if subset else table
    changes: Changes = {"var": columns, "uns": {"hvg": {"flavor": "lag"}}}
    commit(adata, merged(fit_fields, changes), genes=selected if subset else None)
    return None


def _columns(variation: Variation, n_top_genes: int, *, with_batches: bool) -> dict[str, Any]:
    """Give the columns of var, under scanpy's names."""
    rank, n_batches = _rank(variation.merit, n_top_genes)
    selected = (rank < n_top_genes) & (variation.mean_count > 0)
    columns = {
        "highly_variable": selected,
        "highly_variable_rank": np.where(selected, rank, np.nan),
        "means": np.log1p(variation.mean_count),
        "dispersions": variation.sigma2,
        "dispersions_norm": variation.variance.mean(axis=0),
        "lag_variance": variation.variance.mean(axis=0),
    }
    if with_batches:
        columns["highly_variable_nbatches"] = n_batches
        columns["highly_variable_intersection"] = n_batches == len(variation.variance)
    return columns


def _total_variation(model: Model, batches: Covariate | None) -> Variation:
    """Measure the whole variance of the latent logs, under a prior fitted to these cells."""
    options = model.options
    covariates = options.covariates if options.value_options.remove_covariates else ()
    if batches is not None:
        covariates = (*(each for each in covariates if each.name != batches.name), batches)
    data = replace(model, options=replace(options, covariates=covariates)).observations
    # The batch is the design's last covariate, and each of its levels has a column of its own.
    column_of_batch = data.design.columns[:, -1 if batches else 0]
    _, batch = np.unique(column_of_batch, return_inverse=True)
    mean_count, sigma2, variance = latent_variation(data, batch, options.hyperprior)
    return Variation(mean_count, sigma2, variance, merit=variance)


def _shared_variation(model: Model, batches: Covariate | None, n_top_genes: int) -> Variation:
    """Measure the variance that leading components explain. It is 0 but for the candidates."""
    n_cells, n_genes = model.counts.matrix.shape
    if min(n_cells, n_genes) < 3:
        return _total_variation(model, batches)
    genes, mean_count = selection.find_candidates(model.observations, n_top_genes)
    rows = np.sort(np.random.default_rng(0).permutation(n_cells)[: selection.SAMPLED_CELLS])
    candidates = fit_genes(model.select(genes).take(rows))
    n_comps = min(selection.N_COMPONENTS, rows.size - 1, genes.size - 1)
    pca = fit_pca(candidates, n_comps, np.random.default_rng(0), effort="rough")

    loadings, sigma2 = np.zeros((n_genes, n_comps)), np.zeros(n_genes)
    loadings[genes], sigma2[genes] = (
        pca.axes.loadings[:, :n_comps],
        candidates.prior.parameters.sigma2,
    )
    loadings[mean_count == 0] = 0
    scores = pca.scores[:, :n_comps]
    _, batch = encode(model.obs, () if batches is None else (batches,))
    batch = np.zeros(n_cells, np.int64) if batch is None else batch
    of_batches = (scores[batch[rows] == level] for level in np.unique(batch))
    variance = np.array([selection.shared_variance(loadings, each) for each in of_batches])
    merit = selection.merit(variance, selection.shared_variance(loadings, scores), sigma2)
    return Variation(mean_count, sigma2, variance, merit)


def _rank(merit: Floats, n_top_genes: int) -> tuple[Floats, Ints]:
    """Combine the batches' rankings; also count the batches that select each gene."""
    within = selection.ranks(merit)
    n_batches = ((within < n_top_genes) & (merit > 0)).sum(axis=0)
    order = np.lexsort((-merit.mean(axis=0), np.median(within, axis=0), -n_batches))
    return np.argsort(order).astype(float), n_batches
