"""A short walk through the package, which CI also runs on the oldest and newest dependencies."""

import anndata
import pytest
import scanpy as sc

import scanpy_lag as sl
from tests import data, reference
from tests.checks import close

# Old and unreleased dependencies warn about each other.
pytestmark = pytest.mark.filterwarnings("default")


@pytest.fixture
def cells():
    return sl.datasets.pbmc700()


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


def test_a_backed_file(cells, tmp_path):
    cells.write_h5ad(path := tmp_path / "cells.h5ad")
    opened = anndata.read_h5ad(path, backed="r+")
    sl.pp.log1p(opened)
    opened.file.close()
    close(anndata.read_h5ad(path).X, sl.pp.log1p(cells.X))


def test_dask(cells):
    da = pytest.importorskip("dask.array")
    close(sl.pp.latent_log(da.from_array(data.dense(cells.X), 300)), sl.pp.latent_log(cells.X))
