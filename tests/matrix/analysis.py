"""A whole analysis, whose results must not depend on how the counts are held."""

import scanpy as sc

import scanpy_lag as sl
from tests.checks import close


def analyse(adata, **options):
    sl.pp.latent_log(adata, uncertainty=True, **options)
    sl.pp.highly_variable_genes(adata, 150)
    sl.pp.pca(adata, 10)
    sl.tl.rank_genes_groups(adata, "label", pts=True)
    markers = sc.get.rank_genes_groups_df(adata, "type1").sort_values("names")
    return [
        adata.layers["lag"],
        adata.layers["lag_sd"],
        adata.obsm["X_pca"],
        markers["scores"],
        markers["pct_nz_group"],
    ]


def assert_same(ours, theirs):
    for actual, desired in zip(ours, theirs, strict=True):
        close(actual, desired, 1e-3)
