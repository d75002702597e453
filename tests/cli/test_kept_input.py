"""--out onto the input keeps all that the input has, or refuses."""

import os
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy
from scipy import sparse

import scanpy_lag as sl
from scanpy_lag._cli.command import main
from tests.checks import close
from tests.cli.inputs import result
from tests.speed import slow_except


def with_pca(adata):
    adata.obsm["X_pca"] = np.ones((adata.n_obs, 5))


def with_variable_genes(adata):
    adata.var["highly_variable"] = np.arange(adata.n_vars) < 50


def with_a_repeated_name(adata):
    adata.var_names = ["gene1", *adata.var_names[1:]]


RESULTS = {
    "obsm/X_pca": with_pca,
    "var/highly_variable": with_variable_genes,
    "var_names": with_a_repeated_name,
    "obsm/lag_factors": lambda adata: sl.pp.latent_log(adata, n_factors=2),
    "layers/lag": lambda adata: sl.pp.latent_log(adata, base=2),
    "uns/pca/note": lambda adata: adata.uns.update(pca={"note": "mine"}),
}


@pytest.mark.parametrize(
    "field",
    slow_except(RESULTS, "obsm/X_pca", "var_names"),
)
def test_a_result_of_the_users_is_not_replaced(adata, error, field):
    RESULTS[field](adata)
    adata.write_h5ad("in.h5ad")
    before = Path("in.h5ad").read_bytes()
    assert f'"{field}"' in error("in.h5ad", "--out", "in.h5ad")
    assert Path("in.h5ad").read_bytes() == before
    assert "lag" in result("in.h5ad").layers  # as the message advises


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_a_link_to_the_input_is_the_input(adata, error, link):
    with_pca(adata)
    adata.write_h5ad("in.h5ad")
    link("in.h5ad", "link.h5ad")
    assert "X_pca" in error("in.h5ad", "--out", "link.h5ad")
    assert "X_pca" in error("link.h5ad", "--out", "in.h5ad")


def test_other_fields_are_kept_and_the_command_can_run_twice(adata, expected):
    adata.obs["note"] = pd.Categorical([None, *["a"] * (adata.n_obs - 1)])
    adata.obsm["X_umap"] = np.ones((adata.n_obs, 2))
    adata.obsp["graph"] = sparse.identity(adata.n_obs, format="csr")
    adata.layers["spliced"] = adata.X.copy()
    adata.uns["notes"] = {"table": pd.DataFrame({"a": [1.0, np.nan]}), "by": "me"}
    adata.raw = adata.copy()
    adata.write_h5ad("in.h5ad")
    for _ in range(2):
        main(["in.h5ad", "--out", "in.h5ad"])
    saved = anndata.read_h5ad("in.h5ad")
    close(saved.layers["lag"], expected)
    for found in (saved.X, saved.raw.X, saved.layers["spliced"]):
        close(found, adata.X, 0)
    assert saved.obs["note"].isna().sum() == 1
    assert (saved.uns["notes"]["by"], saved.obsp["graph"].nnz) == ("me", adata.n_obs)
    assert {"X_umap", "X_pca"} <= set(saved.obsm)


def test_a_normalised_x_is_not_logged(adata, expected, tmp_path):
    scanpy.pp.normalize_total(adata, target_sum=1e4)
    adata.write_h5ad(tmp_path / "in.h5ad")
    main([str(tmp_path / "in.h5ad"), "--out", str(tmp_path / "out.h5ad")])
    result = anndata.read_h5ad(tmp_path / "out.h5ad")
    close(result.X, adata.X, 0)
    close(result.layers["lag"], expected)
    assert "log1p" not in result.uns
