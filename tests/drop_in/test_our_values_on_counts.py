"""Given latent logs, scanpy's functions get the counts, or are refused with a remedy that works."""

import numpy as np
import pandas as pd
import pytest
import scanpy

import scanpy_lag as sl
import scanpy_lag.scanpy as sc
from tests import data
from tests.checks import close, refused, untouched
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


def n_detected(adata, **options):
    table = sc.pp.calculate_qc_metrics(adata, percent_top=None, **options)[0]
    return table["n_genes_by_counts"]


def selected(adata, module=sc, **options):
    module.pp.highly_variable_genes(adata, n_top_genes=30, **options)
    return adata.var["highly_variable"].astype(int)


def components(adata, n_comps=3, **options):
    sc.pp.pca(adata, n_comps, **options)
    return adata.obsm["X_pca"]


def score(adata, module=sc, **options):
    module.tl.score_genes(adata, GENES, **options)
    return adata.obs["score"]


def phases(adata, module=sc, **options):
    module.tl.score_genes_cell_cycle(adata, s_genes=GENES[:10], g2m_genes=GENES[10:], **options)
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


REFUSALS = {
    "variable genes": Advice(
        lambda a: selected(a, flavor="seurat"),
        "Omit flavor",
        selected,
        lambda a: selected(counts(a), sl, rank_by="shared"),
    ),
    "PCA": Advice(
        lambda a: components(a, zero_center=False),
        "Omit zero_center",
        components,
        lambda a: scores(counts(a)),
    ),
}


@each_of(REFUSALS)
def test_following_the_advice(dense, case):
    case.check(dense)


def placed(dense, place):
    """Give an object with the latent logs in this place, and the arguments that name it."""
    adata = dense.copy()
    if place == "layer":
        adata.X = adata.layers["counts"].copy()
        return adata, {"layer": "lag"}
    if place == "raw":
        adata.raw = adata.copy()
        return adata[:, 50:].copy(), {"use_raw": True}
    return adata, {}


def wilcoxon(adata, module=sc, **options):
    return fold_changes(adata, module=module, method="wilcoxon", **options)


@pytest.mark.parametrize("place", ["layer", "X", "raw"])
@pytest.mark.parametrize("step", [wilcoxon, score, phases])
def test_tests_and_scores_read_the_log_normalised_counts(dense, step, place):
    adata, options = placed(dense, place)
    close(step(adata, **options), step(data.log_normalised(counts(dense)), scanpy))
    close(adata.layers["lag"], dense[:, adata.var_names].layers["lag"], 0)


@pytest.mark.parametrize("place", ["layer", "X"])
def test_quality_metrics_read_the_counts(dense, place):
    adata, options = placed(dense, place)
    sc.pp.calculate_qc_metrics(adata, percent_top=None, inplace=True, **options)
    close(adata.obs["n_genes_by_counts"], dense.layers["counts"].getnnz(axis=1), 0)
    close(adata.var["total_counts"], data.row_sums(dense.layers["counts"].T), 0)
    close(n_detected(dense, **options), dense.layers["counts"].getnnz(axis=1), 0)


def test_markers_are_filtered_by_their_counts(dense):
    close(kept_markers(dense.copy()), detected_in_half(dense), 0)


def test_a_copy_keeps_its_latent_logs(dense):
    with untouched(dense):
        scored = sc.tl.score_genes(dense, GENES, copy=True)
    close(scored.X, dense.X, 0)
    close(scored.obs["score"], score(dense.copy()), 0)


def test_scores_read_the_layer_with_factors_but_phases_do_not(adata):
    logged = data.log_normalised(adata)
    sl.pp.latent_log(adata, n_factors=3)
    close(score(adata, layer="lag"), score(adata.copy(), scanpy, layer="lag"), 0)
    close(phases(adata, layer="lag"), phases(logged, scanpy))


def test_scores_are_refused_if_the_counts_would_lack_a_correction(adata):
    sl.pp.latent_log(adata, covariates="label", remove_covariates=True)
    with refused(adata, "lack the correction"):
        score(adata, layer="lag")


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
