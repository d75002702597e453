import numpy as np
import pytest
import scanpy as sc

import scanpy_lag as sl
from tests.checks import close, untouched

GENES = ["gene3", "gene1", "gene8"]


@pytest.mark.parametrize("transform", [sl.pp.latent_log, sl.pp.log1p])
def test_dotplot_values(adata, expected, transform):
    detected = (adata.to_df()[GENES] > 0).groupby(adata.obs["label"], observed=True).mean()
    means = [
        expected[adata.obs["label"] == label][:, [3, 1, 8]].mean(axis=0) for label in detected.index
    ]
    transform(adata)
    with untouched(adata):
        plot = sl.pl.dotplot(adata, GENES, "label", return_fig=True)
    close(plot.dot_size_df, detected, 1e-12)
    close(plot.dot_color_df, means)


def drawn(adata, genes=GENES, groupby="label", **options):
    return sl.pl.dotplot(adata, genes, groupby, return_fig=True, **options)


def test_dotplot_obeys_its_options(fitted):
    plain, labels = drawn(fitted), fitted.obs["label"]
    colors, counts = plain.dot_color_df, fitted.to_df()[GENES]
    close(
        drawn(fitted, standard_scale="var").dot_color_df,
        (colors - colors.min()) / np.ptp(colors.to_numpy(), axis=0),
    )
    close(
        drawn(fitted, mean_only_expressed=True).dot_color_df,
        fitted.to_df("lag")[GENES].where(counts > 0).groupby(labels, observed=True).mean(),
    )
    close(
        drawn(fitted, expression_cutoff=1).dot_size_df,
        (counts > 1).groupby(labels, observed=True).mean(),
    )
    axes = sl.pl.dotplot(fitted, GENES, "label", swap_axes=True, show=False)
    assert [tick.get_text() for tick in axes["mainplot_ax"].get_yticklabels()] == GENES
    fitted.var["symbol"] = fitted.var_names.str.upper()
    groups = {"first": ["GENE3", "GENE1"], "second": ["GENE1", "GENE8"]}
    close(drawn(fitted, groups, gene_symbols="symbol").dot_color_df, colors.iloc[:, [0, 1, 1, 2]])


@pytest.mark.parametrize("kind", ["categories", "text", "unused category"])
def test_dotplot_has_scanpys_dendrogram(fitted, kind):
    fitted.obs["label"] = (np.resize(["a", "b"], 300) + fitted.obs["label"].astype(object)).astype(
        "category"
    )
    sl.pp.pca(fitted, 5)
    order = sc.tl.dendrogram(fitted, "label", use_rep="X_pca", inplace=False)["categories_ordered"]
    sizes, label = drawn(fitted).dot_size_df, fitted.obs["label"]
    assert list(order) != list(label.cat.categories)
    fitted.obs["label"] = {
        "text": label.astype(str),
        "unused category": label.cat.add_categories("none"),
    }.get(kind, label)
    with untouched(fitted):
        plot = drawn(fitted, dendrogram=True)
    assert list(plot.categories_order) == list(order)
    close(plot.dot_size_df, sizes)


def test_a_column_of_obs_beside_the_genes(fitted):
    plot = sl.pl.dotplot(fitted, ["depth", "gene1"], "label", return_fig=True)
    means = fitted.obs.groupby("label", observed=True)["depth"].mean()
    close(plot.dot_color_df["depth"], means, 0.01)
