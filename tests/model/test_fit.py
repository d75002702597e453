"""The default fit, against an uncompressed one and against simulated truth."""

import numpy as np
import pytest

import scanpy_lag as sl
from tests import data, reference
from tests.checks import close


def assert_matches_reference(t, o, **options):
    prior = sl.fit_prior(t, o, **options)
    mu, sigma2 = np.transpose([reference.marginal_fit(column, o, **options) for column in t.T])
    close(prior.mu, mu, 1e-3)
    np.testing.assert_allclose(prior.sigma2, sigma2, rtol=1e-2)
    assert prior.converged.all()


@pytest.mark.parametrize(
    ("n_cells", "decades", "whole"),
    [
        (7, 1, True),
        (7, 1, False),
        (300, 5, True),
        pytest.param(300, 5, False, marks=pytest.mark.slow),
        pytest.param(300, 1, True, marks=pytest.mark.slow),
        pytest.param(300, 1, False, marks=pytest.mark.slow),
    ],
)
def test_compressed_fit(n_cells, decades, whole):
    rng = np.random.default_rng(n_cells + decades)
    o = 10 ** rng.uniform(0, decades, n_cells)
    mean, sd = np.array([[0.02, 0.3, 0.3, 4, 50, 50, 3e4, 3e4], [1, 0.3, 2.5, 1, 0.05, 2, 0, 0.3]])
    t = rng.poisson(o[:, None] / o.mean() * mean * rng.lognormal(0, sd, (n_cells, 8))).astype(float)
    t[o.argmax()] += 1
    if not whole:
        t[:, :4] *= rng.uniform(0.05, 1.5, (n_cells, 4))
        t[:, 4:] += (t[:, 4:] > 0) * rng.uniform(-0.5, 0.5, (n_cells, 4))
    assert_matches_reference(t, o)


def test_compressed_fit_on_real_genes(public):
    adata = public("pbmc3k")
    t = data.dense(adata[:, ["PPBP", "MS4A1", "MALAT1"]].X).astype(float)
    assert_matches_reference(t, data.row_sums(adata.X) / 1e6)


@pytest.mark.slow
def test_zeros_beside_large_counts():
    rng = np.random.default_rng(0)
    t = rng.poisson(rng.lognormal(5, 1, (400, 3))) * (rng.random((400, 3)) < [0.01, 0.2, 0.8])
    assert_matches_reference(t.astype(float), rng.lognormal(0, 0.5, 400))


def test_hyperprior_option():
    t = np.array([[3.0, 100], [0, 130], [9, 90]])
    assert_matches_reference(t, np.ones(3), hyperprior=(-3, 0.5))


@pytest.mark.parametrize("sigma2", [0.25, 1, 2.5])
def test_recovers_the_variance(sigma2):
    adata = data.simulate(4000, np.geomspace(0.5, 30, 60), sigma2)
    prior = sl.fit_prior(adata.X, adata.obs["depth"])
    assert np.median(np.abs(prior.sigma2 / sigma2 - 1)) < 0.1


def test_pbmc3k_does_not_collapse_except_under_icm(public):
    adata = public("pbmc3k", 1)
    sl.pp.latent_log(adata)
    assert (adata.var["lag_sigma2"] < 1e-3).mean() < 0.01
    with pytest.warns(UserWarning, match="collapsed"):
        sl.pp.latent_log(adata, method="icm")
    assert (adata.var["lag_sigma2"] < 1e-3).mean() > 0.98


@pytest.mark.parametrize("name", ["ctrl_rnamix_equal", "ctrl_ercc_svensson"])
def test_controls_get_small_variances(public, name):
    adata = public(name)
    sl.pp.latent_log(adata)
    assert adata.var["lag_sigma2"][data.row_sums(adata.X.T) > 10 * adata.n_obs].median() < 0.1


def test_threads_order_and_other_genes_do_not_matter(adata, monkeypatch):
    monkeypatch.setattr("scanpy_lag._matrix.local._BLOCK_NON_ZEROS", 5000)
    depth, rng = data.row_sums(adata.X), np.random.default_rng(0)
    values = sl.pp.latent_log(adata.X, n_jobs=1)
    np.testing.assert_array_equal(sl.pp.latent_log(adata.X, n_jobs=5), values)
    cells, genes = rng.permutation(adata.n_obs), rng.permutation(adata.n_vars)[:17]
    close(sl.pp.latent_log(adata.X[cells][:, genes], depth[cells]), values[cells][:, genes], 1e-5)


@pytest.mark.parametrize("n_samples", [2, 3, 7])
def test_few_bulk_samples(public, n_samples):
    adata = public("bulk_pasilla")[:n_samples].copy()
    sl.pp.latent_log(adata)
    counts, values = data.dense(adata.X), adata.layers["lag"]
    assert np.isfinite(values).all()
    assert adata.var["lag_sigma2"].min() > 1e-3
    rates = counts / adata.obs[["lag_depth"]].to_numpy() * 1e6
    close(values[counts >= 500], np.log(rates[counts >= 500]), 0.03)
