"""Pseudotime through the import, on a simulated continuum whose order is known."""

import numpy as np
import pytest
import scanpy
from scipy.sparse.csgraph import connected_components
from scipy.stats import spearmanr

import scanpy_lag.scanpy as sc
from tests import data
from tests.checks import close, import_or_skip, round_trip
from tests.drop_in.clustering import is_reweighted

pytestmark = pytest.mark.filterwarnings("ignore:Transition matrix has many")


def continuum(position, effect=0.0):
    """Sample cells whose log rates change in proportion to their position, which ascends."""
    genes, rng = np.random.default_rng(0), np.random.default_rng(1)
    log_rate = genes.normal(7, 1, 1000) + np.outer(position - 0.5, genes.normal(0, 1, 1000))
    adata = data.from_log_rates(log_rate + effect, np.full(position.size, 1000.0), rng)
    adata.obs["position"], adata.uns["iroot"] = position, 0
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    return adata


def pseudotime(adata, module=sc, **options):
    module.tl.diffmap(adata, **options)
    module.tl.dpt(adata, **options)
    return adata.obs["dpt_pseudotime"].to_numpy()


def assert_in_order(adata):
    found = adata.obs["dpt_pseudotime"]
    assert np.isfinite(found).all()
    assert spearmanr(found, adata.obs["position"]).statistic > 0.9


@pytest.fixture(scope="module")
def _time_points():
    adata = continuum(np.repeat(np.linspace(0, 1, 6), 40))
    adata.obs["day"] = adata.obs["position"].astype(str).astype("category")
    sc.pp.neighbors(adata)
    assert np.isinf(pseudotime(adata.copy(), scanpy)).any()
    return adata


@pytest.fixture
def time_points(_time_points):
    """Six time points of 40 cells each, with nothing between them, so the graph is in pieces."""
    return _time_points.copy()


def test_the_pieces_are_joined_and_the_graph_of_the_clusters_stays(time_points, log):
    before = time_points.copy()
    pseudotime(time_points)
    assert_in_order(time_points)
    for key in ("connectivities", "distances"):
        close(time_points.obsp[key], before.obsp[key], 0)
    assert time_points.uns["neighbors"]["params"] == before.uns["neighbors"]["params"]
    assert any("joins the graph's pieces" in line for line in log["info"])
    assert not log["warning"]
    assert is_reweighted(time_points)


@pytest.mark.filterwarnings("ignore:.*densif", "ignore::numba.core.errors.NumbaWarning")
def test_after_regressing_and_scaling(time_points):
    time_points.obs["noise"] = np.resize(
        [0.0, 0.3, 1.0, 2.0], time_points.n_obs
    )  # same on each day
    sc.pp.regress_out(time_points, "noise")
    sc.pp.scale(time_points, max_value=10)
    sc.pp.pca(time_points)
    sc.pp.neighbors(time_points, n_neighbors=10, n_pcs=20)
    pseudotime(time_points)
    assert "lag_joined" in time_points.obsp
    assert_in_order(time_points)


def test_pieces_that_hang_by_a_thread_are_joined_too(time_points):
    scanpy.pp.neighbors(time_points)
    weights = time_points.obsp["connectivities"].tolil()
    weights[0, 40::40] = weights[40::40, 0] = 0.01
    time_points.obsp["connectivities"] = weights.tocsr()
    assert connected_components(weights)[0] == 1
    pseudotime(time_points)
    assert_in_order(time_points)


def test_dpt_alone(time_points):
    for _ in range(2):  # the first call computes the diffusion map, and the second finds it
        sc.tl.dpt(time_points)
        assert_in_order(time_points)


def test_with_a_named_graph_and_copies(time_points):
    sc.pp.neighbors(time_points, key_added="named")
    del time_points.uns["neighbors"]
    mapped = sc.tl.diffmap(time_points, neighbors_key="named", copy=True)
    assert_in_order(sc.tl.dpt(mapped, neighbors_key="named", copy=True))
    assert ("X_diffmap" in time_points.obsm, "dpt_pseudotime" in mapped.obs) == (False, False)


def test_after_saving_and_a_graph_of_the_diffusion_map(time_points, tmp_path):
    sc.tl.diffmap(time_points)
    adata = round_trip(time_points, tmp_path, "h5ad")
    sc.pp.neighbors(adata, 3, use_rep="X_diffmap")
    assert connected_components(adata.obsp["connectivities"])[0] > 1
    sc.tl.dpt(adata)
    assert_in_order(adata)


def test_a_map_of_the_pieces_is_neither_used_nor_changed(time_points, log):
    expected = pseudotime(time_points)
    scanpy.tl.diffmap(time_points)
    before = time_points.copy()
    sc.tl.dpt(time_points)
    close(time_points.obs["dpt_pseudotime"], expected, 1e-3)
    close(time_points.obsm["X_diffmap"], before.obsm["X_diffmap"], 0)
    close(time_points.uns["diffmap_evals"], before.uns["diffmap_evals"], 0)
    assert not log["warning"]


def test_a_failed_call_puts_the_graph_back(time_points):
    before = time_points.obsp["connectivities"].copy()
    with pytest.raises(ValueError, match="n_comps"):
        sc.tl.diffmap(time_points, 2)
    close(time_points.obsp["connectivities"], before, 0)


def test_paga_links_each_time_point_to_the_next(time_points):
    sc.tl.paga(time_points, "day")
    tree = time_points.uns["paga"]["connectivities_tree"].toarray()
    np.testing.assert_array_equal(np.triu(tree + tree.T) > 0, np.eye(6, k=1))


def test_pagas_first_model_gives_a_share_of_the_edges(time_points):
    sc.tl.paga(time_points, "day", model="v1.0")
    # Each cell's neighbours are a fixed number, of which only a part are in another group.
    assert 0.1 < time_points.uns["paga"]["connectivities"].max() < 0.7


@pytest.mark.parametrize("graph", ["in one piece", "of scanpy's PCA"])
def test_any_other_graph_gives_scanpys_result(time_points, graph):
    if graph == "in one piece":
        sc.pp.neighbors(time_points, 50)
    else:
        scanpy.pp.pca(time_points, 2)
        sc.pp.neighbors(time_points, 10)
        assert connected_components(time_points.obsp["connectivities"])[0] > 1
    theirs = time_points.copy()
    np.testing.assert_allclose(pseudotime(time_points), pseudotime(theirs, scanpy), atol=1e-4)
    assert (set(time_points.obsp), set(time_points.uns)) == (set(theirs.obsp), set(theirs.uns))


def test_batches_that_lie_far_apart_stay_apart_and_the_remedy_works(log):
    batch = np.arange(400) % 2
    effect = np.outer(batch, np.random.default_rng(2).normal(0, 0.8, 1000))
    adata = continuum(np.linspace(0, 1, 400), effect)
    adata.obs["batch"] = batch.astype(str)
    sc.pp.neighbors(adata)
    assert np.isinf(pseudotime(adata)[batch == 1]).all()
    assert "give pp.pca a batch_key" in log["warning"][0]
    sc.pp.pca(adata, batch_key="batch")
    sc.pp.neighbors(adata)
    pseudotime(adata)
    assert_in_order(adata)


@pytest.mark.parametrize("removed_by", ["batch_key", "Harmony"])
def test_the_wider_graph_has_no_batches_if_ours_has_none(removed_by):
    batch = np.arange(240) % 2
    effect = np.outer(batch, np.random.default_rng(2).normal(0, 0.5, 1000))
    adata = continuum(np.repeat(np.linspace(0, 1, 6), 40), effect)
    adata.obs["batch"] = batch.astype(str)
    if removed_by == "Harmony":
        import_or_skip("harmonypy")
        sc.pp.pca(adata, 20)
        sc.external.pp.harmony_integrate(adata, "batch", adjusted_basis="X_pca", verbose=False)
    else:
        sc.pp.pca(adata, 20, batch_key="batch")
    sc.pp.neighbors(adata, 8)
    pseudotime(adata)
    assert_in_order(adata)
    edges = adata.obsp["lag_joined"].tocoo()
    assert np.mean(batch[edges.row] != batch[edges.col]) > 0.3


def test_the_mixtures_of_cellmix(public):
    adata = public("cellmix", 3)
    adata = adata[adata.obs["label"].notna()].copy()
    order = -adata.obs["label"].astype(str).str[0].astype(float)
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=2000)
    sc.pp.neighbors(adata)
    adata.uns["iroot"] = int(np.argmin(order))
    found = pseudotime(adata)
    assert np.isfinite(found).all()
    assert spearmanr(found, order).statistic > 0.65
