"""The real umap and pynndescent, which the quick tests leave uncompiled or replace."""

import numpy as np
import pytest
from numba.extending import is_jitted

import scanpy_lag.scanpy as sc
from tests import metrics
from tests.uncompiled_umap import ExactIndex

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning:umap")]


def test_slow_tests_get_the_real_libraries():
    import pynndescent
    import umap.umap_

    assert pynndescent.NNDescent is not ExactIndex
    assert is_jitted(umap.umap_.compute_membership_strengths)


def test_umap_and_ingest_through_the_import(ingest_runs, adata):
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    reference, query = adata[:200].copy(), adata[200:].copy()
    truth = query.obs.pop("label")
    sc.pp.pca(reference, 10)
    sc.pp.neighbors(reference)
    sc.tl.umap(reference, maxiter=50)
    # scanpy's own ingest cannot map onto a UMAP with umap 0.6.1.
    sc.tl.ingest(query, reference, obs="label", embedding_method="pca")
    assert np.mean(query.obs["label"].to_numpy() == truth.to_numpy()) > 0.97
    assert metrics.purity(reference.obsm["X_umap"], reference.obs["label"]) > 95
