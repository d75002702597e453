"""Columns that cannot serve as covariates are refused, with the reason."""

import numpy as np

import scanpy_lag as sl
from tests.checks import refused


def test_clear_errors(adata):
    obs, rng = adata.obs, np.random.default_rng(0)
    obs["batch"] = rng.choice(["a", "b/2", "c"], adata.n_obs)
    obs["age"] = rng.uniform(20, 80, adata.n_obs)
    obs["gap"], obs["months"], obs["site"], obs["one"] = (
        obs["age"].shift(),
        obs["age"] * 12 + 3,
        obs["batch"] == "a",
        0.1,
    )
    for names, match in (
        (["gap"], 'missing.*"cell0"'),
        (["age", "months"], 'collinear with "age"'),
        (["batch", "site"], "collinear"),
        (["one"], "same for all"),
        (["bach"], "Did you mean"),
    ):
        with refused(adata, match):
            sl.pp.latent_log(adata, covariates=names)
    known = sl.pp.latent_log(adata[obs["batch"] != "c"], covariates="batch", copy=True)
    with refused(adata, 'unseen in the prior: "c"'):
        sl.pp.latent_log(adata, prior=known)
    with refused(adata, "fitted with"):
        sl.pp.latent_log(adata, prior=known, covariates="age")


def test_a_count_of_genes_is_a_slope_however_few_its_values(adata):
    adata.obs["n_genes"] = adata.obs["run"] = np.arange(adata.n_obs) % 20
    with refused(adata, '"run" has only 20 values'):
        sl.pp.latent_log(adata, covariates="run")
    sl.pp.latent_log(adata, covariates="n_genes")
    assert sl.Prior.from_anndata(adata).beta.shape[1] == 1
