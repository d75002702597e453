"""On a graph of our PCA, Leiden and Louvain keep rare types, at scanpy's scale of resolution."""

import sys
from types import SimpleNamespace

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy
from scipy import sparse

import scanpy_lag.scanpy as sc
from scanpy_lag._model.shared_neighbours import equivalent_resolution, weigh_by_shared_neighbours
from tests.checks import close, import_or_skip, round_trip
from tests.drop_in.clustering import QUICK, is_reweighted


@pytest.fixture
def graphed(logged):
    sc.pp.pca(logged, 10)
    sc.pp.neighbors(logged)
    return logged


def by_the_formula(adata):
    weights = adata.obsp["connectivities"].toarray()
    return sparse.csr_matrix(weights * (weights @ weights + 0.25 * weights))


def through(module, adata):
    adata = adata.copy()
    module.pp.normalize_total(adata)
    module.pp.log1p(adata)
    module.pp.highly_variable_genes(adata, n_top_genes=2000)
    module.pp.pca(adata)
    module.pp.neighbors(adata, transformer="sklearn")
    return adata


def test_the_weights_in_blocks_are_those_of_the_formula(graphed, monkeypatch):
    monkeypatch.setattr("scanpy_lag._model.shared_neighbours._ROWS_AT_ONCE", 70)
    found = weigh_by_shared_neighbours(graphed.obsp["connectivities"])
    close(found, by_the_formula(graphed), 1e-5)


@pytest.mark.parametrize("module", [sc, scanpy])
@pytest.mark.parametrize("restricted", [False, True])
def test_it_is_scanpys_leiden_on_those_weights(logged, log, module, restricted, tmp_path):
    sc.pp.pca(logged, 10)
    module.pp.neighbors(logged)
    adata = round_trip(logged, tmp_path, "h5ad")
    expected, key, options = adata.copy(), "leiden", QUICK
    if restricted:
        options = QUICK | {"restrict_to": ("label", list(adata.obs["label"].cat.categories[:2]))}
        key = "leiden_R"
    expected.obsp["connectivities"] = weigh_by_shared_neighbours(adata.obsp["connectivities"])
    scanpy.tl.leiden(expected, equivalent_resolution(3), **options)
    sc.tl.leiden(adata, 3, **options)
    pd.testing.assert_frame_equal(adata.obs, expected.obs)
    assert adata.uns[key]["params"] == expected.uns[key]["params"] | {"resolution": 3}
    close(adata.obsp["connectivities"], logged.obsp["connectivities"], 0)
    assert "shared neighbours" in log["info"][-1]
    assert not log["warning"]


def test_defaults_may_be_spelled_out_and_a_copy_leaves_the_object_alone(graphed):
    default = sc.tl.leiden(graphed, **QUICK, copy=True)
    assert "leiden" not in {*graphed.obs, *graphed.uns}
    options = {"obsp": "connectivities", "use_weights": True, "objective_function": "modularity"}
    sc.tl.leiden(graphed, resolution=1, key_added="spelled", **options, **QUICK)
    assert graphed.obs["spelled"].equals(default.obs["leiden"])
    assert graphed.uns["spelled"] == default.uns["leiden"]
    assert default.uns["leiden"]["params"]["resolution"] == 1


def test_a_small_type_with_a_few_edges_to_a_large_one_keeps_its_cluster():
    rng = np.random.default_rng(0)
    points = anndata.AnnData(np.repeat(10 * np.eye(8), [150] * 7 + [10], axis=0))
    points.X += rng.normal(size=points.shape)
    scanpy.pp.neighbors(points, 10, use_rep="X")
    stray = (np.full(20, 0.6), (np.repeat(np.arange(1050, 1060), 2), rng.integers(150, size=20)))
    stray = sparse.csr_matrix(stray, shape=(1060, 1060))
    points.obsp["connectivities"] += stray + stray.T
    sizes = []
    for resolution in (1, equivalent_resolution(1)):
        scanpy.tl.leiden(points, resolution, **QUICK)
        sizes.append((points.obs["leiden"] == points.obs["leiden"].iloc[-1]).sum())
        points.obsp["connectivities"] = weigh_by_shared_neighbours(points.obsp["connectivities"])
    assert sizes[0] > 100
    assert sizes[1] == 10


def test_other_graphs_and_objectives_are_left_to_scanpy(logged):
    scanpy.pp.pca(logged, 10)
    sc.pp.neighbors(logged, key_added="theirs")
    sc.pp.pca(logged, 10)
    sc.pp.neighbors(logged)
    logged.obsm["X_other"] = logged.obsm["X_pca"][:, :3] ** 2
    sc.pp.neighbors(logged, use_rep="X_other", key_added="other")
    sc.pp.pca(logged, 10, correct=False, key_added="plain")
    sc.pp.neighbors(logged, use_rep="plain", key_added="undamped")
    for key in ("theirs", "other", "undamped"):
        assert not is_reweighted(logged, neighbors_key=key)
    assert is_reweighted(logged)
    assert not is_reweighted(logged, adjacency=logged.obsp["connectivities"])
    assert not is_reweighted(logged, use_weights=False)
    assert not is_reweighted(logged, objective_function="CPM", resolution=0.01)


def test_a_graphs_params_are_only_scanpys(logged):
    sc.pp.neighbors(logged, 8)
    params = logged.uns["neighbors"]["params"]
    again = scanpy.pp.neighbors(logged, **params, copy=True)
    assert again.uns["neighbors"]["params"] == params
    close(again.obsp["distances"], logged.obsp["distances"], 0)


@pytest.mark.parametrize("noted", [True, False])
def test_the_note_that_release_0_3_put_among_the_params(logged, noted):
    (sc if noted else scanpy).pp.pca(logged, 10)
    scanpy.pp.neighbors(logged)
    logged.uns["neighbors"]["params"]["of_lag_pca"] = noted
    (scanpy if noted else sc).pp.pca(logged, 10)
    assert is_reweighted(logged) == noted


def test_through_harmony(logged):
    import_or_skip("harmonypy")
    logged.obs["batch"] = np.resize(["a", "b"], logged.n_obs)
    for module in (sc, scanpy):
        module.pp.pca(logged, 10)
        sc.external.pp.harmony_integrate(logged, "batch", verbose=False)
        sc.pp.neighbors(logged, use_rep="X_pca_harmony")
        assert is_reweighted(logged) == (module is sc)


@pytest.mark.filterwarnings("ignore:The function louvain is deprecated")
@pytest.mark.skipif(not hasattr(scanpy.tl, "louvain"), reason="this scanpy has no Louvain")
@pytest.mark.parametrize(
    ("options", "asked"),
    [
        ({}, 1),
        ({"resolution": 2}, 2),
        ({"partition_kwargs": {"resolution_parameter": 3}}, 3),
        ({"partition_kwargs": {"resolution_parameter": 3}, "resolution": 2}, 2),
    ],
)
def test_the_resolution_that_louvain_gets(graphed, monkeypatch, tmp_path, options, asked):
    """The package `louvain` is no longer kept up, so igraph's Louvain stands in for it."""
    resolutions = []

    def find_partition(graph, _, *, weights, resolution_parameter, seed):
        resolutions.append(resolution_parameter)
        graph.es["weight"] = weights
        undirected = graph.as_undirected(combine_edges="mean")
        return undirected.community_multilevel("weight", resolution=resolution_parameter)

    louvain = SimpleNamespace(find_partition=find_partition, RBConfigurationVertexPartition=None)
    monkeypatch.setitem(sys.modules, "louvain", louvain)
    (metadata := tmp_path / "louvain-0.8.2.dist-info").mkdir()  # scanpy 1.12 asks for its version
    (metadata / "METADATA").write_text("Name: louvain\nVersion: 0.8.2\n")
    monkeypatch.syspath_prepend(tmp_path)
    sc.tl.louvain(graphed, **options)
    assert resolutions == [equivalent_resolution(asked)]
    assert graphed.uns["louvain"]["params"]["resolution"] == options.get("resolution")
    assert pd.crosstab(graphed.obs["louvain"], graphed.obs["label"]).max(axis=1).sum() > 290


@pytest.mark.parametrize("name", ["pbmc3k", "paul15"])
def test_a_resolution_gives_about_as_many_clusters_as_in_scanpy(public, name):
    counts, n_clusters = public(name, 3), {}
    for module in (sc, scanpy):
        adata = through(module, counts)
        n_clusters[module] = [
            module.tl.leiden(adata, each, copy=True, **QUICK).obs["leiden"].nunique()
            for each in (0.5, 1, 2)
        ]
    np.testing.assert_allclose(n_clusters[sc], n_clusters[scanpy], rtol=0.34)


def test_the_mast_cells_of_the_pancreas_have_a_cluster(public):
    adata = through(sc, public("baron_human", 3))
    sc.tl.leiden(adata, **QUICK)
    assert adata.var.loc[["GHRL", "SOX10", "CD3D"], "highly_variable"].all()
    assert (
        pd.crosstab(adata.obs["leiden"], adata.obs["label"], normalize="index")["mast"].max() > 0.6
    )


@pytest.mark.parametrize("ours_is_under", ["pca", "X_pca"])
@pytest.mark.parametrize("module", [sc, scanpy])
def test_the_graph_is_of_the_pca_that_this_scanpy_prefers(logged, module, ours_is_under):
    logged.obsm["pca"] = logged.obsm["X_pca"] = scanpy.pp.pca(logged.X, 10)
    sc.pp.pca(logged, 10, key_added="ours")
    logged.obsm[ours_is_under] = logged.obsm["ours"]
    of_ours = scanpy.pp.neighbors(logged, use_rep="ours", copy=True).obsp["distances"]
    module.pp.neighbors(logged)
    assert is_reweighted(logged) == ((logged.obsp["distances"] != of_ours).nnz == 0)
