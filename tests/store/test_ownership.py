"""A fit replaces only the fields that an earlier fit wrote, and no other result overwrites it."""

import numpy as np
import pytest

import scanpy_lag as sl
import scanpy_lag.scanpy as sc
from tests.checks import close, refused, round_trip

#: Fields of the user's whose names a fit would use: the attribute, the key, the shape, and the
#: option of `latent_log` that would write there.
USERS_FIELDS = [
    ("obsm", "lag_factors", (300, 2), {"n_factors": 2}),
    ("varm", "lag_beta", (400, 2), {"covariates": "label"}),
    ("layers", "lag_sd", (300, 400), {"uncertainty": True}),
    ("obs", "lag_reads_per_molecule", 300, {"values": "reads"}),
    ("var", "lag_mu_se", 400, {"uncertainty": True}),
]


@pytest.mark.parametrize(("name", "key", "shape", "option"), USERS_FIELDS)
def test_a_refit_spares_the_users_keys(fitted, tmp_path, name, key, shape, option):
    getattr(fitted, name)[key] = np.ones(shape)
    fitted = round_trip(fitted, tmp_path, "h5ad")
    sl.pp.latent_log(fitted)
    close(getattr(fitted, name)[key], 1, 0)
    with refused(fitted, f'{name}\\["{key}"\\] is not from latent_log'):
        sl.pp.latent_log(fitted, **option)


def test_a_fit_overwrites_no_other_result(adata):
    adata.layers["counts"] = adata.X.copy()
    with refused(adata, "another key_added"):
        sl.pp.latent_log(adata, key_added="counts")
    sl.tl.rank_genes_groups(adata, "label", key_added="lag")
    sl.pp.pca(adata, 3)
    assert "names" in adata.uns["lag"]
    with refused(adata, 'uns\\["lag"\\] is not from'):
        sl.pp.latent_log(adata)


@pytest.mark.parametrize(
    "step",
    [
        lambda adata: sl.tl.rank_genes_groups(adata, "label", key_added="lag"),
        lambda adata: sc.tl.rank_genes_groups(adata, "label", key_added="lag", method="wilcoxon"),
        lambda adata: sl.pp.pca(adata, key_added="lag"),
        lambda adata: sc.pp.pca(adata, key_added="lag_factors"),
        lambda adata: sc.pp.neighbors(adata, key_added="lag"),
    ],
)
def test_no_other_result_overwrites_a_fit(adata, step):
    sl.pp.latent_log(adata, n_factors=2)
    with refused(adata, "belongs to the fit"):
        step(adata)


@pytest.mark.parametrize("log1p", [sc.pp.log1p, sl.pp.log1p])
def test_errors_survive_log1p_and_are_deleted_by_a_fit_without_them(adata, log1p):
    sl.pp.latent_log(adata, uncertainty=True)
    expected = adata.layers["lag_sd"].copy()
    sc.pp.normalize_total(adata)
    log1p(adata)
    close(adata.layers["lag_sd"], expected, 0)
    sl.pp.latent_log(adata, layer="counts")
    assert "lag_sd" not in adata.layers
