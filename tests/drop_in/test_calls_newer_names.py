"""scanpy 1.13's arguments give what the older ones do, and nothing of ours is deprecated there."""

import inspect

import numpy as np
import pandas as pd
import pytest
import scanpy
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import pdist

import scanpy_lag as sl
import scanpy_lag.scanpy as sc
from tests import data
from tests.checks import close, untouched

if "out" not in inspect.signature(scanpy.pp.pca).parameters:
    pytest.skip("needs scanpy 1.13", allow_module_level=True)

from anndata.acc import A

pytestmark = pytest.mark.filterwarnings(
    "error:The (argument|function) .* is deprecated",
    "ignore:.*densif",
    "ignore::numba.core.errors.NumbaWarning",
)
QUICK = {"flavor": "igraph", "n_iterations": 2, "directed": False}


@pytest.fixture
def cells(logged):
    logged.obs["batch"] = pd.Categorical(np.resize(["a", "b"], logged.n_obs))
    logged.var["half"] = np.arange(logged.n_vars) % 2 == 0
    logged.layers["other"] = logged.layers["counts"][::-1]
    return logged


def backend(adata, key):
    return adata.uns[key]["params"]["backend"]


@pytest.mark.parametrize(
    ("newer", "older"),
    [
        ({"mask": "var.half"}, {"mask_var": "half"}),
        ({"mask": A.var["half"], "use": A.X}, {"mask_var": "half"}),
        ({"mask": np.arange(400) < 300}, {"mask_var": np.arange(400) < 300}),
        ({"use": "layers.other", "mask": None, "out": False}, {"layer": "other"}),
    ],
)
@pytest.mark.parametrize("module", [sc, sl])
def test_pca(cells, module, newer, older):
    expected = sl.pp.pca(cells, 5, **older, copy=True)
    module.pp.pca(cells, 5, **newer)
    close(cells.obsm["X_pca"], expected.obsm["X_pca"])


@pytest.mark.parametrize(
    "out", ["obsm.other", {"embedding": A.obsm["other"], "loadings": A.varm["other"]}]
)
def test_a_pca_elsewhere_has_scanpys_fields_and_leaves_the_first(cells, out):
    sc.pp.pca(cells, 5)
    theirs = cells.copy()
    for module, adata in ((sc, cells), (scanpy, theirs)):
        module.pp.pca(adata, 4, out=out)
    for name in ("obsm", "varm", "uns"):
        assert set(getattr(cells, name)) == set(getattr(theirs, name))
    close(cells.obsm["other"], cells.obsm["X_pca"][:, :4], 1e-3)
    assert backend(cells, "pca") == backend(cells, "other") == "scanpy_lag"


@pytest.mark.parametrize(
    "options", [{"out": {"embedding": "obsm.other"}}, {"use": "obsm.X_pca", "out": "obsm.other"}]
)
def test_a_pca_that_only_scanpy_computes_leaves_our_record(cells, log, options):
    sc.pp.pca(cells, 5)
    sc.pp.pca(cells, 3, **options)
    assert (backend(cells, "pca"), "lag" in cells.uns["other"]) == ("scanpy_lag", False)
    assert f"the call has {next(iter(options))}=" in log["warning"][0]


def test_a_call_with_both_names_gets_scanpys_error(cells):
    with pytest.raises(TypeError, match="not both"), pytest.warns(FutureWarning):
        sc.pp.pca(cells, 5, mask="var.half", mask_var="half")


@pytest.mark.parametrize("module", [sc, sl])
def test_variable_genes(cells, module):
    options = {"n_top_genes": 50, "rank_by": "shared"}
    older = {"layer": "other", "batch_key": "batch", "inplace": False}
    expected = sl.pp.highly_variable_genes(cells, **options, **older)
    newer = {"use": "layers.other", "batch": "obs.batch", "out": True}
    with untouched(cells):
        found = module.pp.highly_variable_genes(cells, **options, **newer)
    close(found["lag_variance"], expected["lag_variance"])


def test_markers(cells):
    cells.raw = cells[::-1].copy()
    expected = sl.tl.rank_genes_groups(cells, "label", mask_var="half", copy=True)
    with untouched(cells):
        found = sc.tl.rank_genes_groups(cells, A.obs["label"], mask="var.half", use="X", out=True)
    np.testing.assert_array_equal(found["names"], expected.uns["rank_genes_groups"]["names"])


RETURNED = {
    "pp.normalize_total": {},
    "pp.log1p": {"use": "layers.counts"},
    "pp.scale": {},
    "pp.regress_out": {"covariates": "depth"},
    "pp.combat": {"batch": "batch"},
    "pp.filter_cells": {"min_genes": 3},
    "pp.calculate_qc_metrics": {"percent_top": None},
    "pp.neighbors": {},
    "tl.score_genes": {"gene_list": ["gene1", "gene2"]},
}


def as_arrays(result):
    parts = result if isinstance(result, tuple) else [result]
    return [data.dense(part) if sparse.issparse(part) else np.asarray(part) for part in parts]


@pytest.mark.parametrize("name", RETURNED)
def test_out_true_returns_scanpys_result_and_changes_nothing(cells, name):
    sc.pp.neighbors(cells)
    folder, function = name.split(".")
    expected = getattr(getattr(scanpy, folder), function)(cells.copy(), **RETURNED[name], out=True)
    with untouched(cells):
        found = getattr(getattr(sc, folder), function)(cells, **RETURNED[name], out=True)
    assert type(found) is type(expected)
    for ours, theirs in zip(as_arrays(found), as_arrays(expected), strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("options", [{}, {"correct": False}])
def test_out_true_returns_our_pca(cells, options):
    with untouched(cells):
        found = sc.pp.pca(cells, 5, out=True, **options)
    sc.pp.pca(cells, 5, **options)
    assert isinstance(found, scanpy.pp.PcaResult)
    close(found.embedding, cells.obsm["X_pca"], 0)
    close(found.loadings, cells.varm["PCs"], 0)


@pytest.mark.parametrize(
    ("out", "is_kept"),
    [("X", True), ({"normalized": "X", "norm_factor": "obs.n"}, True), ("layers.norm", False)],
)
def test_the_counts_are_kept_when_x_is_overwritten(adata, out, is_kept):
    sc.pp.normalize_total(adata, use=A.X, out=out)
    assert ("counts" in adata.layers) == is_kept


def test_our_pca_follows_corrections_that_go_to_a_layer(cells):
    expected = cells.copy()
    sc.pp.regress_out(expected, "depth")
    sc.pp.pca(expected, 5)
    sc.pp.regress_out(cells, covariates=[A.obs["depth"]], out="layers.scaled")
    sc.pp.scale(cells, use="layers.scaled")
    sc.pp.pca(cells, 5, use="layers.scaled")
    assert cells.uns["pca"]["params"]["removed"] == ["depth"]
    close(cells.obsm["X_pca"], expected.obsm["X_pca"])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # of scanpy's combat
def test_combat_notes_its_batch(cells):
    sc.pp.combat(cells, batch=A.obs["label"])
    assert cells.uns["lag_corrections"]["0"]["keys"] == ["label"]


@pytest.mark.parametrize("use", ["obsm.X_pca", "obsm.X_scvi", "layers.counts", "X"])
@pytest.mark.parametrize("out", ["obsp.graph", {"connectivities": "obsp.graph"}])
def test_the_edge_weights_follow_the_graph_that_is_used(cells, use, out, log):
    sc.pp.neighbors(cells)
    cells.obsm["X_scvi"] = np.random.default_rng(0).normal(size=(cells.n_obs, 10))
    sc.pp.neighbors(cells, use=use, out=out)
    sc.tl.leiden(cells, use="obsp.graph", out="obs.clusters", **QUICK)
    assert cells.uns["clusters"]["params"]["resolution"] == 1
    assert any("shared neighbours" in line for line in log["info"]) == (use == "obsm.X_pca")
    returned = sc.tl.leiden(cells, use="obsp.graph", out=True, **QUICK)
    assert list(returned) == list(cells.obs["clusters"])


@pytest.mark.parametrize("use", ["obsm.X_scvi", "layers.counts"])
def test_a_graph_of_something_else_needs_no_pca(cells, use):
    cells.obsm["X_scvi"] = np.random.default_rng(0).normal(size=(cells.n_obs, 10))
    sc.pp.neighbors(cells, use=use)
    assert list(cells.obsm) == ["X_scvi"]


def test_pseudotime_on_a_named_graph_in_pieces(cells):
    sc.pp.neighbors(cells, 4, out="obsp.graph")
    assert connected_components(cells.obsp["graph"])[0] > 1
    with untouched(cells):
        returned = sc.tl.diffmap(cells, use="obsp.graph", out=True)
    sc.pp.neighbors(cells)
    sc.tl.diffmap(cells, use="obsp.graph", out="obsm.map")
    close(cells.obsm["map"], returned)
    cells.uns["iroot"] = 0
    assert np.isfinite(sc.tl.dpt(cells, use="obsm.map", out=True).pseudotime).all()


@pytest.mark.slow
def test_harmony_starts_from_our_pca_without_the_batches():
    study = data.simulate_batches(300)
    sc.pp.normalize_total(study)
    sc.pp.log1p(study)
    start = sl.pp.pca(study, 10, batch_key="batch", copy=True)
    expected = scanpy.pp.harmony_integrate(start, "obs.batch", rng=0, out=True)
    sc.pp.pca(study, 10)
    with untouched(study):
        returned = sc.pp.harmony_integrate(study, [A.obs["batch"]], rng=0, out=True)
    close(pdist(returned), pdist(expected), 0.03)

    sc.pp.harmony_integrate(study, "obs.batch", rng=0)
    sc.pp.harmony_integrate(study, batch="obs.batch", use="obsm.X_pca", out="obsm.h", rng=0)
    for key in ("pca_harmony", "h"):
        close(study.obsm[key], returned, 0)
        assert study.uns["lag_harmony"][key]["backend"] == "scanpy_lag"


def test_our_own_calls_of_scanpy_are_not_deprecated(ingest_runs, cells):
    sc.pp.neighbors(cells)
    query = cells[:30].copy()
    sc.tl.ingest(query, cells, obs="label", embedding_method="pca")
    close(query.obsm["X_pca"], cells.obsm["X_pca"][:30], 1e-3)


def test_a_deprecated_argument_is_blamed_on_the_line_that_has_it(cells):
    with pytest.warns(FutureWarning, match="layer") as caught:
        sc.pp.scale(cells, layer="other", zero_center=False)
    assert [each.filename for each in caught] == [__file__]


def test_use_of_the_latent_logs_scores_the_counts(fitted):
    expected = scanpy.tl.score_genes(data.log_normalised(fitted), ["gene1", "gene2"], out=True)
    close(sc.tl.score_genes(fitted, ["gene1", "gene2"], use="layers.lag", out=True), expected)


def test_our_own_marker_test_takes_use_and_mask(cells):
    expected = sl.tl.rank_genes_groups(cells, "label", layer="other", mask_var="half", copy=True)
    sl.tl.rank_genes_groups(cells, "label", use="layers.other", mask=A.var["half"])
    found, expected = (each.uns["rank_genes_groups"] for each in (cells, expected))
    np.testing.assert_array_equal(found["scores"], expected["scores"])


def test_our_steps_warn_of_a_deprecated_argument_as_scanpys_do(cells):
    with pytest.warns(FutureWarning, match="argument layer is deprecated") as caught:
        sc.pp.pca(cells, 3, layer="other")
    assert [each.filename for each in caught] == [__file__]
    assert backend(cells, "pca") == "scanpy_lag"


@pytest.mark.parametrize("function", [sc.pp.pca, sc.pp.neighbors, sc.tl.dpt, sc.tl.paga])
def test_a_result_cannot_be_both_returned_and_put_in_a_copy(cells, function):
    sc.pp.neighbors(cells)
    with pytest.raises(ValueError, match="cannot be used with"), pytest.warns(FutureWarning):
        function(cells, out=True, copy=True)


def test_a_deprecated_name_is_blamed_on_the_line_that_has_it():
    with pytest.warns(FutureWarning, match="scanpy.io") as caught:
        reader = sc.read_10x_mtx
    assert (reader, [each.filename for each in caught]) == (scanpy.io.read_10x_mtx, [__file__])
