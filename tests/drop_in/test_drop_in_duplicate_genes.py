"""Each step gives the same numbers whether or not the gene names are unique."""

import numpy as np
import pandas as pd
import pytest
import scanpy

import scanpy_lag as sl
import scanpy_lag.scanpy as sc
from tests.checks import close, refused

pytestmark = pytest.mark.filterwarnings("ignore:.*names are not unique", "ignore:.*densifies")


@pytest.fixture
def unique(adata):
    adata.obs["batch"] = np.resize(["a", "b"], adata.n_obs)
    adata.var["highly_variable"] = np.arange(adata.n_vars) < 150
    adata.var["id"] = adata.var_names
    return adata


def renamed(adata, new_names):
    adata = adata.copy()
    adata.var_names = [new_names.get(k, name) for k, name in enumerate(adata.var_names)]
    return adata


def analysed(adata, **options):
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    sc.pp.pca(adata, 8, **options)
    return adata


def subset_and_scaled_by_scanpy(adata):
    """Only `.raw` is left to hold the counts."""
    scanpy.pp.normalize_total(adata, target_sum=1e4)
    scanpy.pp.log1p(adata)
    adata.raw = adata
    adata = adata[:, adata.var["highly_variable"].to_numpy()].copy()
    scanpy.pp.scale(adata)
    return adata


def harmony_on_reversed_genes(adata):
    pytest.importorskip("harmonypy")
    adata = analysed(adata)[:, ::-1].copy()
    sc.external.pp.harmony_integrate(adata, "batch", verbose=False, max_iter_harmony=1)
    return adata.obsm["X_pca_harmony"]


def projection(adata):
    query = adata[::2].copy()
    return sl.pp.pca(query, reference=analysed(adata), batch_key="batch", copy=True).obsm["X_pca"]


def reused_prior(adata):
    prior = sl.pp.latent_log(adata, batch_key="batch", n_factors=2, copy=True)
    return sl.pp.latent_log(adata, prior=prior, copy=True).layers["lag"]


def pca_from_raw(adata):
    adata = subset_and_scaled_by_scanpy(adata)
    adata.var["highly_variable"] = np.arange(adata.n_vars) < 100  # now unlike that of .raw
    return sc.pp.pca(adata, 8, copy=True).obsm["X_pca"]


def markers_from_raw(adata):
    adata = subset_and_scaled_by_scanpy(adata)
    sc.tl.rank_genes_groups(adata, "label", mask_var="highly_variable")
    return pd.DataFrame(adata.uns["rank_genes_groups"]["scores"]).to_numpy()


#: Two genes of the PCA share a name; so do one of it and one outside, and two outside.
DUPLICATES = {0: "A", 1: "A", 2: "B", 200: "B", 201: "C", 202: "C"}


@pytest.mark.parametrize(
    "step", [harmony_on_reversed_genes, projection, reused_prior, pca_from_raw, markers_from_raw]
)
def test_the_same_result(unique, step, log):
    close(step(renamed(unique, DUPLICATES)), step(unique))
    assert not [line for line in log["warning"] if "falls back" in line]


def test_ingest(ingest_runs, unique, log):
    reference = analysed(renamed(unique, DUPLICATES))
    sc.pp.neighbors(reference)
    query = reference[::3].copy()
    del query.obsm["X_pca"]
    sc.tl.ingest(query, reference, embedding_method="pca")
    close(query.obsm["X_pca"], reference.obsm["X_pca"][::3], 1e-3)
    assert not log["warning"]


def test_another_list_of_genes_is_refused_only_for_a_name_that_matters(unique):
    reference = analysed(unique.copy())
    query = renamed(unique, {201: "C", 202: "C"})
    close(
        sl.pp.pca(query, reference=reference, copy=True).obsm["X_pca"],
        reference.obsm["X_pca"],
        1e-3,
    )
    query = renamed(unique, {201: unique.var_names[0]})
    with refused(query, "duplicate gene names"):
        sl.pp.pca(query, reference=reference)
