"""`paper.py` against independent answers, the kernels against it, and the paper's claims."""

import mpmath
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from scipy import sparse

import scanpy_lag as sl
from scanpy_lag._model import paper
from scanpy_lag._model.compress.depth_basis import stratify
from scanpy_lag._model.compress.points import Points
from scanpy_lag._model.design import Design
from scanpy_lag._model.fit import icm, likelihood
from scanpy_lag._model.parameters import Parameters
from scanpy_lag._model.pca.low_rank import SparsePlusLowRank
from scanpy_lag._model.values import posterior
from scanpy_lag._model.values.latent_logs import LatentLogs
from tests import data, reference
from tests.checks import close

PRIORS = {"rare": (-4.6262, 2.9969), "abundant": (0.8269, 1.8048)}


@pytest.fixture
def table(public):
    return pd.read_csv(data.DATA / "biswas2016.csv").rename(index=str)


@pytest.fixture
def extremes():
    """Counts, offsets, means and variances over many orders of magnitude."""
    rng = np.random.default_rng(0)
    t = np.r_[np.zeros(50), 10 ** rng.uniform(-3, 9, 150)]
    o, sigma2 = 10 ** rng.uniform(-6, 3, 200), 10 ** rng.uniform(-8, 2, 200)
    return t, o, rng.uniform(-30, 30, 200), sigma2


# paper.py against independent answers


def test_the_mode_is_the_root_of_the_papers_gradient(extremes):
    def gradient(z, t, o, mu, sigma2):
        return t - o * mpmath.exp(z) - (z - mu) / sigma2

    with mpmath.workdps(60):
        for row in zip(paper.mode(*extremes), *extremes, strict=True):
            z, *given = map(mpmath.mpf, row)
            assert gradient(z - 1e-12, *given) > 0 > gradient(z + 1e-12, *given)


def test_the_mode_without_data_is_the_prior_mean():
    for mu in (-100.0, 3.0):
        close(paper.mode(0.0, np.array([0, 1e-300]), mu, 2.0), mu, 1e-12)


def test_the_count_comes_back_from_its_mode():
    t, o = np.array([0, 0.3, 1, 7, 1e6])[:, None], np.array([1e-4, 0.01, 30])
    z = reference.newton_modes(t, o, 2.0, 0.7)
    np.testing.assert_allclose(paper.count_of_mode(z, o, 2.0, 0.7), t + 0 * o, 1e-12, 1e-12)


def test_the_update_is_the_sample_mean_and_variance():
    assert paper.update_prior(np.array([1.0, 2.0, 6.0])) == (3, 7)
    assert paper.update_prior(np.array([4.0])) == (4, 0)


@pytest.mark.parametrize("gene", PRIORS)
def test_icm_gives_the_authors_output(table, gene):
    t, o = table[gene].to_numpy(), table["depth_millions"].to_numpy()
    mu, sigma2, converged = paper.icm(t, o)
    assert converged
    close([mu, sigma2], PRIORS[gene], 1e-3)
    close(paper.mode(t, o, mu, sigma2), table[f"{gene}_nlag"], 1e-3)


# The kernels against paper.py


def test_the_compiled_mode(extremes):
    t, o, mu, sigma2 = extremes
    close(posterior.mode(t, np.log(o), mu, sigma2), paper.mode(*extremes), 1e-12)


def test_the_likelihood_kernel_is_at_the_mode(extremes):
    t, o, mu, sigma2 = extremes
    out = np.empty((likelihood.N_ROWS, t.size))
    likelihood.evaluate(t, np.log(o) + mu, np.log(sigma2), False, out)
    # The joint density's derivative in the prior mean is (z - mu) / sigma².
    close(mu + sigma2 * out[likelihood.D_ETA], paper.mode(*extremes), 1e-11)


@pytest.mark.parametrize("mean_count", [0.05, 0.5, 20, 300])
def test_the_icm_kernel(mean_count):
    rng = np.random.default_rng(0)
    o = rng.lognormal(-5, 0.5, 50)
    t = rng.poisson(mean_count * o / o.mean() * rng.lognormal(0, 1.2, 50)).astype(float)
    t[0] += 1
    cells = Points(np.array([0, 50]), t, np.log(o), np.ones(50), np.zeros(50, np.int64))
    expected = paper.icm(t, o)
    assert expected.converged == (mean_count > 1)
    close(icm.solve(cells)[0], expected, 1e-7)
    close(reference.paper_icm(t, o), expected[:2], 1e-6)


@pytest.fixture
def block():
    """A block of counts, its cells, what computes its values, and the paper's values."""
    rng = np.random.default_rng(0)
    o, mu, sigma2 = rng.lognormal(-5, 1, 200), rng.uniform(0, 8, 300), rng.uniform(0.1, 5, 300)
    o[0] = 0
    t = rng.poisson(o[:, None] * np.exp(mu)).astype(float)
    cells, strata = stratify(o)
    assert strata.compress
    prior = Parameters(mu, sigma2, mu > 0, 0 * mu, 0 * mu, np.empty((300, 0)))
    logs = LatentLogs(prior, Design.intercept(), strata)
    return sparse.csr_array(t), cells, logs, paper.mode(t, o[:, None], mu, sigma2)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-5), (np.float64, 1e-12)])
def test_the_kernels_of_the_layer(block, dtype, tolerance):
    counts, cells, logs, expected = block
    close(logs(counts, cells, np.empty(counts.shape, dtype)), expected, tolerance)


def test_the_kernel_of_the_pca(block):
    counts, cells, logs, expected = block
    matrix = SparsePlusLowRank(logs)
    values = matrix.widen(counts, cells) @ matrix.lift(np.eye(matrix.n_genes))
    close(values + logs.prior.mu, expected, 1e-5)


# The public functions against the paper's numbers, and each limit of its Properties section


@pytest.mark.parametrize("gene", PRIORS)
def test_learned_prior(table, gene):
    t, o = table[gene].to_numpy(), table["depth_millions"].to_numpy()
    prior = sl.fit_prior(t, o, method="icm")
    close([prior.mu, prior.sigma2], PRIORS[gene], 1e-3)
    close(reference.paper_icm(t, o), PRIORS[gene], 1e-3)
    close(sl.nlag(t, o, method="icm"), table[f"{gene}_nlag"], 1e-3)


def test_fixed_prior(table):
    values = sl.nlag(table["rare"], table["depth_millions"], sl.Prior(0.25, 0.05))
    close(values, table["rare_nlag_fixed_prior"], 1e-6)


@pytest.mark.parametrize("values", ["counts", "rates"])
def test_through_anndata(table, values):
    adata = AnnData(table[list(PRIORS)], pd.DataFrame({"depth": table["depth_millions"] * 1e6}))
    if values == "rates":
        adata.X = adata.X / table[["depth_millions"]].to_numpy()
    sl.pp.latent_log(adata, "depth", method="icm", values=values)
    close(adata.var[["lag_mu", "lag_sigma2"]], list(PRIORS.values()), 1e-3)
    close(adata.layers["lag"], table[["rare_nlag", "abundant_nlag"]], 1e-3)
    sl.pp.latent_log(adata, "depth", prior=sl.Prior(0.25, 0.05), values=values)
    close(adata.layers["lag"][:, 0], table["rare_nlag_fixed_prior"], 1e-3)


@pytest.mark.parametrize("n_cells", [20, 600])
def test_icm_follows_the_literal_iteration(n_cells):
    adata = data.simulate(n_cells, [0.05, 0.5, 5, 20, 300], 1.5)
    t, o = data.dense(adata.X).astype(float), adata.obs["depth"].to_numpy() / 1e6
    t[0] += 1
    literal = np.array([reference.paper_icm(column, o) for column in t.T])
    collapsed = literal[:, 1] < 1e-6
    with pytest.warns(UserWarning, match=f"collapsed {collapsed.sum()} of 5"):
        prior = sl.fit_prior(t, o, method="icm")
    close(np.c_[prior.mu, prior.sigma2], literal, 1e-3)
    assert (prior.converged == ~collapsed).all()


def test_lag_becomes_log_with_ample_data():
    o = np.logspace(1, 9, 9)
    error = np.abs(sl.lag(3 * o, o, sl.Prior(-2, 0.5)) - np.log(3 * o))
    assert (np.diff(error) < 0).all()
    assert error[-1] < 1e-8


def test_a_zero_falls_without_bound_as_depth_grows():
    values = sl.nlag(np.zeros(31), np.logspace(0, 30, 31), sl.Prior(0, 1))
    assert (np.diff(values) < -1).all()
    assert values[-1] < -60


def test_no_data_gives_the_prior_mean():
    close(sl.nlag([0, 0], [1e-12, 0], sl.Prior(0.25, 2)), 0.25, 1e-10)


def test_a_narrower_prior_pulls_harder():
    values = sl.nlag(np.full((1, 9), 50), 1, sl.Prior(0, np.logspace(2, -6, 9)))[0]
    assert (np.diff(values) < 0).all()
    close(values[[0, -1]], [np.log(50), 0], 1e-3)


def test_an_extreme_prior_mean_drags_the_estimate():
    values = sl.nlag(np.full((1, 5), 5), 1, sl.Prior([-100, -10, 0, 10, 100], 1))[0]
    assert (np.diff(values) > 0).all()
    close(values[0], -95)
