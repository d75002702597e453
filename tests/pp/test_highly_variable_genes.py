import numpy as np
import pytest
import scanpy as sc

import scanpy_lag as sl
from tests import data
from tests.checks import close, untouched

MARKERS = """MS4A1 CD3E CD3D CD8A CD14 LYZ NKG7 GNLY PPBP
FCGR3A CD79A IL7R FCER1A CST3 S100A8 MS4A7 CCR7 GZMB"""


def test_ranks_by_the_variance_of_the_layer(fitted):
    with untouched(fitted):
        table = sl.pp.highly_variable_genes(fitted, 50, inplace=False)
    variance = fitted.layers["lag"].var(axis=0, ddof=1, dtype=float)
    close(table["dispersions_norm"], variance)
    close(table["highly_variable_rank"].iloc[np.argsort(-variance)[:50]], np.arange(50), 0)
    fitted.raw = fitted
    sl.pp.highly_variable_genes(fitted, 50, subset=True)
    assert list(fitted.var_names) == list(table.index[table["highly_variable"]])
    assert (fitted.layers["lag"].shape, fitted.raw.n_vars, fitted.is_view) == (
        (300, 50),
        400,
        False,
    )
    assert sc.pl.highly_variable_genes(fitted, show=False) is not None


@pytest.mark.parametrize("batch_key", [None, "batch"])
def test_noise_and_batch_effects_do_not_count(batch_key):
    batch = np.arange(900) % 3
    sigma2 = np.r_[np.ones(10), np.full(90, 1e-4)]
    effect = np.outer(batch, np.arange(100) >= 90) * 2.5
    adata = data.simulate(
        900, np.r_[np.ones(10), np.geomspace(0.01, 100, 80), np.ones(10)], sigma2, effect=effect
    )
    adata.obs["batch"] = batch
    sl.pp.latent_log(adata, "depth")
    sl.pp.highly_variable_genes(adata, 10, batch_key=batch_key)
    chosen = np.flatnonzero(adata.var["highly_variable"])
    close(chosen, np.arange(10) + (0 if batch_key else 90), 0)
    if batch_key:
        assert (adata.var["highly_variable_nbatches"].iloc[chosen] == 3).all()


def test_pbmc3k_markers(public):
    adata = public("pbmc3k")
    sl.pp.latent_log(adata, lazy=True)
    sl.pp.highly_variable_genes(adata)
    assert adata.var["highly_variable"].sum() == 2000
    assert adata.var.loc[MARKERS.split(), "highly_variable"].sum() >= 17


@pytest.mark.parametrize("batch_key", [None, "batch"])
def test_shared_variance_passes_over_genes_that_vary_alone(monkeypatch, batch_key):
    monkeypatch.setattr("scanpy_lag._model.genes.selection.SAMPLED_CELLS", 1500)
    gene, batch = np.arange(600), np.arange(2000) % 2
    effect = np.outer(np.random.default_rng(1).normal(0, 0.8, 2000), gene < 40)
    effect += np.outer(batch, gene >= 560) * 2.5 * (batch_key is not None)
    adata = data.simulate(
        2000, np.full(600, 3.0), np.where(gene // 200 == 1, 1.2, 0.02), effect=effect
    )
    adata.obs["batch"] = batch
    sl.pp.latent_log(adata, "depth")
    for rank_by, n_found in (("variance", 0), ("shared", 40)):
        sl.pp.highly_variable_genes(adata, 60, rank_by=rank_by, batch_key=batch_key)
        assert adata.var["highly_variable"].iloc[:40].sum() == n_found
        assert not adata.var["highly_variable"].iloc[560:].any()


def test_the_marker_of_a_few_cells_is_a_candidate_and_is_selected(monkeypatch):
    monkeypatch.setattr("scanpy_lag._model.genes.selection._FEWEST_CANDIDATES", 200)
    gene, cell = np.arange(600), np.arange(1000)
    effect = np.outer(np.random.default_rng(1).normal(0, 0.8, 1000), gene < 150)
    effect += 8 * np.outer(cell < 4, gene == 599)
    adata = data.simulate(1000, np.where(gene == 599, 0.01, 3.0), 0.02, effect=effect)
    found = sl.pp.highly_variable_genes(adata, 50, rank_by="shared", inplace=False)
    assert found["highly_variable"].iloc[599]
    assert found["highly_variable"].iloc[:150].sum() == 49
    assert found["lag_variance"].rank(ascending=False).iloc[599] > 50
    assert (found["lag_variance"] > 0).sum() == 200
    assert (found["dispersions"] > 0).all()
