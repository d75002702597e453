"""scanpy on the layer without factors, as docs/compatibility.md says.

Each row of that page's table has a test that is named after its first function.
"""

import re
from pathlib import Path

import numpy as np
import pytest
import scanpy as sc
from sklearn.metrics import adjusted_rand_score

import scanpy_lag as sl
from tests import data, metrics
from tests.benchmarks import gene_scores
from tests.checks import close

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
GENES = ["gene1", "gene3", "gene8"]


@pytest.fixture(params=["layer", "lazy layer"])
def either(request, adata):
    """An object, the `layer` to pass to scanpy, and the values that it should see."""
    sl.pp.latent_log(adata, lazy="lazy" in request.param)
    return adata, "lag", data.dense(adata.layers["lag"]).copy()


@pytest.fixture
def swapped(fitted):
    """The layer is in X, for the functions that take no layer."""
    swapped = fitted.copy()
    swapped.layers["counts"], swapped.X = fitted.X, fitted.layers["lag"].copy()
    return swapped


@pytest.fixture
def null(adata):
    null = data.split(adata, 150, 0.2, np.random.default_rng(0))
    sl.pp.latent_log(null)
    return null


def test_every_row_has_a_test():
    page = (Path(__file__).parents[1] / "docs" / "compatibility.md").read_text("utf-8")
    rows = re.findall(r"^\| `\w+\.(\w+)`", page, re.MULTILINE)
    assert len(rows) == 8
    assert [name for name in rows if f"test_{name}" not in globals()] == []


def test_calculate_qc_metrics(fitted, swapped):
    def detected(adata, **options):
        return sc.pp.calculate_qc_metrics(adata, percent_top=None, **options)[0][
            "n_genes_by_counts"
        ]

    close(detected(swapped, layer="counts"), fitted.X.getnnz(axis=1), 0)
    close(detected(fitted), fitted.X.getnnz(axis=1), 0)
    close(detected(swapped), fitted.n_vars, 0)


def test_filter_genes(fitted, swapped):
    assert not sc.pp.filter_genes(fitted, min_cells=20, inplace=False)[0].all()
    assert sc.pp.filter_genes(swapped, min_cells=20, inplace=False)[0].all()


def test_highly_variable_genes(fitted):
    best = sl.pp.highly_variable_genes(fitted, 100, inplace=False)["highly_variable"]
    on_layer = sc.pp.highly_variable_genes(fitted, layer="lag", inplace=False)["highly_variable"]
    assert (best & on_layer).sum() < 5


def test_scale(either):
    adata, layer, values = either
    sc.pp.scale(adata, layer=layer)
    varies = values.std(axis=0) > 0.01
    scaled = data.dense(adata.layers[layer] if layer else adata.X)[:, varies]
    close(
        scaled, (values - values.mean(axis=0))[:, varies] / values.std(axis=0, ddof=1)[varies], 1e-2
    )


@pytest.mark.filterwarnings("ignore::numba.core.errors.NumbaPerformanceWarning")
def test_regress_out(fitted, swapped):
    sc.pp.regress_out(fitted, "depth", layer="lag")
    sc.pp.regress_out(swapped, "depth")
    for values in (fitted.layers["lag"], swapped.X):
        close(np.corrcoef(fitted.obs["depth"], values[:, 3])[0, 1], 0, 1e-3)


def test_combat(fitted, swapped):
    def spread(values):
        return np.std(
            [values[fitted.obs["label"] == k].mean(axis=0) for k in ("type0", "type1")], axis=0
        ).mean()

    removed = sl.pp.latent_log(fitted, covariates="label", remove_covariates=True, copy=True)
    assert spread(removed.layers["lag"]) < 0.1 * spread(fitted.layers["lag"])
    assert spread(sc.pp.combat(swapped, "label", inplace=False)) < 0.5 * spread(swapped.X)


def test_pca(null):
    plain, ours = (
        metrics.mixing(each.obsm["X_pca"], null.obs["side"])
        for each in (sc.pp.pca(null, 30, layer="lag", copy=True), sl.pp.pca(null, 30, copy=True))
    )
    assert plain < 0.7 * ours


@pytest.mark.slow
def test_neighbors(fitted, swapped):
    sl.pp.pca(fitted, 10)
    sc.pp.pca(swapped, 10)
    for adata in (fitted, swapped):
        sc.pp.neighbors(adata)
        sc.tl.leiden(adata, 0.2, flavor="igraph", n_iterations=2)
        sc.tl.umap(adata, maxiter=20)
        sc.tl.dendrogram(adata, "leiden")
        assert adjusted_rand_score(adata.obs["label"], adata.obs["leiden"]) > 0.95
        assert np.isfinite(adata.obsm["X_umap"]).all()


def test_ingest(ingest_runs, fitted, swapped):
    def error(reference):
        sc.pp.neighbors(reference)
        projected = sc.tl.ingest(reference.copy(), reference, embedding_method="pca", inplace=False)
        return np.abs(projected.obsm["X_pca"] - reference.obsm["X_pca"]).max()

    for adata, pca in ((fitted, sl.pp.pca), (swapped, sc.pp.pca)):
        adata.var["highly_variable"] = True
        pca(adata, 10)
    assert error(fitted) > 1 > 1e-2 > error(swapped)


def test_rank_genes_groups(null):
    assert metrics.discoveries(null, method="wilcoxon", layer="lag") > 200
    assert metrics.discoveries(null, test=sl.tl.rank_genes_groups) <= 2
    sl.pp.latent_log(null, target_sum=1e3)
    sc.tl.rank_genes_groups(null, "label", layer="lag")
    assert sc.get.rank_genes_groups_df(null, None)["logfoldchanges"].isna().any()


def test_rank_genes_groups_dotplot(fitted):
    sl.tl.rank_genes_groups(fitted, "label")

    def colours(**options):
        plot = sc.pl.rank_genes_groups_dotplot(
            fitted, n_genes=1, dendrogram=False, return_fig=True, **options
        )
        return plot.dot_color_df

    for layer in (None, "lag"):
        means = fitted.to_df(layer).groupby(fitted.obs["label"], observed=True).mean()
        close(drawn := colours(layer=layer), means[drawn.columns])


def test_neighbors_of_few_genes(fitted):
    few = fitted[:, :50].copy()
    sl.pp.pca(few, 5)

    def graph(**options):
        return sc.pp.neighbors(few, copy=True, **options).obsp["distances"]

    close(graph(), graph(use_rep="X"), 0)
    assert (graph() != graph(use_rep="X_pca")).nnz


def test_filter_rank_genes_groups(swapped):
    sc.tl.rank_genes_groups(swapped, "label")
    sc.tl.filter_rank_genes_groups(swapped)
    assert (
        sc.get.rank_genes_groups_df(swapped, None, key="rank_genes_groups_filtered")["names"]
        .isna()
        .all()
    )
    sl.tl.rank_genes_groups(swapped, "label", pts=True)
    table = sc.get.rank_genes_groups_df(swapped, None, log2fc_min=1)
    assert len(table.query("pct_nz_group > 0.25 and pct_nz_reference < 0.5")) > 10


def test_score_genes(fitted, swapped):
    sl.tl.rank_genes_groups(fitted, "label", n_genes=10)
    for adata, layer in ((fitted, "lag"), (swapped, None)):
        sc.tl.score_genes(adata, fitted.uns["rank_genes_groups"]["names"]["type2"], layer=layer)
        assert adata.obs.groupby("label", observed=True)["score"].mean().idxmax() == "type2"


@pytest.fixture
def blood(public):
    counts = public("pbmc3k", 3)
    return counts[counts.obs["label"].notna()].copy()


def with_values(counts, kind):
    gene_scores.VALUES[kind](adata := counts.copy())
    return adata


def test_score_genes_follows_depth_on_the_layer_without_factors(blood):
    uneven = data.split(blood, blood.n_obs // 2, 0.25, np.random.default_rng(0))

    def dependence(kind):
        sc.tl.score_genes(adata := with_values(uneven, kind), gene_scores.T_CELL_GENES)
        t_cells = adata.obs[adata.obs["label"].str.endswith(" T")]
        return abs(t_cells["score"].corr(t_cells["side"] == "a"))

    assert dependence("default layer") > dependence("log1p") > dependence("30 factors")


def test_score_genes_cell_cycle(blood):
    def nk_cells_in_s(kind):
        adata = with_values(blood, kind)
        sc.tl.score_genes_cell_cycle(
            adata, s_genes=gene_scores.S_GENES, g2m_genes=gene_scores.G2M_GENES
        )
        return (adata.obs["phase"][adata.obs["label"] == "NK"] == "S").mean()

    assert min(nk_cells_in_s("default layer"), nk_cells_in_s("30 factors")) > 0.8
    assert nk_cells_in_s("log1p") < 0.5


def test_dotplot(fitted, swapped):
    assert sl.pl.dotplot(fitted, GENES, "label", return_fig=True).dot_size_df.min(axis=None) < 0.5
    for adata, layer in ((fitted, "lag"), (swapped, None)):
        close(sc.pl.dotplot(adata, GENES, "label", layer=layer, return_fig=True).dot_size_df, 1, 0)


def test_embedding(either):
    adata, layer, values = either
    sl.pp.pca(adata, 2)
    options = {"layer": layer, "show": False}
    ax = sc.pl.embedding(adata, "pca", color="gene3", sort_order=False, **options)
    close(ax.collections[0].get_array(), values[:, 3])
    means = sc.pl.matrixplot(adata, GENES, "label", layer=layer, return_fig=True).values_df
    close(means.loc["type1"], values[adata.obs["label"] == "type1"][:, [1, 3, 8]].mean(axis=0))
    assert sc.pl.violin(adata, "gene3", "label", **options) is not None
    assert "heatmap_ax" in sc.pl.heatmap(adata, GENES, "label", **options)


def test_obs_df(either):
    adata, layer, values = either
    close(sc.get.obs_df(adata, GENES, layer=layer), values[:, [1, 3, 8]])
    means = sc.get.aggregate(adata[:, GENES].to_memory(), "label", "mean", layer=layer).layers[
        "mean"
    ]
    close(means[1], values[adata.obs["label"] == "type1"][:, [1, 3, 8]].mean(axis=0))
