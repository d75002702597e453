"""The import's fields and arguments mean what scanpy's do."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scanpy

import scanpy_lag as sl
import scanpy_lag.scanpy as sc
from tests import data
from tests.checks import close, refused

pytestmark = pytest.mark.filterwarnings("ignore:.*densif", "ignore::numba.core.errors.NumbaWarning")


@pytest.fixture
def logged(adata):
    adata = data.log_normalised(adata)
    adata.obs["batch"] = np.resize(["a", "b"], adata.n_obs)
    return adata


def backend(adata, key):
    return adata.uns[key]["params"]["backend"]


@pytest.mark.parametrize("options", [{}, {"batch_key": "batch"}, {"flavor": "lag"}])
def test_dispersions_are_scanpys_and_the_ranking_is_shared(adata, logged, options):
    batch_key, adata.obs["batch"] = options.get("batch_key"), logged.obs["batch"]
    logged.var["variances"] = logged.var["highly_variable_nbatches"] = 7
    theirs = logged.copy()
    sc.pp.highly_variable_genes(logged, n_top_genes=50, **options)
    scanpy.pp.highly_variable_genes(theirs, n_top_genes=50, batch_key=batch_key)
    columns = ["means", "dispersions", "dispersions_norm", "variances"]
    pd.testing.assert_frame_equal(logged.var[columns], theirs.var[columns])
    assert set(theirs.var) <= set(logged.var)
    sl.pp.highly_variable_genes(adata, 50, rank_by="shared", batch_key=batch_key)
    close(logged.var["lag_variance"], adata.var["dispersions_norm"])
    close(logged.var["highly_variable"] * 1, adata.var["highly_variable"] * 1, 0)


@pytest.mark.parametrize("labelled", [["type0", "type1"], ["type0"]])
def test_rest_includes_cells_without_a_label(logged, labelled):
    logged.obs["some"] = logged.obs["label"].cat.set_categories(labelled)
    tables = []
    for key in ("some", "label"):
        sc.tl.rank_genes_groups(logged, key, pts=True)
        tables.append(sc.get.rank_genes_groups_df(logged, "type0").set_index("names").sort_index())
    pd.testing.assert_frame_equal(*tables, atol=1e-3)


def test_markers_leave_what_scanpys_plots_need(logged):
    sc.pp.latent_log(logged)
    logged.layers["copy"] = logged.X
    for layer, shown in ((None, None), ("lag", None), ("copy", "copy")):
        sc.tl.rank_genes_groups(logged, "label", layer=layer)
        params = logged.uns["rank_genes_groups"]["params"]
        assert (params["backend"], params["layer"]) == ("scanpy_lag", shown)
    assert logged.obs["batch"].dtype == "category"


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_genes_of_a_corrected_x_are_scanpys(logged):
    sc.pp.regress_out(logged, "depth")
    sc.pp.highly_variable_genes(logged, n_top_genes=50)
    sc.tl.rank_genes_groups(logged, "label")
    assert [backend(logged, key) for key in ("hvg", "rank_genes_groups")] == ["scanpy"] * 2


def test_combat_that_protects_covariates_is_not_followed(logged):
    logged.obs["dose"] = np.resize([0.0, 0.5, 2.0], logged.n_obs)
    sc.pp.combat(logged, "batch", covariates=["dose"])
    assert "lag_corrections" not in logged.uns
    assert backend(sc.pp.pca(logged, 4, copy=True), "pca") == "scanpy"


@pytest.mark.parametrize("change", ["one gene of many", "signs"])
def test_changes_to_a_scaled_x_that_a_line_cannot_hide(change):
    adata = data.log_normalised(data.simulate_types(300, 900, median_depth=5000))
    sc.pp.scale(adata)
    if change == "signs":
        adata.X[:, ::2] *= -1
    else:  # the sample of many cells has every third gene
        gene = 1 + 3 * np.argmax(adata.var["mean"].to_numpy()[1::3])
        adata.X[:, gene] = np.roll(adata.X[:, gene], 1)
    assert backend(sc.pp.pca(adata, 4, copy=True), "pca") == "scanpy"


def test_the_seed_is_obeyed():
    adata = data.simulate_types(800, 900)
    first, second = (sc.pp.pca(adata, random_state=k, copy=True).obsm["X_pca"] for k in (0, 1))
    close(second, sl.pp.pca(adata, random_state=1, copy=True).obsm["X_pca"], 0)
    assert (first != second).any()


def test_ingest_needs_the_representation_of_the_graph(logged):
    reference, query = logged[:200].copy(), logged[200:].copy()
    sc.pp.pca(reference, 5)
    reference.obsm["X_other"] = -reference.obsm["X_pca"]
    sc.pp.neighbors(reference, use_rep="X_other")
    with refused(query, '"X_other"\\], which the query lacks'):
        sc.tl.ingest(query, reference, obs="label", embedding_method="pca")


@pytest.mark.slow
def test_nested_imports_give_scanpys_modules_and_leave_it_alone():
    code = """if True:
        import sys, scanpy, scanpy.external, scanpy_lag.scanpy as sc
        before = scanpy.experimental.pp, scanpy.external.pp, scanpy.external.pp.harmony_integrate
        import scanpy_lag.scanpy.experimental.pp as a, scanpy_lag.scanpy.external.pp as b
        import scanpy_lag.scanpy.external.tl as c
        from scanpy_lag.scanpy.get.get import obs_df
        now = scanpy.experimental.pp, scanpy.external.pp, scanpy.external.pp.harmony_integrate
        assert now == before and a is now[0] and c is scanpy.external.tl
        assert obs_df is scanpy.get.obs_df and b.bbknn is now[1].bbknn and sc.external.pp is b
        assert a.__name__ == a.__spec__.name == "scanpy.experimental.pp"
    """
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("batch_key", [None, "batch"])
def test_dispersions_of_unseen_and_lonely_genes_in_another_base(batch_key):
    adata = data.simulate(200, [1e-9, 0.004, 300, *np.geomspace(0.05, 5, 200)], 0.5)
    adata.obs["batch"] = pd.Categorical(np.resize(["a", "b"], 200))
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata, base=2)
    ours, theirs = (
        module.pp.highly_variable_genes(adata, n_top_genes=50, batch_key=batch_key, inplace=False)
        for module in (sc, scanpy)
    )
    columns = ["means", "dispersions", "dispersions_norm"]
    assert "lag_variance" in ours
    close(*(each.loc[adata.var_names, columns].fillna(-99) for each in (ours, theirs)), 1e-5)
