"""Columns with too many levels are refused by every function that fits effects to them."""

from functools import partial

import numpy as np
import pytest

import scanpy_lag as sl
import scanpy_lag.scanpy as sc
from scanpy_lag._input.levels import MAX_LEVELS, check_levels
from tests import data
from tests.checks import refused

STEPS = {
    "variable genes": partial(sl.pp.highly_variable_genes, batch_key="barcode"),
    "shared variance": partial(sl.pp.highly_variable_genes, batch_key="barcode", rank_by="shared"),
    "the import": partial(sc.pp.highly_variable_genes, batch_key="barcode"),
    "pca": partial(sl.pp.pca, batch_key="barcode"),
    "batches": partial(sl.pp.latent_log, batch_key="barcode"),
    "covariate": partial(sl.pp.latent_log, covariates="barcode"),
}


@pytest.mark.parametrize("step", STEPS)
def test_a_level_for_nearly_every_cell_is_refused(adata, step):
    adata.obs["barcode"] = np.maximum(np.arange(adata.n_obs), 10).astype(str)
    with refused(adata, f'"barcode".* has {adata.n_obs - 10} levels for {adata.n_obs} cells'):
        STEPS[step](adata)


def test_a_query_with_a_level_for_every_cell_is_refused_unless_it_is_one_cell(batched, corrected):
    batched.obs["barcode"] = batched.obs_names
    with refused(batched, '"barcode".* has 900 levels'):
        sl.pp.pca(batched, reference=corrected, batch_key="barcode")
    with pytest.warns(UserWarning, match="left uncorrected"):
        sl.pp.pca(batched[:1].copy(), reference=corrected, batch_key="barcode")


def test_harmony_refuses_a_level_for_every_cell(adata):
    adata.obs["barcode"], adata.obsm["X_pca"] = adata.obs_names, np.eye(adata.n_obs, 5)
    with refused(adata, '"barcode".* levels for'):
        sc.external.pp.harmony_integrate(adata, "barcode")


def test_the_limit():
    check_levels("donor", MAX_LEVELS, 10**7)
    with pytest.raises(ValueError, match=r'"donor".* the limit is 20,000'):
        check_levels("donor", MAX_LEVELS + 1, 10**7)


@pytest.mark.parametrize("step", ["variable genes", "batches", "covariate"])
def test_samples_in_pairs_are_not_refused(step):
    samples = data.simulate(8, np.geomspace(5, 500, 200), 0.1)
    samples.obs["barcode"] = list("aabbccdd")
    STEPS[step](samples)
    assert {"highly_variable", "lag_mu"} & set(samples.var)
