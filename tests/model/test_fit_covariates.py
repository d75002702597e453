"""Planted effects of covariates come back from the fit."""

import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse

import scanpy_lag as sl
from tests import data, metrics, reference
from tests.checks import close, round_trip

BETA = {"batch[b/2]": 0.8, "batch[c]": -0.5, "age": 0.02}


@pytest.fixture
def planted():
    rng = np.random.default_rng(0)
    obs = pd.DataFrame(
        {"batch": rng.choice(["a", "b/2", "c"], 2000), "age": rng.uniform(20, 80, 2000)}
    )
    design = np.c_[obs["batch"] == "b/2", obs["batch"] == "c", obs["age"] - 50]
    adata = data.simulate(
        2000, np.geomspace(2, 50, 20), 0.4, effect=(design @ list(BETA.values()))[:, None]
    )
    adata.obs[["batch", "age"]] = obs.set_axis(adata.obs_names)
    return adata, design


@pytest.mark.parametrize("names", [["batch"], ["batch", "age"]])
def test_beta_is_recovered_and_removed(planted, names, tmp_path):
    adata, design = planted
    sl.pp.latent_log(adata, "depth", covariates=names)
    prior = sl.Prior.from_anndata(round_trip(adata, tmp_path, "zarr"))
    close(prior.beta, adata.varm["lag_beta"], 1e-12)
    np.testing.assert_allclose(prior.beta.mean(), [BETA[term] for term in prior.beta], rtol=0.08)
    if "age" in names:
        np.testing.assert_allclose(prior.sigma2.mean(), 0.4, rtol=0.05)
    design = design[:, : prior.beta.shape[1]] - design[:, : prior.beta.shape[1]].mean(axis=0)
    effect, offset = design @ prior.beta.to_numpy().T, adata.obs[["depth"]].to_numpy() / 1e6
    close(
        adata.layers["lag"],
        reference.omega_modes(data.dense(adata.X), offset, prior.mu + effect, prior.sigma2),
    )
    removed = sl.pp.latent_log(
        adata, "depth", covariates=names, remove_covariates=True, copy=True
    ).layers["lag"]
    close(removed, adata.layers["lag"] - effect)
    close(np.linalg.lstsq(design, removed - prior.mu)[0], 0, 1e-3)


def test_compressed_and_direct_fits_agree(planted, monkeypatch):
    adata, _ = planted
    compressed = sl.pp.latent_log(adata, "depth", covariates="batch", copy=True)
    monkeypatch.setattr("scanpy_lag._model.compress.depth_basis._CELLS_PER_STRATUM", 10**6)
    monkeypatch.setattr("scanpy_lag._model.compress.cells._ENTRIES_PER_PASS", 10_000)
    sl.pp.latent_log(adata, "depth", covariates="batch")
    close(adata.layers["lag"], compressed.layers["lag"], 1e-3)


def test_binned_and_direct_fits_agree(planted, monkeypatch):
    adata = data.thin(planted[0], 0.05, np.random.default_rng(0))
    adata.obs.loc["cell0", "age"] = 400

    def run():
        fitted = sl.pp.latent_log(adata, "depth", covariates=["batch", "age"], copy=True)
        return (
            fitted.layers["lag"],
            fitted.var["lag_sigma2"],
            sl.pp.pca(fitted, 2, copy=True).obsm["X_pca"],
        )

    binned = run()
    monkeypatch.setattr("scanpy_lag._model.fit.objective._MIN_BINNED_CELLS", 10**6)
    for actual, desired in zip(binned, run(), strict=True):
        close(actual, desired, 1e-3)


def test_a_gene_absent_from_one_level(planted):
    adata, _ = planted
    adata.X = sparse.csr_matrix(adata.X.multiply((adata.obs[["batch"]] != "a").to_numpy()))
    sl.pp.latent_log(adata, "depth", covariates="batch")
    assert adata.var["lag_converged"].all()
    assert ((adata.varm["lag_beta"] > 4) & (adata.varm["lag_beta"] < 15)).all()
    adata.obs["batch"] = pd.Categorical(adata.obs["batch"], ["c", "b/2", "a"])
    close(
        sl.pp.latent_log(adata, "depth", covariates="batch", copy=True).layers["lag"],
        adata.layers["lag"],
        1e-3,
    )


@pytest.mark.filterwarnings("ignore::RuntimeWarning:scanpy")
def test_removing_the_stimulus_beats_combat(public):
    adata = public("kang_ifnb", 3)
    sl.pp.latent_log(adata, covariates="batch", remove_covariates=True, lazy=True)
    sl.pp.highly_variable_genes(adata)
    ours = sl.pp.pca(adata, 30, copy=True).obsm["X_pca"]
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    theirs = sc.pp.pca(
        sc.pp.combat(adata[:, adata.var["highly_variable"]].copy(), inplace=False), 30
    )
    assert metrics.mixing(ours, adata.obs["batch"]) >= metrics.mixing(theirs, adata.obs["batch"])
    assert metrics.purity(ours, adata.obs["label"]) >= metrics.purity(theirs, adata.obs["label"])
