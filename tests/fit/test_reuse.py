"""Each case of `REUSE_CASES`, judged by the prior that a PCA without corrections records."""

import anndata
import numpy as np

import scanpy_lag as sl
import scanpy_lag.scanpy as sc
from tests import data
from tests.checks import close, last_case


def mu_of_pca(adata):
    return sl.pp.pca(adata, 3, correct=False, copy=True).uns["pca"]["lag"]["prior"]["mu"]


def fresh_mu(adata):
    return sl.fit_prior(adata.X, data.row_sums(adata.X) / 1e6).mu


def test_no_usable_prior(adata, log):
    close(mu_of_pca(adata), fresh_mu(adata))
    assert last_case(log, "prior") == "no_usable_prior, so refit"


def test_prior_was_passed_by_the_user(adata, log):
    sl.pp.latent_log(adata, prior=sl.Prior(5, 1))
    thinned = data.thin(adata, 0.5, np.random.default_rng(0))
    del thinned.layers["lag"]
    close(mu_of_pca(thinned), np.full(400, 5.0), 0)
    assert last_case(log, "prior") == "prior_was_passed_by_the_user, so reuse"


def test_counts_or_depths_changed(fitted, log):
    thinned = data.thin(fitted, 0.5, np.random.default_rng(0))
    del thinned.layers["lag"]
    close(mu_of_pca(thinned), fresh_mu(thinned))
    assert last_case(log, "prior") == "counts_or_depths_changed, so refit"


def test_same_cells_and_genes(adata, log):
    sl.pp.pca(adata, 3)
    close(mu_of_pca(adata[::-1].copy()), adata.var["lag_mu"], 0)
    assert last_case(log, "prior") == "same_cells_and_genes, so reuse"


def test_subset_after_latent_log(fitted, log):
    part = fitted[:100].copy()
    close(mu_of_pca(part), fitted.var["lag_mu"], 0)
    assert last_case(log, "prior") == "subset_after_latent_log, so reuse"
    assert np.abs(fitted.var["lag_mu"] - fresh_mu(part)).max() > 0.1


def test_the_import_refits_a_subset_after_latent_log(fitted, log):
    part = data.log_normalised(fitted[:100].copy())
    never_fitted = anndata.AnnData(part.X.copy())
    sc.pp.pca(never_fitted, 3)
    sc.pp.pca(part, 3)
    assert last_case(log, "prior") == "other_cells_or_genes, so refit"
    close(part.obsm["X_pca"], never_fitted.obsm["X_pca"], 1e-3)


def test_other_cells_after_a_step(adata, log):
    sl.pp.pca(adata, 3)
    part = adata[:100].copy()
    close(mu_of_pca(part), fresh_mu(part))
    assert last_case(log, "prior") == "other_cells_or_genes, so refit"


def test_other_cells_were_joined_after_latent_log(adata, log):
    first = sl.pp.latent_log(adata[:100].copy(), copy=True)
    second = sl.pp.latent_log(adata[100:].copy(), copy=True)
    both = anndata.concat([first, second], merge="first", uns_merge="first")
    del both.layers["lag"]
    close(mu_of_pca(both), fresh_mu(both))
    assert last_case(log, "prior") == "other_cells_or_genes, so refit"
