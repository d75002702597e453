"""A note about an embedding or a graph counts only while that embedding or graph is there."""

import warnings

import numpy as np
import pytest
import scanpy
from scipy import sparse

import scanpy_lag as sl
import scanpy_lag.scanpy as sc
from tests import data
from tests.checks import STORES, close, round_trip
from tests.drop_in.clustering import is_reweighted


@pytest.fixture(scope="module")
def _analysed(_types):
    adata = _types.copy()
    adata.obs["batch"] = np.resize(["a", "b"], adata.n_obs)
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    sc.pp.pca(adata, 10)
    adata.obsm["scanpys"] = scanpy.pp.pca(adata.X, 10)
    return adata


@pytest.fixture
def analysed(_analysed):
    return _analysed.copy()


@pytest.fixture(params=["now", "0.3"])
def of_any_release(request, analysed):
    if request.param == "0.3":
        del analysed.uns["pca"]["lag"]["fingerprint"]
    return analysed


def new_graph_is_reweighted(adata, module=sc, **options):
    module.pp.neighbors(adata, **options)
    return is_reweighted(adata)


def some_cells_shuffled(adata):
    return adata[np.random.default_rng(0).permutation(adata.n_obs)[:120]].copy()


def harmony(adata, **options):
    pytest.importorskip("harmonypy")
    sc.external.pp.harmony_integrate(adata, "batch", verbose=False, max_iter_harmony=1, **options)


@pytest.mark.parametrize("kind", STORES)
def test_our_pca_is_known_after_subsetting_and_saving(of_any_release, kind, tmp_path):
    adata = some_cells_shuffled(of_any_release)
    adata.obs_names = [f"renamed{k}" for k in range(adata.n_obs)]
    adata.obsm["X_pca"] = adata.obsm["X_pca"][:, :5].astype(float)
    adata = round_trip(adata, tmp_path, kind)
    assert new_graph_is_reweighted(adata)
    assert is_reweighted(round_trip(some_cells_shuffled(adata), tmp_path, kind))


def test_our_pca_is_known_without_its_counts(of_any_release):
    adata = of_any_release[:, :100].copy()
    del adata.layers["counts"]
    adata.X = np.random.default_rng(0).normal(size=adata.shape)
    assert new_graph_is_reweighted(adata)


def test_our_pca_is_known_under_another_key_and_with_other_signs(analysed):
    analysed.obsm["mine"] = -analysed.obsm["X_pca"]
    assert new_graph_is_reweighted(analysed, use_rep="mine")
    analysed.obsm["X_pca"] *= -1
    with pytest.raises(ValueError, match="could not be compared"):
        sl.pp.pca(analysed.copy(), reference=analysed)


@pytest.mark.parametrize("module", [sc, scanpy])
def test_another_embedding_keeps_scanpys_weights(of_any_release, module):
    assert new_graph_is_reweighted(of_any_release)
    of_any_release.obsm["X_pca"] = of_any_release.obsm["scanpys"]
    assert is_reweighted(of_any_release)  # the graph is still that of our PCA
    assert not new_graph_is_reweighted(of_any_release, module)


@pytest.mark.parametrize(
    "edit",
    [
        lambda scores: scores * (np.arange(10) != 7),
        lambda scores: scores[:, 1:],
        lambda scores: scores / scores.std(axis=0),
    ],
)
def test_an_edited_pca_is_another_embedding(analysed, edit):
    analysed.obsm["X_pca"] = edit(analysed.obsm["X_pca"])
    assert not new_graph_is_reweighted(analysed)


@pytest.mark.parametrize("options", [{}, {"n_pcs": 4, "metric": "cosine"}])
def test_scanpys_graph_is_judged_by_its_distances(analysed, options):
    ours = analysed.obsm["X_pca"]
    scanpy.pp.neighbors(analysed, **options)
    assert is_reweighted(some_cells_shuffled(analysed))
    analysed.obsm["X_pca"] = analysed.obsm["scanpys"]
    scanpy.pp.neighbors(analysed, **options)
    analysed.obsm["X_pca"] = ours
    assert not is_reweighted(analysed)


def test_a_wrong_note_of_release_0_3_on_a_graph(analysed):
    analysed.obsm["X_pca"] = analysed.obsm["scanpys"]
    scanpy.pp.neighbors(analysed)
    analysed.uns["neighbors"]["params"]["of_lag_pca"] = True
    assert not is_reweighted(analysed)


@pytest.mark.parametrize("weighted", [True, False])
def test_a_graph_whose_weights_were_replaced(analysed, weighted):
    sc.pp.neighbors(analysed)
    other = scanpy.pp.neighbors(analysed, use_rep="scanpys", copy=True).obsp["connectivities"]
    analysed.obsp["connectivities"] = other if weighted else sparse.csr_matrix(other > 0, dtype="f")
    assert not is_reweighted(analysed)


def test_harmonys_result(analysed, tmp_path):
    harmony(analysed)
    adata = round_trip(some_cells_shuffled(analysed), tmp_path, "h5ad")
    assert new_graph_is_reweighted(adata, use_rep="X_pca_harmony")
    adata.obsm["X_pca"] = adata.obsm["X_pca_harmony"]
    assert new_graph_is_reweighted(adata)
    with warnings.catch_warnings(action="error", category=UserWarning):
        sl.pp.pca(adata.copy(), reference=adata)
    adata.obsm["X_pca_harmony"] = adata.obsm["scanpys"]
    assert not new_graph_is_reweighted(adata, use_rep="X_pca_harmony")


def test_harmonys_result_is_not_in_the_axes_of_a_later_pca(analysed):
    harmony(analysed)
    sc.pp.pca(analysed, 10, mask_var=np.arange(analysed.n_vars) < 200)
    analysed.obsm["X_pca"] = analysed.obsm["X_pca_harmony"]
    with pytest.raises(ValueError, match="could not be compared"):
        sl.pp.pca(analysed.copy(), reference=analysed)


def test_a_result_of_harmony_from_release_0_3(of_any_release):
    adata = of_any_release
    adata.obsm["X_pca"] = adata.obsm["X_pca_harmony"] = adata.obsm["X_pca"][:, ::-1].copy()
    adata.uns["lag_harmony"] = {"X_pca_harmony": {"backend": "scanpy_lag"}}
    assert new_graph_is_reweighted(adata, use_rep="X_pca_harmony")
    assert new_graph_is_reweighted(adata)
    with pytest.raises(ValueError, match="could not be compared"):
        sl.pp.pca(adata.copy(), reference=adata)


def test_ingest_places_cells_in_the_embedding_that_is_there(ingest_runs, of_any_release, log):
    reference, query = of_any_release, of_any_release[::3].copy()
    reference.obsm["X_pca"] = reference.obsm["scanpys"]
    sc.pp.neighbors(reference)
    sc.tl.ingest(query, reference, embedding_method="pca")
    close(query.obsm["X_pca"], query.obsm["scanpys"], 0.01)
    assert "no longer in the axes" in log["warning"][-1]


def test_a_projection_is_known_as_our_pca(analysed):
    counts = np.random.default_rng(0).binomial(
        data.dense(analysed.layers["counts"]).astype(int), 0.8
    )
    query = sc.AnnData(counts.astype("float32"), var=analysed.var[[]])
    sl.pp.pca(query, reference=analysed)
    assert new_graph_is_reweighted(query)


def test_the_plot_does_not_call_another_embedding_ours(of_any_release):
    def labels():
        axes = sl.pl.depth_dependence(of_any_release, 3, show=False)
        return [text.get_text() for text in axes.get_legend().get_texts()]

    assert labels() == ["log1p", "latent log"]
    of_any_release.obsm["X_pca"] = of_any_release.obsm["scanpys"]
    assert labels() == ["log1p", "X_pca"]
