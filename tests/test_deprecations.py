"""Our own calls use nothing that scanpy or another dependency has deprecated.

pyproject.toml makes a deprecation warning an error if it points at our source. That cannot catch
one that is shown at the caller's line. So these tests use only arguments that no supported scanpy
has deprecated, and then a deprecation warning at their own lines must be our fault too.
"""

import warnings

import pytest
import scanpy

import scanpy_lag as sl
import scanpy_lag.scanpy as sc

pytestmark = pytest.mark.filterwarnings(
    f"error::DeprecationWarning:{__name__}", f"error::FutureWarning:{__name__}"
)


@pytest.mark.parametrize("category", [DeprecationWarning, FutureWarning])
@pytest.mark.parametrize("module", ["scanpy_lag._drop_in.pca", __name__])
def test_the_filters_are_in_force(category, module):
    with pytest.raises(category):
        warnings.warn_explicit("deprecated", category, "file.py", 1, module)


def preprocess(adata):
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=200)
    return adata


def test_a_notebook_through_the_import(adata, ingest_runs):
    query = preprocess(adata[:100].copy())
    sc.pp.pca(preprocess(adata), 10)
    sc.pp.neighbors(adata)
    sc.tl.leiden(adata, flavor="igraph", n_iterations=2)
    sc.tl.diffmap(adata)
    adata.uns["iroot"] = 0
    sc.tl.dpt(adata)
    sc.tl.rank_genes_groups(adata, "label")
    sc.tl.filter_rank_genes_groups(adata)
    sc.tl.score_genes(adata, ["gene1", "gene3"])
    sc.pl.dotplot(adata, ["gene1", "gene3"], "label", dendrogram=True, show=False)
    sc.pl.rank_genes_groups_dotplot(adata, n_genes=2, show=False)
    sc.tl.ingest(query, adata, obs="label", embedding_method="pca")
    assert adata.uns["pca"]["params"]["backend"] == "scanpy_lag"


def test_corrections_through_the_import(adata):
    preprocess(adata)
    sc.pp.regress_out(adata, "depth")
    sc.pp.scale(adata, max_value=10)
    sc.pp.pca(adata, 10)
    assert adata.uns["pca"]["params"]["backend"] == "scanpy_lag"


def test_our_own_functions(fitted):
    sl.pp.highly_variable_genes(fitted, 200)
    sl.pp.pca(fitted, 10)
    sl.tl.rank_genes_groups(fitted, "label")
    sl.pl.dotplot(fitted, ["gene1", "gene3"], "label", dendrogram=True, show=False)
    sl.pl.depth_dependence(fitted, 3, show=False)
    scanpy.pp.normalize_total(fitted)
    sl.pp.log1p(fitted)
    assert "log1p" in fitted.uns
