"""scanpy's recipes, and transforms that overwrite X with a layer, keep the counts."""

import inspect

import numpy as np
import pytest
import scanpy

import scanpy_lag as sl
import scanpy_lag.scanpy as sc
from tests import data
from tests.checks import close, untouched

pytestmark = pytest.mark.filterwarnings("ignore:.*densif", "ignore::FutureWarning")


@pytest.fixture
def deep():
    return data.simulate_types(200, 3000, median_depth=2000)


@pytest.mark.parametrize(
    ("name", "options"), [("recipe_zheng17", {"n_top_genes": 300}), ("recipe_seurat", {})]
)
def test_pca_after_a_recipe_is_ours(deep, name, options):
    expected = getattr(scanpy.pp, name)(deep, copy=True, **options)
    with untouched(deep):
        done = getattr(sc.pp, name)(deep, copy=True, **options)
    close(done.X, expected.X, 0)
    counts = deep[done.obs_names, done.var_names].copy()
    close(done.layers["counts"], counts.X, 0)

    sc.pp.pca(done, 3)
    assert done.uns["pca"]["params"]["backend"] == "scanpy_lag"
    sl.pp.latent_log(counts, done.obs["lag_depth"].to_numpy())
    sl.pp.pca(counts, 3)
    close(done.obsm["X_pca"], counts.obsm["X_pca"], 1e-2)


def test_weinrebs_recipe_keeps_the_counts(adata):
    adata.X = data.dense(adata.X)
    done = sc.pp.recipe_weinreb17(adata, cv_threshold=0.5, n_pcs=3, copy=True)
    close(done.layers["counts"], adata[:, done.var_names].X, 0)


@pytest.mark.skipif("out" not in inspect.signature(scanpy.pp.scale).parameters, reason="no out=")
def test_x_is_overwritten_by_the_transform_of_a_layer(adata):
    counts = adata.X.copy()
    adata.layers["logs"] = data.log_normalised(adata).X
    sc.pp.scale(adata, use="layers.logs", out="X")
    close(adata.layers["counts"], counts, 0)


@pytest.mark.parametrize("default", [{"correct": True}, {"lag_key": "lag"}, {"reference": None}])
@pytest.mark.parametrize("module", [sc, scanpy], ids=["noted", "unknown"])
def test_spelling_out_a_default_of_pca_changes_nothing(adata, module, default):
    adata.obs["age"] = np.random.default_rng(0).normal(size=adata.n_obs)
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    module.pp.regress_out(adata, "age")
    expected = sc.pp.pca(adata, 3, copy=True).obsm["X_pca"]
    close(sc.pp.pca(adata, 3, copy=True, **default).obsm["X_pca"], expected, 0)
    if module is sc:
        close(sl.pp.pca(adata, 3, copy=True).obsm["X_pca"], expected, 1e-4)
