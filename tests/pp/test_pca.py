from pathlib import Path

import anndata
import numpy as np
import pytest
import scanpy as sc

import scanpy_lag as sl
from tests import data, metrics
from tests.checks import close, refused, round_trip


def up_to_sign(actual, desired, atol):
    close(actual * np.sign((actual * desired).sum(axis=0)), desired, atol)


@pytest.mark.parametrize(("n_cells", "n_genes"), [(300, 200), (300, 700), (30, 700)])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"output": "lag", "base": 2},
        {"covariates": "label"},
        {"covariates": ["label", "depth"], "remove_covariates": True},
    ],
)
def test_uncorrected_equals_scanpy(n_cells, n_genes, options):
    adata = data.simulate_types(n_cells, n_genes)
    adata = data.thin(adata, np.arange(n_cells) > 1, np.random.default_rng(0))  # two empty cells
    sl.pp.latent_log(adata, **options)
    adata.layers["lag"] = adata.layers["lag"].astype(float)
    theirs = sc.pp.pca(adata, 12, layer="lag", svd_solver="full", copy=True)
    sl.pp.pca(adata, 12, correct=False)
    up_to_sign(adata.obsm["X_pca"], theirs.obsm["X_pca"], 2e-3)
    up_to_sign(adata.varm["PCs"], theirs.varm["PCs"], 1e-3)
    for name in ("variance", "variance_ratio"):
        np.testing.assert_allclose(adata.uns["pca"][name], theirs.uns["pca"][name], rtol=1e-4)


def test_masks_and_keys(fitted):
    sl.pp.highly_variable_genes(fitted, 100)
    mask = fitted.var["highly_variable"].to_numpy()
    sl.pp.pca(fitted)
    sl.pp.pca(fitted, 7, mask_var=mask, key_added="masked", random_state=3)
    sl.pp.pca(fitted, 7, mask_var=None, key_added="all")
    assert fitted.obsm["X_pca"].shape == (300, 50)
    close(fitted.obsm["masked"], fitted.obsm["X_pca"][:, :7])
    close(sl.pp.pca(fitted[:, mask], 7, copy=True).obsm["X_pca"], fitted.obsm["masked"])
    assert not fitted.varm["PCs"][~mask].any()
    assert fitted.varm["all"][~mask].any()
    with refused(fitted, "at most 100"):
        sl.pp.pca(fitted, 101)


def test_seeded_and_independent_of_threads(monkeypatch):
    monkeypatch.setattr("scanpy_lag._matrix.local._BLOCK_NON_ZEROS", 3000)  # some 15 blocks
    adata = data.simulate_types(200, 700)
    sl.pp.latent_log(adata)
    first, second, third = (
        sl.pp.pca(adata, copy=True, **each).obsm["X_pca"]
        for each in ({"n_jobs": 1}, {"n_jobs": 3}, {"random_state": 1})
    )
    close(first, second, 0)
    close(first, third, 1e-3)


@pytest.mark.parametrize("shape", [(2, 600), (7, 600), (100, 1), (100, 3)])
def test_tiny_data(shape):
    adata = data.simulate(shape[0], np.full(shape[1], 5.0), 1.0)
    sl.pp.latent_log(adata, "depth")
    sl.pp.pca(adata)
    assert adata.obsm["X_pca"].shape == (shape[0], max(1, min(shape) - 1))
    assert (adata.obsm["X_pca"].std(axis=0) > 0).all()


def test_nearly_empty_cells_are_not_outliers(adata):
    adata = data.thin(adata, np.r_[0, 0.003, 0.01, 0.03, np.ones(296)], np.random.default_rng(0))
    sl.pp.latent_log(adata)
    sl.pp.pca(adata, 10)
    norms = np.linalg.norm(adata.obsm["X_pca"], axis=1)
    assert norms[:4].max() < 2 * norms[4:].max()


@pytest.mark.parametrize("source", ["simulated", pytest.param("kang_ifnb", marks=pytest.mark.slow)])
def test_beats_log1p_at_uneven_depth(request, source):
    if source == "simulated":
        adata = data.simulate_types(800, 1500, n_types=12, median_depth=150)
    else:
        adata = request.getfixturevalue("public")(source, 3)
    adata = data.split(adata, adata.n_obs // 2, 0.25, np.random.default_rng(0))
    sl.pp.latent_log(adata, lazy=True)
    ours = sl.pp.pca(adata, 30, copy=True).obsm["X_pca"]
    sc.pp.normalize_total(adata)
    theirs = sc.pp.pca(sc.pp.log1p(adata.X), 30)
    assert metrics.purity(ours, adata.obs["label"]) > metrics.purity(theirs, adata.obs["label"]) + 2
    assert metrics.mixing(ours, adata.obs["side"]) > metrics.mixing(theirs, adata.obs["side"])


@pytest.mark.parametrize("correct", [True, False])
@pytest.mark.parametrize("covariates", [None, "label"])
def test_projecting_the_reference_gives_its_scores(adata, tmp_path, correct, covariates):
    query = adata[[5, 250]].copy()[:, adata.var_names[::-1]].copy()
    sl.pp.latent_log(adata, covariates=covariates)
    sl.pp.highly_variable_genes(adata, 150)
    sl.pp.pca(adata, 8, correct=correct)
    reference = round_trip(adata, tmp_path, "h5ad")
    sl.pp.latent_log(query, prior=reference, target_sum=1e4)
    sl.pp.pca(query, reference=reference[:, :10])
    close(query.obsm["X_pca"], adata.obsm["X_pca"][[5, 250]], 1e-3)
    close(query.varm["PCs"][::-1], adata.varm["PCs"])


@pytest.mark.parametrize(("correct", "depth"), [(True, 0.1), (False, 1)])
def test_partial_queries_land_on_their_type(correct, depth):
    adata = data.simulate_types(900, 1000, median_depth=3000)
    reference = adata[:600].copy()
    query = data.thin(adata[600:], depth, np.random.default_rng(0))
    sl.pp.latent_log(reference)
    sl.pp.pca(reference, 3, correct=correct)
    sl.pp.latent_log(query, prior=reference)
    query = query[:, :700].copy()
    with pytest.warns(UserWarning, match="lacks 300"):
        sl.pp.pca(query, reference=reference)
    ours, theirs = (
        each.obsm.to_df().groupby(each.obs["label"], observed=True).mean()
        for each in (query, reference)
    )
    assert np.linalg.norm(ours - theirs) < (0.3 if correct else 0.15) * np.linalg.norm(theirs)


@pytest.mark.parametrize(
    "source", ["simulated", pytest.param("ctrl_rnamix_equal", marks=pytest.mark.slow)]
)
def test_a_small_sample_of_noise_has_no_depth_component(request, source):
    if source == "simulated":
        adata = data.simulate(80, np.geomspace(0.05, 50, 8000), 0.02)
    else:
        adata = request.getfixturevalue("public")(source, 3)
    sl.pp.pca(adata)
    assert metrics.depth_correlation(adata.obsm["X_pca"], adata.obs["lag_depth"]) < 0.5


@pytest.mark.parametrize("correct", [True, False])
def test_the_stated_tolerance(monkeypatch, correct):
    adata = data.simulate_types(1500, 1500, n_types=12)
    ours = sl.pp.pca(adata, correct=correct, copy=True)
    monkeypatch.setattr("scanpy_lag._model.pca.axes._FEW_GENES", 2000)  # LAPACK solves it
    exact = sl.pp.pca(adata, correct=correct, copy=True)
    variance, clear = exact.uns["pca"]["variance"], slice(15)
    np.testing.assert_allclose(
        ours.uns["pca"]["variance"], variance, rtol=0.03 if correct else 1e-5
    )
    np.testing.assert_allclose(ours.uns["pca"]["variance"][clear], variance[clear], rtol=1e-5)
    close(ours.varm["PCs"][:, clear], exact.varm["PCs"][:, clear], 1e-4)


def test_more_components_than_one_panel():
    adata = data.simulate_types(300, 700)
    sl.pp.latent_log(adata)
    theirs = sc.pp.pca(adata.layers["lag"].astype(float), 100, svd_solver="full", return_info=True)
    sl.pp.pca(adata, 100, correct=False)
    np.testing.assert_allclose(adata.uns["pca"]["variance"], theirs[3], rtol=1e-4)


def test_identical_cells_have_no_variance():
    adata = sc.AnnData(np.tile(np.arange(600.0) % 5, (70, 1)))
    close(sl.pp.pca(adata, 3, copy=True).obsm["X_pca"], 0, 1e-3)


def test_a_pca_that_release_0_4_regressed_on_squares_still_gives_its_scores():
    reference = anndata.read_h5ad(Path(__file__).parents[1] / "fixtures" / "regressed_pca_0.4.h5ad")
    assert "squares" in reference.uns["pca"]["lag"]
    query = anndata.AnnData(reference.X, reference.obs, reference.var)
    sl.pp.pca(query, reference=reference)
    close(query.obsm["X_pca"], reference.obsm["X_pca"], 1e-3)


def test_the_component_of_a_rare_type_is_scaled_up_and_that_of_a_gradient_is_not():
    rng, cell, gene = np.random.default_rng(0), np.arange(600), np.arange(400)
    effect = np.outer(cell % 2, rng.normal(0, 1.5, 400))
    effect += np.outer(rng.uniform(-1, 1, 600), rng.normal(0, 0.6, 400))
    effect += 3 * np.outer(cell < 8, gene < 30)
    adata = data.simulate(600, np.full(400, 3.0), 0.02, effect=effect)
    sl.pp.pca(adata)
    variance, weight = adata.uns["pca"]["variance"], adata.uns["pca"]["lag"]["weight"][:50]
    factor = weight[:20] / (1 - variance[-1] / variance[:20])
    of_the_type = np.abs(adata.obsm["X_pca"][:8, 2:].mean(axis=0)).argmax() + 2
    expected = [1, 1, (variance[0] / variance[of_the_type]) ** 0.2]
    np.testing.assert_allclose(factor[[0, 1, of_the_type]], expected, rtol=0.01)
    assert expected[2] > 1.5
