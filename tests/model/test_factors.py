"""The multivariate prior."""

import numpy as np
import pytest
import scanpy as sc
from scipy import sparse

import scanpy_lag as sl
from scanpy_lag._model.factors.ridge import ridge_step
from tests import data, denoising, reference
from tests.checks import close, refused, round_trip


@pytest.fixture
def smoothed(adata):
    return sl.pp.latent_log(adata, n_factors=8, copy=True)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"output": "lag", "base": 2, "target_sum": 1e4},
        {"covariates": "label"},
        {"covariates": "depth", "remove_covariates": True},
    ],
)
def test_values_are_modes_around_mu_plus_w_u(adata, options):
    sl.pp.latent_log(adata, n_factors=8, **options)
    offset, effect = adata.obs[["lag_depth"]].to_numpy() / options.get("target_sum", 1e6), 0
    if name := options.get("covariates"):
        column = adata.obs[name]
        design = (
            np.eye(4)[column.cat.codes][:, 1:] if name == "label" else column.to_numpy()[:, None]
        )
        effect = (design - design.mean(axis=0)) @ adata.varm["lag_beta"].T
    mean = adata.var["lag_mu"].to_numpy() + adata.obsm["lag_factors"] @ adata.varm["lag_loadings"].T
    modes = reference.omega_modes(
        data.dense(adata.X), offset, mean + effect, adata.var["lag_sigma2"].to_numpy()
    )
    modes = modes - effect if "remove_covariates" in options else modes
    close(adata.layers["lag"], (modes + np.log(offset)) / np.log(2) if "base" in options else modes)


@pytest.mark.parametrize("batch_key", [None, "batch"])
def test_values_are_modes_to_the_rounding_of_float32(batch_key):
    """The counts are recovered from the values, which needs all of their digits."""
    adata = data.simulate_batches(450)
    deep = np.where(np.arange(450) % 3, 1, 300)[:, None]
    adata.X = sparse.csr_matrix(adata.X.multiply(deep), dtype=np.float32)
    sl.pp.latent_log(adata, n_factors=8, batch_key=batch_key, values="counts")
    offset = adata.obs[["lag_depth"]].to_numpy() / 1e6
    if batch_key:
        offset = offset * np.exp(adata.varm["lag_batch_effects"].T[adata.obs["batch"].cat.codes])
    mean = adata.var["lag_mu"].to_numpy() + adata.obsm["lag_factors"] @ adata.varm["lag_loadings"].T
    sigma2 = adata.var["lag_sigma2"].to_numpy()
    modes = reference.omega_modes(data.dense(adata.X), offset, mean, sigma2)
    close(adata.layers["lag"], modes, 5e-6)


@pytest.mark.parametrize("covariates", [None, pytest.param("label", marks=pytest.mark.slow)])
def test_mu_and_sigma2_are_the_usual_fit_around_the_factors(adata, covariates):
    sl.pp.latent_log(adata, n_factors=8, covariates=covariates)
    known = adata.obsm["lag_factors"] @ adata.varm["lag_loadings"].T
    if covariates:
        design = np.eye(4)[adata.obs["label"].cat.codes][:, 1:]
        known += (design - design.mean(axis=0)) @ adata.varm["lag_beta"].T
    offset, counts = adata.obs[["lag_depth"]].to_numpy() / 1e6 * np.exp(known), data.dense(adata.X)
    for gene in np.argsort(counts.sum(axis=0))[[40, 250, 398]]:
        mu, sigma2 = reference.marginal_fit(counts[:, gene].astype(float), offset[:, gene], (-1, 1))
        close(adata.var["lag_mu"].iloc[gene], mu, 1e-3)
        close(adata.var["lag_sigma2"].iloc[gene] / sigma2, 1, 0.01)


def test_a_ridge_step_is_that_of_the_formulas():
    rng, n_genes, size = np.random.default_rng(0), 11, 5
    roots = rng.normal(size=(n_genes, size, 9))
    hessians = (roots @ roots.swapaxes(1, 2)).astype(np.float32)
    gradients, slopes = rng.normal(size=(n_genes, size)), rng.normal(size=(n_genes, size - 1))
    ridges = rng.uniform(0.1, 10, n_genes)
    packed = np.ascontiguousarray(hessians[:, *np.tril_indices(size)])
    step = ridge_step(gradients, packed, slopes, ridges)
    for gene, ridge in enumerate(ridges):
        inverse = np.linalg.inv(hessians[gene] + np.diag([0] + [ridge] * (size - 1)))
        slope = gradients[gene] - ridge * np.r_[0, slopes[gene]]
        change, precision = inverse @ slope, np.linalg.inv(inverse[1:, 1:])
        new = slopes[gene] + change[1:]
        evidence = (new @ precision @ new - np.linalg.slogdet(precision / ridge)[1]) / 2
        wanted = change, inverse.diagonal()[1:], evidence, slope @ change / 2
        for actual, desired in zip(step, wanted, strict=True):
            close(actual[gene], desired, 1e-9)


def test_the_markers_of_a_rare_type_keep_their_size():
    rng, n_cells, n_rare = np.random.default_rng(0), 4000, 12
    truth = data.simulate_types(n_cells, 300, median_depth=1500).layers["truth"]
    truth[:, :30] = np.log(30)
    truth[-n_rare:, :30] += 5
    adata = data.from_log_rates(truth, np.full(n_cells, 1500), rng)
    sl.pp.latent_log(adata, "depth", n_factors=12)
    mean = adata.obsm["lag_factors"] @ adata.varm["lag_loadings"][:30].T
    close(mean[-n_rare:].mean() - mean[:-n_rare].mean(), 5, 0.5)


def test_large_counts_beside_zeros_give_a_finite_fit():
    """Reads that are taken for counts are far more variable than the regression expects."""
    rng, adata = np.random.default_rng(0), data.simulate_types(120, 200)
    counts = data.dense(adata.X) * np.rint(rng.lognormal(6, 2.5, adata.shape))
    adata.X = sparse.csr_matrix(counts, dtype=np.float32)
    sl.pp.latent_log(adata, n_factors=20, values="counts")
    assert adata.var["lag_converged"].all()
    assert np.abs(adata.obsm["lag_factors"] @ adata.varm["lag_loadings"].T).max() < 60


def test_a_gene_with_two_huge_counts_among_zeros(public):
    """Two red blood cells have nearly all counts of HBB, on which full Newton steps diverge."""
    adata = public("kang_ifnb")[::7, ::5].copy()
    sl.pp.latent_log(adata, n_factors=10)
    assert np.isfinite(adata.layers["lag"]).all()
    hbb = adata[:, "HBB"]
    count, depth = data.dense(hbb.X)[:, 0], adata.obs["lag_depth"].to_numpy()
    huge = count > 500
    close(hbb.layers["lag"][huge, 0], np.log(1e6 * count[huge] / depth[huge]), 0.05)


def test_threads_do_not_change_the_values():
    counts = data.simulate_types(150, 900).X
    one, three = (sl.pp.latent_log(counts, n_factors=5, n_jobs=n) for n in (1, 3))
    close(one, three, 0)


def test_closer_to_the_truth_with_honest_error_bars():
    adata = data.simulate_types(800, 600, n_types=6, median_depth=1500)
    truth, plain = adata.layers["truth"], sl.pp.latent_log(adata.X, adata.obs["depth"])
    sl.pp.latent_log(adata, "depth", n_factors=12, uncertainty=True)
    error, measured = np.abs(adata.layers["lag"] - truth), data.row_sums(adata.X.T) >= 800
    assert error.mean() < 0.75 * np.abs(plain - truth).mean()
    assert 0.90 < (error < 1.96 * adata.layers["lag_sd"])[:, measured].mean() < 0.98
    close(adata.var["lag_sigma2"][measured].median(), 0.3**2, 0.03)


def test_genes_of_noise_get_no_more_spread(adata):
    counts = denoising.with_noise_genes(adata)
    plain, ours = (
        np.median(sl.pp.latent_log(counts, n_factors=n)[:, -300:].std(axis=0)) for n in (None, 20)
    )
    assert ours <= plain


def test_held_out_molecules_and_protein(public):
    kept, held = denoising.split_molecules("paul15", 1000)
    plain, ours = (
        denoising.held_out_gain(np.exp(sl.pp.latent_log(kept.X, n_factors=n)), kept, held)
        for n in (None, 30)
    )
    assert ours > 1.3 * plain > 0
    adata = public("cite_teaseq", 3)
    assert denoising.protein_correlation(sl.pp.latent_log(adata.X, n_factors=30), adata) > 0.6


@pytest.mark.containers("csr", "backed", "dask")
def test_any_container(adata, container, monkeypatch):
    monkeypatch.setattr("scanpy_lag._fit.factors._SAMPLED_CELLS", 200)
    monkeypatch.setattr("scanpy_lag._matrix.lazy._CHUNK_GENES", 150)
    options = {"n_factors": 8, "uncertainty": True, "covariates": "label"}
    expected = sl.pp.latent_log(adata, copy=True, **options)
    adata = container(adata)
    sl.pp.latent_log(adata, lazy=True, **options)
    for key in ("lag", "lag_sd"):
        close(adata.layers[key], expected.layers[key], 1e-3)


@pytest.mark.parametrize(
    "covariates", [pytest.param(None, marks=pytest.mark.slow), ["label", "depth"]]
)
def test_the_prior_travels(adata, tmp_path, covariates):
    query = adata[[5, 250]].copy()[:, adata.var_names[::-1]].copy()
    sl.pp.latent_log(adata, n_factors=8, covariates=covariates, uncertainty=True)
    sl.Prior.from_anndata(round_trip(adata, tmp_path, "zarr")).save(tmp_path / "prior.csv")
    sl.pp.latent_log(
        query, prior=sl.Prior.load(tmp_path / "prior.csv"), target_sum=1e4, uncertainty=True
    )
    close(query.layers["lag"][:, ::-1] + np.log(100), adata.layers["lag"][[5, 250]], 1e-3)
    close(query.layers["lag_sd"][:, ::-1], adata.layers["lag_sd"][[5, 250]], 1e-3)
    assert adata.uns["lag"]["format_version"] == 2


def test_genes_that_the_prior_lacks_get_no_factors(adata, smoothed, expected):
    with pytest.warns(UserWarning, match="lacks 50"):
        sl.pp.latent_log(adata, prior=smoothed[:, 50:])
    close(adata.layers["lag"][:, :50], expected[:, :50])
    assert np.abs(adata.layers["lag"] - smoothed.layers["lag"])[:, 50:].mean() < 0.1


def test_no_step_sees_smoothed_values(fitted, smoothed):
    found = []
    for each in (fitted, smoothed):
        sl.pp.highly_variable_genes(each, 200)
        sl.pp.pca(each, 5)
        sl.tl.rank_genes_groups(each, "label")
        scores = sc.get.rank_genes_groups_df(each, None)["scores"]
        found.append((each.var["dispersions_norm"], each.obsm["X_pca"], scores))
    for plain, ours in zip(*found, strict=True):
        close(ours, plain, 0)


def test_the_dot_plot_shows_the_layer(smoothed):
    means = smoothed.to_df("lag")[["gene3"]].groupby(smoothed.obs["label"], observed=True).mean()
    close(sl.pl.dotplot(smoothed, "gene3", "label", return_fig=True).dot_color_df, means)


def test_a_plain_refit_removes_the_factors(smoothed):
    sl.pp.latent_log(smoothed)
    assert (list(smoothed.obsm), list(smoothed.varm), smoothed.uns["lag"]["format_version"]) == (
        [],
        [],
        1,
    )


def test_an_empty_cell_gets_mu(adata):
    adata = data.thin(adata, np.arange(300) > 0, np.random.default_rng(0))
    sl.pp.latent_log(adata, n_factors=8, uncertainty=True)
    close(adata.layers["lag"][0], adata.var["lag_mu"])
    assert (adata.layers["lag_sd"][0] ** 2 >= 0.999 * adata.var["lag_sigma2"]).all()


def test_clear_errors(fitted, smoothed):
    for options, match in (
        ({"n_factors": 299}, "at most 298"),
        ({"n_factors": 0}, "at least 1"),
        ({"n_factors": 5, "method": "icm"}, "no factors"),
        ({"n_factors": 5, "prior": fitted}, "prior has no factors"),
        ({"n_factors": 5, "prior": smoothed}, "prior has 8 factors"),
    ):
        with refused(fitted, match):
            sl.pp.latent_log(fitted, **options)


def test_a_rare_type_does_not_show_the_markers_of_a_rarer_one_that_shares_its_factor():
    """Both types have 30 genes that no other cell has. Five more are in the rarer type alone."""
    rng, label = np.random.default_rng(0), np.repeat([0, 1, 2, 3], [500, 484, 12, 4])
    log_rate = np.tile(rng.normal(7, 1, 300), (label.size, 1))
    log_rate[label == 1, 100:200] += rng.normal(0, 1, 100)
    log_rate[:, :35] = 0
    log_rate[label >= 2, :30], log_rate[label == 3, 30:35] = 9, 7.5
    adata = data.from_log_rates(log_rate, np.full(label.size, 1000.0), rng)
    sl.pp.latent_log(adata, "depth", n_factors=2)
    common, _, rare, rarer = adata.to_df("lag").groupby(label).mean().to_numpy()
    assert (rare - common)[30:35].mean() < 0.1 * (rarer - common)[30:35].mean()
    assert (rare - common)[:30].min() > 4


def test_a_common_gene_keeps_its_loadings_though_a_few_shallow_cells_have_much_of_it():
    rng, label = np.random.default_rng(0), np.repeat([0, 1, 2], [500, 480, 20])
    log_rate = np.tile(rng.normal(7, 1, 300), (label.size, 1))
    log_rate[label == 1, 100:200] += rng.normal(0, 1, 100)
    log_rate[:, :10], log_rate[:, 10:40] = 5.5, 3
    log_rate[label == 2, :10], log_rate[label == 2, 10:40] = 9.5, 11
    adata = data.from_log_rates(log_rate, np.where(label == 2, 50.0, 1000.0), rng)
    sl.pp.latent_log(adata, "depth", n_factors=2)
    assert np.abs(adata.varm["lag_loadings"][:10]).max(axis=1).min() > 0
