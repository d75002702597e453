"""The drop-in is scanpy, but for a few functions."""

import inspect
import pickle
import pydoc
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import scanpy

import scanpy_lag as sl
import scanpy_lag.scanpy as sc
from tests import containers, data
from tests.checks import close, import_or_skip

REPLACED = {
    "pp": {
        "calculate_qc_metrics",
        "combat",
        "filter_cells",
        "filter_genes",
        "highly_variable_genes",
        "log1p",
        "neighbors",
        "normalize_total",
        "pca",
        "recipe_seurat",
        "recipe_weinreb17",
        "recipe_zheng17",
        "regress_out",
        "scale",
    }
    | {"harmony_integrate"} & {*dir(scanpy.pp)},
    "tl": {"filter_rank_genes_groups", "ingest", "leiden", "pca", "rank_genes_groups"}
    | {"diffmap", "dpt", "paga", "score_genes", "score_genes_cell_cycle"}
    | {"louvain"} & {*dir(scanpy.tl)},
    "pl": {"dotplot", "rank_genes_groups_dotplot"},
}


@pytest.mark.parametrize("module", REPLACED)
def test_all_else_is_scanpys_own(module):
    ours, theirs = getattr(sc, module), getattr(scanpy, module)
    names = {*theirs.__all__, *REPLACED[module]}
    assert {n for n in names if getattr(ours, n) is not getattr(theirs, n)} == REPLACED[module]
    assert names <= set(dir(ours)) >= set(getattr(sl, module).__all__)
    for name in REPLACED[module]:
        function, original = getattr(ours, name), getattr(theirs, name)
        assert original.__module__.startswith("scanpy.")
        assert inspect.signature(function) == inspect.signature(original)
        assert "scanpy's own help follows" in pydoc.render_doc(function)


@pytest.mark.parametrize("module", ["pp", "tl", "pl", "external.pp"])
def test_every_function_of_ours_can_be_sent_to_another_process(module):
    ours = vars(import_module(f"scanpy_lag.scanpy.{module}"))
    functions = [ours[name] for name in ours["__all__"] if name in ours]
    assert functions
    for function in functions:
        assert pickle.loads(pickle.dumps(function)) is function


def test_the_top_level():
    import scanpy_lag.scanpy.get as get
    from scanpy_lag.scanpy.preprocessing import log1p

    replaced = {n for n in scanpy.__all__ if getattr(sc, n) is not getattr(scanpy, n)}
    assert replaced == {"external", "pl", "pp", "tl"} & set(scanpy.__all__)
    assert (get, log1p, sc.pp.latent_log, sc.Prior) == (
        scanpy.get,
        sc.pp.log1p,
        sl.pp.latent_log,
        sl.Prior,
    )
    assert not hasattr(sc, "nothing")


@pytest.mark.containers(*containers.IN_MEMORY)
@pytest.mark.parametrize("normalise", [False, True])
@pytest.mark.parametrize("base", [None, 2])
def test_log1p_is_scanpys_bit_for_bit(adata, expected, container, normalise, base):
    counts = data.dense(adata.X)
    adata = container(adata)
    if normalise:
        sc.pp.normalize_total(adata)
    theirs = scanpy.pp.log1p(adata, base=base, copy=True)
    assert sc.pp.log1p(adata, base=base) is None
    assert (type(adata.X), adata.X.dtype, adata.uns["log1p"]) == (
        type(theirs.X),
        theirs.X.dtype,
        {"base": base},
    )
    close(adata.X, theirs.X, 0)
    close(adata.layers["counts"], counts, 0)
    depth = counts.sum(axis=1) if normalise else counts.sum(axis=1).mean()
    close(adata.var["lag_mu"], sl.fit_prior(counts, depth / 1e6).mu)
    assert "lag" not in adata.layers
    sc.pp.latent_log(adata)
    close(adata.layers["lag"], expected)


@pytest.mark.filterwarnings("ignore:.*densif")
def test_the_layer_can_be_added_after_scaling_and_subsetting(adata, expected):
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    adata = adata[:, :60].copy()
    sc.pp.scale(adata)
    sc.pp.latent_log(adata)
    close(adata.layers["lag"], expected[:, :60])


def test_log1p_of_anything_else_is_only_scanpys(adata):
    close(sc.pp.log1p(adata.X.copy()), np.log1p(data.dense(adata.X)), 0)
    adata.layers["other"] = adata.X.copy()
    theirs = scanpy.pp.log1p(adata, layer="other", copy=True)
    sc.pp.log1p(adata, layer="other")
    assert (list(adata.var), set(adata.uns)) == ([], set(theirs.uns))
    copied = sc.pp.log1p(adata, copy=True)
    assert ("lag_mu" in copied.var, "lag_mu" in adata.var) == (True, False)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "second"), [("pp.pca", "n_comps"), ("tl.leiden", "resolution")])
def test_an_editor_shows_scanpys_signature(name, second):
    jedi = import_or_skip("jedi")
    script = jedi.Script(
        f"import scanpy_lag.scanpy as sc\nsc.{name}(",
        project=jedi.Project(Path(sl.__file__).parents[1]),
        environment=jedi.InterpreterEnvironment(),
    )
    assert {each.params[1].name for each in script.get_signatures()} == {second}
