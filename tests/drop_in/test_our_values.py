"""The import does not go silently wrong on the dense values of this package."""

import pytest
import scanpy

import scanpy_lag as sl
import scanpy_lag.scanpy as sc
from tests import data
from tests.checks import close, refused

GENES = {"first": ["gene8", "gene1"], "second": ["gene1", "gene3"]}


def in_x(fitted):
    moved = fitted.copy()
    moved.X = moved.layers.pop("lag")
    return moved


@pytest.mark.parametrize("place", ["layer", "X", "raw"])
def test_dots_are_sized_by_the_counts_and_coloured_by_the_values(fitted, place):
    options = {"layer": "lag"} if place == "layer" else {}
    adata = fitted if place == "layer" else in_x(fitted)
    if place == "raw":
        adata.raw = adata.copy()
        adata = adata[:, 100:].copy()
    plot = sc.pl.dotplot(adata, GENES, "label", return_fig=True, **options)
    of_counts = scanpy.pl.dotplot(fitted, GENES, "label", return_fig=True)
    of_values = scanpy.pl.dotplot(fitted, GENES, "label", layer="lag", return_fig=True)
    close(plot.dot_size_df, of_counts.dot_size_df, 0)
    close(plot.dot_color_df, of_values.dot_color_df)
    assert "mainplot_ax" in sc.pl.dotplot(adata, GENES, "label", show=False, **options)


def test_the_mean_of_expressed_cells(fitted):
    plot = sc.pl.dotplot(
        fitted, "gene1", "label", layer="lag", mean_only_expressed=True, return_fig=True
    )
    cells = (data.dense(fitted.X)[:, 1] > 0) & (fitted.obs["label"] == "type0")
    close(plot.dot_color_df.loc["type0", "gene1"], fitted.layers["lag"][cells, 1].mean())


def test_a_column_of_obs_beside_the_genes(fitted):
    names = ["gene1", "depth"]
    plot = sc.pl.dotplot(fitted, names, "label", layer="lag", return_fig=True)
    close(plot.dot_size_df, scanpy.pl.dotplot(fitted, names, "label", return_fig=True).dot_size_df)


def test_the_dot_plot_of_markers(fitted):
    sc.tl.rank_genes_groups(fitted, "label")
    options = {"n_genes": 2, "dendrogram": False, "return_fig": True}
    plot = sc.pl.rank_genes_groups_dotplot(fitted, layer="lag", **options)
    close(plot.dot_size_df, scanpy.pl.rank_genes_groups_dotplot(fitted, **options).dot_size_df, 0)


NAMED = {
    "seurat": lambda adata: sc.pp.highly_variable_genes(adata, flavor="seurat", n_top_genes=50),
    "uncentred": lambda adata: sc.pp.pca(adata, 4, zero_center=False),
    "filter_genes": lambda adata: sc.pp.filter_genes(adata, min_cells=3),
}


@pytest.mark.parametrize("name", NAMED)
def test_a_method_of_scanpys_is_refused_on_our_values_alone(fitted, name):
    moved = in_x(fitted)
    with refused(moved, "adata.X holds latent logs"):
        NAMED[name](moved)
    NAMED[name](data.log_normalised(fitted))


def test_scanpys_genes_and_pca_suit_the_layer_with_factors(adata):
    adata = in_x(sl.pp.latent_log(adata, n_factors=3, copy=True))
    NAMED["seurat"](adata)
    assert adata.uns["hvg"]["params"]["backend"] == "scanpy"
