"""Each part of the rule: a step's counts and depths are those that reproduce its matrix."""

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scanpy
from scipy import sparse

import scanpy_lag as sl
import scanpy_lag.scanpy as sc
from tests import data, metrics
from tests.checks import close, refused
from tests.speed import slow_except

pytestmark = pytest.mark.filterwarnings("ignore:.*densif", "ignore::numba.core.errors.NumbaWarning")


def logged(adata, module=sc):
    module.pp.normalize_total(adata, target_sum=1e4)
    module.pp.log1p(adata)
    return adata


def scores(adata, module=sc, **options):
    adata = module.pp.pca(adata, 4, copy=True, **options)
    assert adata.uns["pca"]["params"].get("backend", "scanpy_lag") == "scanpy_lag"
    return adata.obsm["X_pca"]


def test_a_given_depth_is_kept_while_the_counts_are_the_same(adata):
    sl.pp.latent_log(adata, 1000 + np.arange(300.0))
    expected = scores(adata, sl)
    close(scores(logged(adata)), expected)
    thinned = data.thin(anndata.AnnData(adata.layers["counts"]), 0.7, np.random.default_rng(0))
    adata.X = thinned.X.copy()
    del adata.uns["log1p"]
    close(scores(logged(adata)), scores(thinned, sl))


def test_normalising_fewer_genes_overrules_a_given_depth(adata):
    part = sl.pp.latent_log(adata, "depth", copy=True)[:, :200].copy()
    close(scores(logged(part)), scores(adata[:, :200], sl))


@pytest.mark.slow
def test_what_was_asked_of_latent_log_carries_over(adata):
    adata.obs["half"] = np.resize(["a", "b"], 300)
    options = {"covariates": "half", "remove_covariates": True}
    reference = sl.pp.latent_log(data.thin(adata, 0.5, np.random.default_rng(0)), copy=True)
    for asked in (options, {"prior": reference}):
        part = logged(sl.pp.latent_log(adata, copy=True, **asked))[:200]
        close(scores(part), scores(sl.pp.latent_log(adata[:200], copy=True, **asked), sl))
        assert np.abs(scores(part) - scores(adata[:200], sl)).max() > 0.01


def test_a_cached_prior_is_not_taken_for_as_many_other_cells(adata):
    first, second = logged(adata[:150].copy()), logged(adata[150:].copy())
    mixed = anndata.concat([first[:75], second[:75]], merge="first", uns_merge="first")
    close(scores(mixed), scores(adata[mixed.obs_names], sl))


def test_a_panel_that_was_logged_without_normalising():
    rng = np.random.default_rng(0)
    rate = 20 * rng.lognormal(0, 0.3, (400, 12))
    rate[:200, 0] *= 40
    adata = anndata.AnnData(rng.poisson(rate).astype("float32"))
    adata.obs["side"] = pd.Categorical(np.repeat(["a", "b"], 200))
    with pytest.warns(UserWarning, match='counts in adata.X are of "0".*depth_key'):
        sl.pp.latent_log(adata)
    sc.pp.log1p(adata)
    for method in (None, "lag"):
        assert metrics.discoveries(adata, test=sc.tl.rank_genes_groups, method=method) == 1


def test_new_counts_in_x_outrank_a_layer(adata):
    corrected = data.ambient_corrected(adata)
    expected = scores(sl.pp.latent_log(corrected, values="counts", copy=True), sl)
    corrected.layers["counts"] = adata.X
    close(scores(corrected, sl), expected)


def test_a_fit_of_another_layer_is_named_and_spared(adata):
    expected = scores(adata, sl)
    adata.layers["spliced"] = data.thin(adata, 0.5, np.random.default_rng(0)).X
    sl.pp.latent_log(adata, layer="spliced")
    with pytest.warns(UserWarning, match='pass layer="spliced"'):
        sl.pp.pca(adata, 4)
    close(adata.obsm["X_pca"], expected)
    assert ("lag" in adata.layers, adata.uns["lag"]["counts_layer"]) == (True, "spliced")


def test_rows_that_a_join_filled_are_not_counts(adata):
    parts = logged(adata[:150].copy()), logged(adata[150:].copy(), scanpy)
    joined = anndata.concat(parts, join="outer")
    close(scores(joined), scores(adata, sl))
    scanpy.pp.scale(joined)
    with refused(joined, "negative values"):
        sl.pp.pca(joined)


@pytest.mark.parametrize(
    "where", slow_except([slice(2500, 2600), slice(5990, 6000)], slice(5990, 6000))
)
@pytest.mark.parametrize("scaled", slow_except([False, True], False))
def test_a_change_anywhere_in_a_dask_x_shows(where, scaled):
    adata = logged(data.simulate_types(6000, 60))
    if scaled:
        sc.pp.scale(adata)
    x = data.dense(adata.X)
    x[where] = np.roll(x[where], 1, axis=1) + 0.1
    adata.X = da.from_array(x, (200, -1))
    sc.pp.pca(adata, 3, svd_solver="covariance_eigh")
    assert adata.uns["pca"]["params"]["backend"] == "scanpy"


def small_panel():
    return np.random.default_rng(0).poisson(0.7, (400, 8)).astype("float32") + np.eye(400, 8)[:, :1]


@pytest.mark.filterwarnings("ignore:Some cells have zero counts")
@pytest.mark.parametrize("normalised_by", [sc, scanpy])
def test_a_guess_is_never_called_counts(normalised_by):
    adata = anndata.AnnData(small_panel())
    normalised_by.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    if normalised_by is sc:
        close(adata.layers["counts"], small_panel(), 0)
    else:
        assert ("counts" in adata.layers, "lag_counts" in adata.layers) == (False, True)


@pytest.mark.parametrize("step", [sc.pp.normalize_total, sc.pp.log1p])
@pytest.mark.parametrize("kind", ["sparse", "dense", "dask"])
def test_kept_counts_share_nothing_with_x(adata, kind, step):
    counts = data.dense(adata.X)
    if kind == "dask":
        adata.X = da.from_array(counts.copy(), (100, -1))
    else:
        adata.X = adata.layers["counts"] = adata.X if kind == "sparse" else counts.copy()
    step(adata)
    close(data.dense(adata.X), data.dense(adata.X), 0)
    close(adata.layers["counts"], counts, 0)


@pytest.mark.parametrize("step", [sc.pp.scale, lambda a: sc.pp.regress_out(a, "depth")])
def test_a_download_keeps_its_counts_before_they_are_destroyed(adata, step):
    download = logged(adata.copy(), scanpy)[:, :200].copy()
    step(download)
    close(download.layers["counts"], adata.X[:, :200], 0)
    assert scores(download).shape == (300, 4)


def test_pca_of_a_regressed_and_scaled_layer(adata):
    logged(adata).layers["scaled"] = data.dense(adata.X)
    plain, on_x = scores(adata), adata.copy()
    for each, where in ((adata, {"layer": "scaled"}), (on_x, {})):
        sc.pp.regress_out(each, "depth", **where)
        sc.pp.scale(each, max_value=10, **where)
    close(scores(adata, layer="scaled"), scores(on_x))
    close(scores(adata), plain)


@pytest.mark.slow
def test_the_latent_layer_is_verified_too(fitted):
    close(scores(fitted, layer="lag"), scores(fitted, sl))
    regressed = sc.pp.regress_out(fitted, "depth", layer="lag", copy=True)
    sc.pp.pca(regressed, 4, layer="lag")
    assert regressed.uns["pca"]["params"]["removed"] == ["depth"]
    fitted.layers["lag"] = fitted.layers["lag"] ** 2 / 10
    with pytest.raises(ValueError, match="separates cells by depth"):
        sc.pp.pca(fitted, 4, layer="lag")
    with pytest.raises(ValueError, match=r"corrected, imputed or replaced.*omit layer"):
        sl.pp.pca(fitted, 4, layer="lag")
    with pytest.raises(ValueError, match="lack the correction"):
        sc.tl.score_genes(fitted, ["gene1", "gene2"], layer="lag")


@pytest.mark.filterwarnings("ignore:Did not read zarr as consolidated")
@pytest.mark.slow
def test_after_read_lazy(adata, tmp_path):
    adata.write_zarr(tmp_path / "cells.zarr")
    lazy = logged(anndata.experimental.read_lazy(tmp_path / "cells.zarr"))
    sc.pp.highly_variable_genes(lazy, n_top_genes=400)
    sc.pp.pca(lazy, 4)
    close(lazy.obsm["X_pca"], scores(adata, sl), 1e-3)
    sc.tl.rank_genes_groups(lazy, "label")
    assert lazy.uns["rank_genes_groups"]["params"]["backend"] == "scanpy_lag"


@pytest.mark.parametrize("copy", slow_except([False, True], False))
def test_the_pca_that_neighbors_computes(adata, copy):
    result = sc.pp.neighbors(logged(adata), n_pcs=4, copy=copy)
    assert ("X_pca" in adata.obsm, "distances" in adata.obsp) == (not copy, not copy)
    close((result if copy else adata).obsm["X_pca"], scores(adata))


def test_a_fault_of_ours_is_raised_and_not_hidden_by_scanpys_result(adata, monkeypatch):
    def fault(*_, **__):
        raise ValueError("shapes differ")

    monkeypatch.setattr("scanpy_lag._steps.pca.fit_pca", fault)
    with pytest.raises(ValueError, match="shapes differ"):
        sc.pp.pca(logged(adata), 4)
    assert "X_pca" not in adata.obsm


def test_counts_of_few_distinct_depths_ignore_a_late_total():
    counts = np.random.default_rng(0).poisson(1.0, (3000, 60)).astype("float32")
    adata = logged(anndata.AnnData(sparse.csr_matrix(counts)), scanpy)[:, :50].copy()
    adata.obs["total_counts"] = 1e4
    close(sl.pp.latent_log(adata, copy=True).obs["lag_depth"], counts.sum(axis=1), 0)
