"""The pipelines that are compared. Each takes counts, which it may change, and gives scores."""

import warnings
from functools import partial

import numpy as np
import scanpy as sc
from sklearn.decomposition import PCA

import scanpy_lag as sl
import scanpy_lag.scanpy as drop_in
from tests.data import dense, row_sums

N_COMPS = 30


def log1p(adata, target_sum, log=sc.pp.log1p):
    sc.pp.normalize_total(adata, target_sum=target_sum)
    log(adata)


def plain_pca(values):
    solver = PCA(N_COMPS, svd_solver="randomized", iterated_power=8, random_state=0)
    return solver.fit_transform(dense(values))


def on_all_genes(adata, target_sum, centre_cells=False):
    log1p(adata, target_sum)
    values = dense(adata.X)
    return plain_pca(values - values.mean(axis=1, keepdims=True) if centre_cells else values)


def tutorial(adata, module, legacy, log=None):
    """scanpy's clustering tutorial; the legacy one normalises to 10,000 and scales."""
    log1p(adata, 1e4 if legacy else None, log or module.pp.log1p)
    module.pp.highly_variable_genes(adata, n_top_genes=2000, subset=legacy)
    if legacy:
        module.pp.scale(adata, max_value=10)
    module.pp.pca(adata, N_COMPS)
    return adata.obsm["X_pca"]


def ours(adata, rank_by=None, correct=True):
    if rank_by:
        sl.pp.highly_variable_genes(adata, rank_by=rank_by)
    sl.pp.pca(adata, N_COMPS, correct=correct)
    return adata.obsm["X_pca"]


def pearson(adata):
    sc.experimental.pp.normalize_pearson_residuals(adata)
    return plain_pca(adata.X)


def sanity(adata):
    import bonsai_rs

    result = bonsai_rs.sanity(adata.X.astype(np.int32), cell_totals=row_sums(adata.X))
    return plain_pca(result.log_transcription_quotients)


def train_scvi(adata, epochs):
    """scVI's default is 400 epochs, hours on a CPU; the step size is tripled instead."""
    import scvi

    scvi.settings.seed = 0
    scvi.model.SCVI.setup_anndata(adata)
    model = scvi.model.SCVI(adata, n_latent=N_COMPS, gene_likelihood="nb")
    plan = {"n_epochs_kl_warmup": epochs, "lr": 3e-3}
    with warnings.catch_warnings(action="ignore"):
        model.train(epochs, plan_kwargs=plan, enable_progress_bar=False, logger=False)
    return model


def scvi_scores(adata):
    logged = adata.copy()
    log1p(logged, None)
    variable = sc.pp.highly_variable_genes(logged, n_top_genes=2000, inplace=False)
    adata = adata[:, variable["highly_variable"].to_numpy()].copy()
    counts = adata.X.tolil()
    counts[row_sums(adata.X) == 0, 0] = 1  # scVI cannot take an empty cell
    adata.X = counts.tocsr()
    return train_scvi(adata, 100).get_latent_representation()


PIPELINES = {
    "sl.pp.pca": ours,
    "… on 2,000 genes by variance": partial(ours, rank_by="variance"),
    "… without corrections": partial(ours, correct=False),
    "the import": partial(tutorial, module=drop_in, legacy=False),
    "the import, legacy tutorial": partial(tutorial, module=drop_in, legacy=True),
    "tutorial": partial(tutorial, module=sc, legacy=False),
    "legacy tutorial": partial(tutorial, module=sc, legacy=True),
    "log1p, median depth": partial(on_all_genes, target_sum=None),
    "log1p, per 10,000": partial(on_all_genes, target_sum=1e4),
    "shifted CLR": partial(on_all_genes, target_sum=None, centre_cells=True),
    "Pearson residuals": pearson,
}
#: These are slow, and need the benchmark extra.
SLOW = {"scVI": scvi_scores, "Sanity": sanity}
