"""Rank a model's genes by how much they vary, and write scanpy's columns."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from anndata import AnnData

from .._fit.model import LatentModel
from .._fit.pca_space import fit_space
from .._fit.step_input import StepInput
from .._input.arguments import positive_integer
from .._input.covariates import Covariate, encode, learn_covariate
from .._input.scanpy_arguments import Rule, check_scanpy_arguments
from .._messages import require_choice
from .._model.genes.groups import group_totals
from .._model.genes.variation import latent_variation
from .._model.types import Floats, Ints
from .._store.commit import Changes, commit, merged

Ranking = Literal["variance", "shared"]

N_TOP_GENES = 2000
_SHARED_COMPONENTS = 30
_SAMPLED_CELLS = 10_000  # a cell type of 0.2% still has 20
_IGNORED = ("span", "n_bins", "check_values", "filter_unexpressed_genes")
_NO_CUT_OFFS = Rule((None,), "It ranks genes, and takes as many as n_top_genes.")
_RULES = {
    "flavor": Rule((None, "lag"), "It ranks genes by the variance of their latent logs."),
    **dict.fromkeys(("min_mean", "max_mean", "min_disp", "max_disp"), _NO_CUT_OFFS),
}


def check_selection(n_top_genes: int | None, rank_by: str, others: Mapping[str, Any]) -> int:
    """Check the arguments, scanpy's `others` among them; give how many genes to select."""
    check_scanpy_arguments("pp.highly_variable_genes", others, _IGNORED, _RULES)
    require_choice(rank_by, get_args(Ranking), "rank_by")
    return positive_integer(N_TOP_GENES if n_top_genes is None else n_top_genes, "n_top_genes")


def select_variable_genes(
    adata: AnnData,
    found: StepInput,
    n_top_genes: int,
    *,
    batch_key: str | None = None,
    subset: bool = False,
    inplace: bool = True,
    rank_by: Ranking = "variance",
    shown: Mapping[str, Floats] | None = None,
) -> pd.DataFrame | None:
    """`shown` replaces our values in the columns that scanpy's plot reads."""
    batches = None
    if batch_key is not None:
        batches = learn_covariate(adata, batch_key, "batch_key", as_labels=True)
    fields = found.new_fields() if inplace else {}
    measure = _shared_variation if rank_by == "shared" else _total_variation
    mean, sigma2, variance = measure(found.model, batches)

    rank, n_batches = _rank(variance, n_top_genes)
    selected = (rank < n_top_genes) & (mean > 0)
    columns = {
        "highly_variable": selected,
        "highly_variable_rank": np.where(selected, rank, np.nan),
        "means": np.log1p(mean),
        "dispersions": sigma2,
        "dispersions_norm": variance.mean(axis=0),
        "lag_variance": variance.mean(axis=0),
        **(shown or {}),
    }
    if batch_key is not None:
        columns["highly_variable_nbatches"] = n_batches
        columns["highly_variable_intersection"] = n_batches == len(variance)
    if not inplace:
        table = pd.DataFrame(columns, index=adata.var_names)
        return table[selected] if subset else table
    changes: Changes = {"var": columns, "uns": {"hvg": {"flavor": "lag"}}}
    commit(adata, merged(fields, changes), genes=selected if subset else None)
    return None


def _total_variation(
    model: LatentModel, batches: Covariate | None
) -> tuple[Floats, Floats, Floats]:
    """Give each gene's mean count, its σ², and the variance of its latent logs in each batch."""
    options = model.options
    covariates = options.covariates if options.value_options.remove_covariates else ()
    if batches is not None:
        covariates = (*(each for each in covariates if each.name != batches.name), batches)
    data = replace(model, options=replace(options, covariates=covariates)).observations
    # The batch is the design's last slot, where each level has a column of its own.
    batch = np.unique(data.design.columns[:, -1 if batches else 0], return_inverse=True)[1]
    return latent_variation(data, batch, options.hyperprior)


def _shared_variation(
    model: LatentModel, batches: Covariate | None
) -> tuple[Floats, Floats, Floats]:
    """Give the same, but only the variance that the leading components of all genes explain."""
    n_cells, n_genes = model.checked.counts.shape
    if min(n_cells, n_genes) < 3:
        return _total_variation(model, batches)
    mean = group_totals(model.checked.counts, np.zeros(n_cells, np.int64), 1)[0, 0] / n_cells
    sample, rows = model.sample(_SAMPLED_CELLS)
    n_comps = min(_SHARED_COMPONENTS, rows.size - 1, n_genes - 1)
    _, axes, scores = fit_space(sample, n_comps, np.random.default_rng(0), rough=True)
    loadings, scores = axes.loadings[:, :n_comps], scores[:, :n_comps]
    batch = np.zeros(n_cells) if batches is None else encode(model.adata, (batches,))[1]
    variance = []
    for level in np.unique(batch):  # type: ignore[arg-type]
        own = scores[batch[rows] == level]  # type: ignore[index]
        own = own - own.sum(axis=0) / max(len(own), 1)
        variance.append(((loadings @ (own.T @ own)) * loadings).sum(axis=1) / max(len(own) - 1, 1))
    return mean, model.prior.parameters.sigma2, np.where(mean > 0, variance, 0)


def _rank(variance: Floats, n_top_genes: int) -> tuple[Floats, Ints]:
    """Combine the batches' rankings; also count the batches that select each gene."""
    within = np.argsort(np.argsort(-variance, axis=1, kind="stable"), axis=1)
    n_batches = ((within < n_top_genes) & (variance > 0)).sum(axis=0)
    order = np.lexsort((-variance.mean(axis=0), np.median(within, axis=0), -n_batches))
    return np.argsort(order).astype(float), n_batches
