"""Every value is the mode of its posterior."""

import mpmath
import numpy as np
import pytest
from scipy import sparse

import scanpy_lag as sl
from tests import data, reference
from tests.checks import close

PUBLIC = """bulk_pasilla ctrl_ercc_svensson ctrl_rnamix_equal kang_ifnb microbiome_globalpatterns
mix_celseq2_3cl pbmc3k rnamix_celseq2 scanpy_10k_subset spatial_mob worm_neuron zheng_facs"""


def assert_modes(adata):
    offset = adata.obs[["lag_depth"]].to_numpy() / 1e6
    mu, sigma2 = adata.var[["lag_mu", "lag_sigma2"]].to_numpy().T
    for rows in np.array_split(np.arange(adata.n_obs), 1 + adata.n_obs // 100):
        # The gradient falls with z, so a change of sign puts the root within 1e-4.
        z, t = adata.layers["lag"][rows].astype(float), data.dense(adata.X[rows])
        latent = offset[rows] * np.exp(z)
        for step in (-1e-4, 1e-4):
            assert (step * (t - latent * np.exp(step) - (z + step - mu) / sigma2) < 0).all()


def test_against_mpmath():
    rng = np.random.default_rng(0)
    t = np.r_[np.zeros(50), 10 ** rng.uniform(-3, 9, 150)]
    mu, sigma2 = rng.uniform(-30, 30, 200), 10 ** rng.uniform(-8, 2, 200)
    with mpmath.workdps(60):
        exact = [
            float(m + s * c - mpmath.lambertw(7 * s * mpmath.exp(m + s * c)).real)
            for c, m, s in (map(mpmath.mpf, row) for row in zip(t, mu, sigma2, strict=True))
        ]
    close(sl.nlag(t[None], 7, sl.Prior(mu, sigma2))[0], exact, 1e-11)


@pytest.mark.parametrize("name", PUBLIC.split())
def test_public_data(public, name):
    adata = public(name)
    sl.pp.latent_log(adata)
    assert_modes(adata)
    assert adata.var["lag_converged"][adata.X.getnnz(axis=0) > 0].all()


@pytest.mark.parametrize("seed", range(4))
def test_wide_depths_and_counts(seed):
    rng = np.random.default_rng(seed)
    adata = data.simulate(
        500, 10 ** rng.uniform(-3, 5, 300), rng.uniform(0.01, 4, 300), seed=seed, depth_sd=2
    )
    adata.X.data *= rng.uniform(0.1, 2, adata.X.nnz) ** (seed % 2)
    sl.pp.latent_log(adata, "depth", values="counts")
    assert_modes(adata)


def test_outputs_units_and_bases(fitted):
    nlag, depth = fitted.layers["lag"], fitted.obs[["lag_depth"]].to_numpy()
    close(sl.pp.latent_log(fitted.X, output="lag"), nlag + np.log(depth / 1e6))
    close(sl.pp.latent_log(fitted.X, target_sum=1e4, base=2), (nlag - np.log(100)) / np.log(2))
    precise = sl.pp.latent_log(fitted.X, dtype="float64")
    mu, sigma2 = fitted.var[["lag_mu", "lag_sigma2"]].to_numpy().T
    close(precise, reference.newton_modes(data.dense(fitted.X), depth / 1e6, mu, sigma2), 1e-10)
    close(sl.nlag(fitted.X, depth / 1e6), precise, 1e-10)
    close(sl.lag(fitted.X, depth / 1e6), precise + np.log(depth / 1e6), 1e-10)


def test_latent_counts_add_up_to_the_counts(adata):
    latent = np.exp(sl.pp.latent_log(adata.X, output="lag", dtype="float64"))
    seen = adata.X.getnnz(axis=0) > 0
    np.testing.assert_allclose(latent.sum(axis=0)[seen], data.row_sums(adata.X.T)[seen], rtol=1e-4)


@pytest.mark.parametrize("n_cells", [10, 300])
def test_empty_cells_and_genes(adata, n_cells):
    adata = adata[:n_cells].copy()
    counts = data.dense(adata.X)
    counts[0] = counts[:, :2] = 0
    counts[5, 1] = 1
    adata.X = sparse.csr_matrix(counts)
    sl.pp.latent_log(adata)
    mu = adata.var["lag_mu"].to_numpy()
    assert_modes(adata)
    close(adata.layers["lag"][0], mu)
    close(sl.pp.latent_log(counts, output="lag")[0], mu + np.log(1e-6))
    close([mu[0], adata.var["lag_sigma2"].iloc[0]], [np.log(0.5e6 / counts.sum()), 1])
    assert mu[0] < mu[1]
    close(sl.pp.latent_log(counts[1:]), adata.layers["lag"][1:])


@pytest.mark.filterwarnings("ignore:.*collapsed")
@pytest.mark.parametrize("method", ["marginal", "icm"])
@pytest.mark.parametrize("repeats", [1, 100])
def test_extreme_counts_stay_finite(method, repeats):
    t = np.tile([[0, 0, 1e9, 1e9, 1e-12, 5], [0, 1, 0, 1e9, 0, 5]], (repeats, 1))
    values = sl.lag(t, 1, method=method)
    assert np.isfinite(values).all()
    close(values[0, 2:4], np.log(1e9), 1e-3)
