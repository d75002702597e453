"""A short walk through the package, which CI also runs on the oldest and newest dependencies."""

import os

import anndata
import pytest
import scanpy as sc

import scanpy_lag as sl
import scanpy_lag.scanpy as drop_in
from tests import data, reference
from tests.checks import close, import_or_skip

# Old and unreleased dependencies warn about each other.
pytestmark = pytest.mark.filterwarnings(
    "default", "error::DeprecationWarning:scanpy_lag", "error::FutureWarning:scanpy_lag"
)


@pytest.fixture
def cells():
    return sl.datasets.pbmc700()


def in_obs(column):
    """Name a column for scanpy, whose preview preset reads every string as a path."""
    preview = os.environ.get("SCANPY_PRESET") == "scanpy-v2-preview"
    return f"obs.{column}" if preview else column


def test_the_shipped_counts(cells):
    assert (cells.shape, cells.X.sum(), cells.X.max()) == ((700, 765), 486651, 259)


def test_values_steps_and_plots(cells):
    sl.pp.latent_log(cells, "n_counts")
    offset = cells.obs[["n_counts"]].to_numpy(float) / 1e6
    prior = cells.var[["lag_mu", "lag_sigma2"]].to_numpy().T
    close(cells.layers["lag"], reference.omega_modes(data.dense(cells.X), offset, *prior))
    sl.pp.highly_variable_genes(cells, 300)
    sl.pp.pca(cells, 10)
    sl.tl.rank_genes_groups(cells, "bulk_labels")
    assert "CD79A" in sc.get.rank_genes_groups_df(cells, "CD19+ B")["names"][:5].tolist()
    plot = sl.pl.dotplot(cells, ["CD79A"], "bulk_labels", dendrogram=True, return_fig=True)
    assert plot.dot_size_df["CD79A"].idxmax() == "CD19+ B"
    assert len(sl.pl.depth_dependence(cells, 3, show=False).patches) == 6
    assert len(sl.pl.gene(cells, "CD79A", show=False)) == 2


def test_the_import(cells):
    drop_in.pp.normalize_total(cells, target_sum=1e4)
    expected = sc.pp.log1p(cells, copy=True)
    drop_in.pp.log1p(cells)
    assert (cells.X != expected.X).nnz == 0
    cells.raw = cells
    drop_in.pp.highly_variable_genes(cells, n_top_genes=300)
    drop_in.pp.regress_out(cells, in_obs("n_counts"))
    drop_in.pp.scale(cells, zero_center=True, max_value=10)
    drop_in.pp.pca(cells, 10)
    drop_in.tl.rank_genes_groups(cells, in_obs("bulk_labels"))
    backends = [cells.uns[key]["params"]["backend"] for key in ("hvg", "pca", "rank_genes_groups")]
    assert backends == ["scanpy_lag"] * 3
    assert "CD79A" in sc.get.rank_genes_groups_df(cells, "CD19+ B")["names"][:5].tolist()
    drop_in.pp.neighbors(cells)
    assert cells.obsp["distances"].shape == (700, 700)

    for module, each in ((drop_in, cells), (sc, expected)):
        module.tl.rank_genes_groups(each, in_obs("bulk_labels"), method="wilcoxon")
    close(*(sc.get.rank_genes_groups_df(each, None)["scores"] for each in (cells, expected)))


def test_the_import_keeps_the_kind_of_plot_that_scanpy_offers():
    usual = getattr(sc.pl, "legacy", sc.pl)
    assert (drop_in.pl.dotplot is not sc.pl.dotplot) == (sc.pl.dotplot is usual.dotplot)


def test_a_backed_file(cells, tmp_path):
    cells.write_h5ad(path := tmp_path / "cells.h5ad")
    opened = anndata.read_h5ad(path, backed="r+")
    sl.pp.log1p(opened)
    opened.file.close()
    close(anndata.read_h5ad(path).X, sl.pp.log1p(cells.X))


def test_containers(cells, container):
    if container.name == "dask":
        import_or_skip("dask.array")
    held = container(cells)
    sl.pp.latent_log(held)
    close(held.layers["lag"], sl.pp.latent_log(cells.X))
