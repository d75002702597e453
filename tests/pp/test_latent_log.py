"""What `latent_log` writes to an object, and what it leaves alone. tests/model tests its values."""

import pandas as pd
import pytest

import scanpy_lag as sl
from tests import data
from tests.checks import STORES, close, refused, round_trip, untouched


def test_layer_key_and_copy(adata, expected):
    adata.layers["umis"], adata.X = adata.X, -adata.X
    with untouched(adata):
        result = sl.pp.latent_log(adata, layer="umis", key_added="z", copy=True)
    close(result.layers["z"], expected)
    assert {"z_mu", "z_sigma2", "z_converged"} <= set(result.var)
    sl.pp.pca(result, 3, lag_key="z")
    with refused(result, 'Name one of "z"'):
        sl.pp.pca(result)
    with refused(adata, "overwrite the input"):
        sl.pp.latent_log(adata, layer="umis", key_added="umis")


def test_second_call_replaces_the_first(adata):
    clean = sl.pp.latent_log(adata, copy=True)
    sl.pp.latent_log(adata, covariates="label", uncertainty=True, base=2)
    with untouched(clean):
        sl.pp.latent_log(adata)
    pd.testing.assert_frame_equal(adata.var, clean.var)
    assert (set(adata.layers), set(adata.varm), adata.uns) == (set(clean.layers), set(), clean.uns)


@pytest.mark.parametrize("function", [sl.pp.latent_log, sl.pp.log1p])
@pytest.mark.parametrize("where", ["_model.fit.prior.fit_marginal", "_store.commit._apply"])
def test_interrupt_changes_nothing(adata, monkeypatch, function, where):
    def interrupt(*_):
        monkeypatch.undo()
        raise KeyboardInterrupt

    sl.pp.latent_log(adata, key_added="other")
    monkeypatch.setattr(f"scanpy_lag.{where}", interrupt)
    with refused(adata, None, KeyboardInterrupt):
        function(adata)


@pytest.mark.parametrize("kind", STORES)
def test_results_survive_storage_and_subsetting(fitted, tmp_path, kind):
    sl.pp.highly_variable_genes(fitted, 100)
    sl.pp.pca(fitted, 5)
    sl.tl.rank_genes_groups(fitted, "label", pts=True)
    part = round_trip(fitted, tmp_path, kind)[::2, ::3].copy()
    close(
        sl.pp.latent_log(part.X, part.obs["lag_depth"], prior=sl.Prior.from_anndata(part)),
        part.layers["lag"],
    )
    close(part.obs["lag_depth"], data.row_sums(fitted.X)[::2])
