"""The default resolution follows the graph's origin."""

import numpy as np
import pytest
import scanpy
from sklearn.metrics import adjusted_rand_score

import scanpy_lag.scanpy as sc
from tests import data
from tests.checks import close, round_trip

QUICK = {"flavor": "igraph", "n_iterations": 2}


@pytest.fixture
def logged(adata):
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    return adata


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
    pytest.importorskip("harmonypy")
    logged.obs["batch"] = np.resize(["a", "b"], logged.n_obs)
    for module, expected in ((sc, 0.5), (scanpy, 1)):
        module.pp.pca(logged, 10)
        sc.external.pp.harmony_integrate(logged, "batch", verbose=False)
        sc.pp.neighbors(logged, use_rep="X_pca_harmony")
        assert resolution(logged) == expected


def test_louvain(logged):
    pytest.importorskip("louvain")
    sc.pp.neighbors(logged)
    sc.tl.louvain(logged)
    assert logged.uns["louvain"]["params"]["resolution"] == 0.5


@pytest.mark.filterwarnings("ignore:.*faster on contiguous")  # in scanpy's regress_out
def test_a_programme_that_is_regressed_out_leaves_no_square():
    rng = np.random.default_rng(0)
    kind, z = rng.integers(3, size=600), rng.normal(size=600)
    types, slope = (rng.normal(size=(n, 800)) * (rng.random((n, 800)) < 0.1) for n in (3, 1))
    rates = rng.normal(6, 1.2, 800) + types[kind] + 0.7 * z[:, None] * slope
    adata = data.from_log_rates(rates, rng.lognormal(7, 0.4, 600), rng)
    adata.obs["z"] = z
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    adata.X = adata.X.toarray()
    sc.pp.regress_out(adata, "z")
    sc.pp.pca(adata, 20)
    assert np.abs(np.corrcoef(z**2, adata.obsm["X_pca"].T)[0, 1:]).max() < 0.02
    assert adata.uns["pca"]["lag"]["format_version"] == 2
    query = sc.AnnData(adata.layers["counts"], adata.obs[["z"]], adata.var[[]])
    close(sc.pp.pca(query, reference=adata, copy=True).obsm["X_pca"], adata.obsm["X_pca"], 1e-3)
    sc.pp.neighbors(adata)
    sc.tl.leiden(adata, **QUICK)
    assert adjusted_rand_score(kind, adata.obs["leiden"]) > 0.98
