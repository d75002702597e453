"""The remedies of docs/drop-in.md, on a simulated continuum whose order is known."""

import numpy as np
import pytest
from scipy.stats import spearmanr

import scanpy_lag as sl
import scanpy_lag.scanpy as sc
from tests import data


def continuum(position, effect=0.0):
    """Sample cells whose log rates change in proportion to their position, which ascends."""
    genes, rng = np.random.default_rng(0), np.random.default_rng(1)
    log_rate = genes.normal(7, 1, 1000) + np.outer(position - 0.5, genes.normal(0, 1, 1000))
    adata = data.from_log_rates(log_rate + effect, np.full(position.size, 1000.0), rng)
    adata.obs["position"], adata.uns["iroot"] = position, 0
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    return adata


def pseudotime(adata, **options):
    sc.pp.neighbors(adata, **options)
    sc.tl.diffmap(adata)
    sc.tl.dpt(adata)
    return adata.obs["dpt_pseudotime"].to_numpy()


def assert_in_order(adata, found):
    assert np.isfinite(found).all()
    assert spearmanr(found, adata.obs["position"]).statistic > 0.9


@pytest.fixture
def time_points():
    """Six time points of 40 cells each, with nothing sampled between them."""
    adata = continuum(np.repeat(np.linspace(0, 1, 6), 40))
    sc.pp.pca(adata)
    assert np.isinf(pseudotime(adata)).any()
    return adata


def test_more_neighbours_bridge_the_gaps_between_time_points(time_points):
    assert_in_order(time_points, pseudotime(time_points, n_neighbors=50))


def test_an_uncorrected_pca_bridges_them_too(time_points):
    sl.pp.pca(time_points, correct=False, key_added="X_plain")
    assert_in_order(time_points, pseudotime(time_points, use_rep="X_plain"))


def test_batch_key_joins_the_trajectories_of_two_batches():
    batch = np.arange(400) % 2
    effect = np.outer(batch, np.random.default_rng(2).normal(0, 0.5, 1000))
    adata = continuum(np.linspace(0, 1, 400), effect)
    adata.obs["batch"] = batch.astype(str)
    sc.pp.pca(adata)
    assert np.isinf(pseudotime(adata)[batch == 1]).all()
    sc.pp.pca(adata, batch_key="batch")
    assert_in_order(adata, pseudotime(adata))
