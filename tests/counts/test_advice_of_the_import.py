"""As in test_advice.py, for the import's warnings on our dense values."""

import numpy as np
import pandas as pd
import pytest
import scanpy

import scanpy_lag as sl
import scanpy_lag.scanpy as sc
from tests import data
from tests.counts.advice import Advice, advice, each_of, fold_changes, scores

GENES = [f"gene{j}" for j in range(20)]


@pytest.fixture(scope="module")
def dense():
    """The latent logs are in X, and the counts in a layer."""
    adata = data.simulate_types(150, 200)
    del adata.layers["truth"]
    adata.layers["counts"] = adata.X.copy()
    sl.pp.latent_log(adata)
    adata.X = adata.layers["lag"].copy()
    return adata


def counts(adata):
    return scanpy.AnnData(adata.layers["counts"].copy(), adata.obs[["label"]], adata.var[[]])


def logged(adata):
    """Put the counts back into X, and log-normalise them with the import."""
    adata.X = adata.layers["counts"].copy()
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    return adata


def n_detected(adata, **options):
    table = sc.pp.calculate_qc_metrics(adata, percent_top=None, **options)[0]
    return table["n_genes_by_counts"]


def selected(adata, module=sc, **options):
    module.pp.highly_variable_genes(adata, n_top_genes=30, **options)
    return adata.var["highly_variable"].astype(int)


def components(adata, n_comps=3, **options):
    sc.pp.pca(adata, n_comps, **options)
    return adata.obsm["X_pca"]


def score(adata, module=sc):
    module.tl.score_genes(adata, GENES)
    return adata.obs["score"]


def phases(adata, module=sc):
    module.tl.score_genes_cell_cycle(adata, s_genes=GENES[:10], g2m_genes=GENES[10:])
    return adata.obs[["S_score", "G2M_score"]]


def kept_markers(adata, **options):
    """Mark the markers of one type that are detected in half of its cells."""
    sc.tl.rank_genes_groups(adata, "label", **options)
    limits = {"min_fold_change": -np.inf, "max_out_group_fraction": 1.1}
    sc.tl.filter_rank_genes_groups(adata, min_in_group_fraction=0.501, **limits)
    names = pd.Series(adata.uns["rank_genes_groups_filtered"]["names"]["type0"])
    return adata.var_names.isin(names.dropna()).astype(int)


def detected_in_half(adata):
    of_type = data.dense(adata.layers["counts"])[adata.obs["label"] == "type0"]
    return ((of_type > 0).mean(axis=0) > 0.501).astype(int)


WARNINGS = {
    "quality metrics": Advice(
        n_detected,
        "Call it on the counts",
        lambda a: n_detected(a, layer="counts"),
        lambda a: a.layers["counts"].getnnz(axis=1),
    ),
    "variable genes": Advice(
        lambda a: selected(a, flavor="seurat"),
        "Give n_top_genes, and omit flavor",
        selected,
        lambda a: selected(counts(a), sl, rank_by="shared"),
    ),
    "PCA": Advice(
        lambda a: components(a, zero_center=False),
        "Omit zero_center",
        components,
        lambda a: scores(counts(a)),
    ),
    "a named test": Advice(
        lambda a: fold_changes(a, module=sc, method="t-test"),
        "Omit method",
        lambda a: fold_changes(a, module=sc),
        lambda a: fold_changes(counts(a)),
    ),
    "a named test of the layer": Advice(
        lambda a: fold_changes(a, module=sc, layer="lag", method="t-test"),
        "Omit method",
        lambda a: fold_changes(a, module=sc, layer="lag"),
        lambda a: fold_changes(counts(a)),
    ),
    "filtered markers": Advice(
        kept_markers, "with pts=True", lambda a: kept_markers(a, pts=True), detected_in_half
    ),
    "scores": Advice(
        score,
        "Score the log-normalised counts",
        lambda a: score(logged(a)),
        lambda a: score(data.log_normalised(counts(a)), scanpy),
    ),
    "phases": Advice(
        phases,
        "Score the log-normalised counts",
        lambda a: phases(logged(a)),
        lambda a: phases(data.log_normalised(counts(a)), scanpy),
    ),
}


@each_of(WARNINGS)
def test_following_the_advice(dense, case):
    case.check(dense)


def test_factors_lessen_the_dependence_of_scanpys_pca_on_depth():
    adata = data.simulate_types(200, 300, median_depth=150, depth_sd=0.8)
    sl.pp.latent_log(adata)

    def largest_correlation(embedding):
        return np.abs(np.corrcoef(embedding.T, np.log(adata.obs["depth"]))[-1, :-1]).max()

    options = {"layer": "lag", "zero_center": False}
    n_factors = advice(r"latent_log with n_factors=(\d+)", components, adata, **options)
    before = scanpy.pp.pca(adata.layers["lag"], 10, zero_center=False)
    sl.pp.latent_log(adata, n_factors=int(n_factors))
    after = components(adata, 10, **options)
    assert largest_correlation(after) < largest_correlation(before) / 2
