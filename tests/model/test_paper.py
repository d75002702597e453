"""The paper's numbers, and each limit of its Properties section."""

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData

import scanpy_lag as sl
from tests import data, reference
from tests.checks import close

PRIORS = {"rare": (-4.6262, 2.9969), "abundant": (0.8269, 1.8048)}


@pytest.fixture
def table(public):
    return pd.read_csv(data.DATA / "biswas2016.csv").rename(index=str)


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
