"""The default resolution follows the graph's origin."""

import numpy as np
import pytest
import scanpy

import scanpy_lag.scanpy as sc
from tests.checks import close, import_or_skip, round_trip

QUICK = {"flavor": "igraph", "n_iterations": 2}


def resolution(adata, *args, **options):
    sc.tl.leiden(adata, *args, **QUICK, **options)
    return adata.uns["leiden"]["params"]["resolution"]


@pytest.mark.parametrize("module", [sc, scanpy])
def test_our_graph_gets_half_the_resolution(logged, log, module, tmp_path):
    sc.pp.pca(logged, 10)
    module.pp.neighbors(logged)
    logged = round_trip(logged, tmp_path, "h5ad")
    assert resolution(logged) == resolution(logged, obsp="connectivities") == 0.5
    assert "resolution=0.5" in log["info"][-1]
    expected = scanpy.tl.leiden(logged, resolution=0.5, copy=True, **QUICK)
    assert logged.obs["leiden"].equals(expected.obs["leiden"])
    assert resolution(logged, resolution=1) == 1
    assert resolution(logged, adjacency=logged.obsp["connectivities"]) == 1


def test_other_graphs_keep_scanpys(logged):
    scanpy.pp.pca(logged, 10)
    sc.pp.neighbors(logged, key_added="theirs")
    sc.pp.pca(logged, 10)
    logged.obsm["X_other"] = logged.obsm["X_pca"][:, :3] ** 2
    sc.pp.neighbors(logged, use_rep="X_other", key_added="other")
    sc.pp.pca(logged, 10, correct=False, key_added="plain")
    sc.pp.neighbors(logged, use_rep="plain", key_added="undamped")
    for key in ("theirs", "other", "undamped"):
        assert resolution(logged, neighbors_key=key) == 1


def test_a_graphs_params_are_only_scanpys(logged):
    sc.pp.neighbors(logged, 8)
    params = logged.uns["neighbors"]["params"]
    again = scanpy.pp.neighbors(logged, **params, copy=True)
    assert again.uns["neighbors"]["params"] == params
    close(again.obsp["distances"], logged.obsp["distances"], 0)


@pytest.mark.parametrize(("noted", "expected"), [(True, 0.5), (False, 1)])
def test_the_note_that_release_0_3_put_among_the_params(logged, noted, expected):
    (sc if noted else scanpy).pp.pca(logged, 10)
    scanpy.pp.neighbors(logged)
    logged.uns["neighbors"]["params"]["of_lag_pca"] = noted
    (scanpy if noted else sc).pp.pca(logged, 10)
    assert resolution(logged) == expected
    sc.pp.neighbors(logged, **logged.uns["neighbors"]["params"])
    assert "of_lag_pca" not in logged.uns["neighbors"]["params"]


def test_through_harmony(logged):
    import_or_skip("harmonypy")
    logged.obs["batch"] = np.resize(["a", "b"], logged.n_obs)
    for module, expected in ((sc, 0.5), (scanpy, 1)):
        module.pp.pca(logged, 10)
        sc.external.pp.harmony_integrate(logged, "batch", verbose=False)
        sc.pp.neighbors(logged, use_rep="X_pca_harmony")
        assert resolution(logged) == expected


def test_louvain(logged):
    import_or_skip("louvain")
    sc.pp.neighbors(logged)
    sc.tl.louvain(logged)
    assert logged.uns["louvain"]["params"]["resolution"] == 0.5


def test_a_given_resolution_is_obeyed_and_explained_once(logged, log):
    sc.pp.neighbors(logged)
    assert [resolution(logged, 0.9), resolution(logged, resolution=2)] == [0.9, 2]
    (note,) = log["warning"]
    assert "halve it to keep about as many clusters: resolution=0.45." in note


def test_a_resolution_on_another_graph_draws_no_note(logged, log):
    scanpy.pp.pca(logged, 10)
    sc.pp.neighbors(logged)
    assert (resolution(logged, 0.9), log["warning"]) == (0.9, [])


@pytest.mark.parametrize("ours_is_under", ["pca", "X_pca"])
@pytest.mark.parametrize("module", [sc, scanpy])
def test_the_graph_is_of_the_pca_that_this_scanpy_prefers(logged, module, ours_is_under):
    logged.obsm["pca"] = logged.obsm["X_pca"] = scanpy.pp.pca(logged.X, 10)
    sc.pp.pca(logged, 10, key_added="ours")
    logged.obsm[ours_is_under] = logged.obsm["ours"]
    of_ours = scanpy.pp.neighbors(logged, use_rep="ours", copy=True).obsp["distances"]
    module.pp.neighbors(logged)
    assert resolution(logged) == (1 if (logged.obsp["distances"] != of_ours).nnz else 0.5)
