"""scanpy on the X that we log and on the layer with factors, as docs/compatibility.md says.

Results are held against plain NumPy on the values, against the counts, or against the same call
after scanpy's own log1p.
"""

import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import scanpy_lag as sl
from tests import data, metrics
from tests.checks import close

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
GENES = ["gene1", "gene3", "gene8"]


def our_logs(counts, target_sum=None):
    adata = counts.copy()
    sc.pp.normalize_total(adata, target_sum=target_sum)
    sl.pp.log1p(adata)
    return adata


def layer_in_x(counts, n_factors):
    adata = sl.pp.latent_log(counts, n_factors=n_factors, copy=True)
    adata.layers["counts"], adata.X = adata.X, adata.layers["lag"].copy()
    return adata


@pytest.fixture
def ours(adata):
    return our_logs(adata)


@pytest.fixture
def theirs(adata):
    return data.log_normalised(adata, None)


@pytest.fixture(scope="module")
def _smooth(_types):
    return layer_in_x(_types, 8)


@pytest.fixture
def smooth(_smooth):
    return _smooth.copy()


@pytest.fixture(params=["ours", "smooth"])
def either(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def null(adata):
    return data.split(adata, 150, 0.2, np.random.default_rng(0))


def means_by_label(adata):
    return adata.to_df().groupby(adata.obs["label"], observed=True).mean()


def detection_by_label(counts):
    return (counts.to_df() > 0).groupby(counts.obs["label"], observed=True).mean()


def markers(adata, key="rank_genes_groups"):
    table = sc.get.rank_genes_groups_df(adata, None, key=key).dropna(subset="names")
    return table.set_index(["group", "names"]).sort_index()


def test_calculate_qc_metrics(adata, ours, smooth):
    def measure(each, **options):
        return sc.pp.calculate_qc_metrics(each, percent_top=None, **options)

    cells, genes = measure(ours)
    close(cells["n_genes_by_counts"], adata.X.getnnz(axis=1), 0)
    close(genes["n_cells_by_counts"], adata.X.getnnz(axis=0), 0)
    for each in (ours, smooth):
        close(measure(each, layer="counts")[0]["total_counts"], data.row_sums(adata.X), 0)
    close(measure(smooth)[0]["n_genes_by_counts"], adata.n_vars, 0)


def test_filter_genes(adata, ours, smooth):
    kept, _ = sc.pp.filter_genes(ours, min_cells=20, inplace=False)
    assert not kept.all()
    assert np.array_equal(kept, adata.X.getnnz(axis=0) >= 20)
    assert sc.pp.filter_genes(smooth, min_cells=20, inplace=False)[0].all()


def test_highly_variable_genes(ours, theirs, smooth):
    truth = data.simulate_types().layers["truth"].std(axis=0)

    def chosen(adata, **options):
        table = sc.pp.highly_variable_genes(adata, inplace=False, **options)
        return table["highly_variable"].to_numpy()

    for options in ({"n_top_genes": 100}, {}):
        of_ours, of_theirs = chosen(ours, **options), chosen(theirs, **options)
        assert (of_ours & of_theirs).sum() > 0.65 * max(of_ours.sum(), of_theirs.sum())
        assert truth[of_ours].mean() > 0.9 * truth[of_theirs].mean() > 1.2 * truth.mean()
    assert truth[chosen(smooth, n_top_genes=100)].mean() > 1.3 * truth.mean()
    assert chosen(smooth).sum() < 5


def test_the_cut_offs_of_the_legacy_tutorial(public):
    counts = public("pbmc3k", 3)
    counts = counts[counts.obs["label"].notna()].copy()
    purity = []
    for adata in (our_logs(counts, 1e4), data.log_normalised(counts)):
        sc.pp.highly_variable_genes(adata, min_mean=0.0125, max_mean=3, min_disp=0.5, subset=True)
        assert 1500 < adata.n_vars < 2500
        assert {"NKG7", "GNLY", "PPBP", "CD79A", "FCER1A"} <= set(adata.var_names)
        scaled = sc.pp.scale(data.dense(adata.X), max_value=10)
        purity.append(metrics.purity(sc.pp.pca(scaled, 30), counts.obs["label"]))
    assert purity[0] > purity[1] - 2


def test_scale(either):
    values = data.dense(either.X).astype(float)
    close(sc.pp.scale(either.X, copy=True), stats.zscore(values, ddof=1), 1e-2)


def test_scale_of_genes_without_counts(ours):
    few = ours[:10].copy()
    absent = few.X.getnnz(axis=0) == 0
    sc.pp.scale(few)
    assert absent.any()
    close(few.X[:, absent], 0, 0)


@pytest.mark.filterwarnings("ignore::numba.core.errors.NumbaPerformanceWarning")
def test_regress_out(either):
    values = data.dense(either.X).astype(float)
    design = np.column_stack([np.ones(either.n_obs), either.obs["depth"]])
    sc.pp.regress_out(either, "depth")
    close(either.X, values - design @ np.linalg.lstsq(design, values, rcond=None)[0], 1e-3)


def test_combat(either):
    before = means_by_label(either).std().mean()
    sc.pp.combat(either, "label")
    assert np.isfinite(either.X).all()
    assert means_by_label(either).std().mean() < 0.2 * before


def test_pca(null):
    mixing, purity = {}, {}
    for name, adata in {
        "log1p": data.log_normalised(null, None),
        "our X": our_logs(null),
        "layer": layer_in_x(null, None),
        "factors": layer_in_x(null, 8),
    }.items():
        sc.pp.highly_variable_genes(adata, n_top_genes=200)
        sc.pp.pca(adata, 30)
        mixing[name] = metrics.mixing(adata.obsm["X_pca"], null.obs["side"])
        purity[name] = metrics.purity(adata.obsm["X_pca"], null.obs["label"])
    assert min(mixing["our X"], mixing["factors"]) > mixing["log1p"] + 3 > mixing["layer"] + 3
    assert min(purity["our X"], purity["factors"]) > purity["log1p"] - 1


@pytest.mark.slow
def test_neighbors(either):
    sc.pp.pca(either, 10)
    sc.pp.neighbors(either)
    sc.tl.leiden(either, resolution=0.2, flavor="igraph", n_iterations=2)
    sc.tl.umap(either, maxiter=50)
    sc.tl.dendrogram(either, "label")
    assert adjusted_rand_score(either.obs["label"], either.obs["leiden"]) > 0.95
    assert metrics.purity(either.obsm["X_umap"], either.obs["label"]) > 95
    centres = pd.DataFrame(either.obsm["X_pca"]).groupby(either.obs["label"].to_numpy()).mean()
    close(either.uns["dendrogram_label"]["correlation_matrix"], np.corrcoef(centres))


@pytest.mark.parametrize("values", ["our X", "factors"])
def test_ingest(ingest_runs, adata, values):
    known, new = adata[:200].copy(), adata[200:].copy()
    if values == "our X":
        reference, new = our_logs(known, 1e3), our_logs(new, 1e3)
    else:
        reference = layer_in_x(known, 8)
        sl.pp.latent_log(new, prior=reference)
        new.X = new.layers["lag"]
    reference.var["highly_variable"] = True
    sc.pp.pca(reference, 10)
    sc.pp.neighbors(reference)
    sc.tl.ingest(new, reference, obs="label", embedding_method="pca")
    assert (new.obs["label"].to_numpy() == adata.obs["label"].to_numpy()[200:]).mean() > 0.97


@pytest.mark.parametrize("target_sum", [None, 1e4])
def test_rank_genes_groups(adata, target_sum):
    tables = []
    for each in (our_logs(adata, target_sum), data.log_normalised(adata, target_sum)):
        sc.tl.rank_genes_groups(each, "label", method="wilcoxon", pts=True)
        tables.append(markers(each))
    ours, theirs = tables
    close(ours["scores"], theirs["scores"], 5e-3)  # float32 may round two close values to a tie
    for column in ("pct_nz_group", "pct_nz_reference"):
        close(ours[column], theirs[column], 0)
    top = theirs["scores"].nlargest(100).index
    assert 0.8 < (ours["logfoldchanges"][top] / theirs["logfoldchanges"][top]).median() < 1.25
    assert np.isfinite(ours["logfoldchanges"]).all()


def test_the_t_test_between_depths(null):
    ours, theirs = our_logs(null), data.log_normalised(null, None)
    found = [metrics.discoveries(each, method="t-test") for each in (ours, theirs)]
    assert found[0] < found[1] / 5


def test_the_t_test_takes_smoothed_noise_for_evidence(adata):
    """A hundred genes are added whose rate is the same in every cell."""
    means = np.outer(data.row_sums(adata.X), np.full(100, 1e-3))
    adata = sc.AnnData(
        np.hstack([data.dense(adata.X), np.random.default_rng(0).poisson(means)], dtype="f4"),
        pd.DataFrame({"side": np.where(adata.obs["label"] == "type0", "a", "b")}, adata.obs_names),
    )
    on_sparse, on_factors = (
        (metrics.side_table(each, method="t-test")["pvals"][-100:] < 0.001).sum()
        for each in (our_logs(adata), layer_in_x(adata, 8))
    )
    assert on_sparse <= 1
    assert on_factors >= 5


def test_filter_rank_genes_groups(ours, theirs, smooth):
    kept = []
    for each in (ours, theirs, smooth):
        sc.tl.rank_genes_groups(each, "label")
        sc.tl.filter_rank_genes_groups(each)
        kept.append(set(markers(each, "rank_genes_groups_filtered").index))
    assert len(kept[0] & kept[1]) > 0.9 * len(kept[0] | kept[1]) > 20
    assert not kept[2]


def test_score_genes(either, theirs):
    sc.tl.rank_genes_groups(theirs, "label", n_genes=10)
    for each in (either, theirs):
        sc.tl.score_genes(each, theirs.uns["rank_genes_groups"]["names"]["type2"])
    assert np.corrcoef(either.obs["score"], theirs.obs["score"])[0, 1] > 0.9
    highest = either.obs["score"].nlargest((either.obs["label"] == "type2").sum()).index
    assert (either.obs["label"][highest] == "type2").mean() > 0.95


def test_dotplot(adata, ours, smooth):
    plot = sc.pl.dotplot(ours, GENES, "label", return_fig=True)
    close(plot.dot_size_df, detection_by_label(adata)[GENES], 1e-12)
    close(plot.dot_color_df, means_by_label(ours)[GENES])
    close(sc.pl.dotplot(smooth, GENES, "label", return_fig=True).dot_size_df, 1, 0)


def test_rank_genes_groups_dotplot(adata, ours, smooth):
    sc.tl.rank_genes_groups(ours, "label")
    options = {"n_genes": 1, "dendrogram": False, "return_fig": True}
    dots = sc.pl.rank_genes_groups_dotplot(ours, **options)
    genes = dots.dot_color_df.columns
    close(dots.dot_size_df, detection_by_label(adata)[genes], 1e-12)
    close(dots.dot_color_df, means_by_label(ours)[genes])
    close(sc.pl.rank_genes_groups_matrixplot(ours, **options).values_df, dots.dot_color_df)
    violins = sc.pl.rank_genes_groups_stacked_violin(ours, **options)
    close(violins.obs_tidy, ours.to_df()[genes])
    sl.tl.rank_genes_groups(smooth, "label")
    close(sc.pl.rank_genes_groups_dotplot(smooth, **options).dot_size_df, 1, 0)


def test_embedding(either):
    values = either.to_df()
    sc.pp.pca(either, 2)
    ax = sc.pl.embedding(either, "pca", color="gene3", sort_order=False, show=False)
    close(ax.collections[0].get_array(), values["gene3"])
    means = sc.pl.matrixplot(either, GENES, "label", return_fig=True).values_df
    close(means, means_by_label(either)[GENES])
    dots = sc.pl.violin(either, "gene3", "label", show=False).collections[-4:]
    close(np.sort(np.concatenate([d.get_offsets()[:, 1] for d in dots])), np.sort(values["gene3"]))
    image = sc.pl.heatmap(either, GENES, "label", show=False)["heatmap_ax"].images[0].get_array()
    close(np.sort(image, axis=0), np.sort(values[GENES], axis=0))


def test_obs_df(either):
    close(sc.get.obs_df(either, GENES), either.to_df()[GENES], 0)
    close(sc.get.aggregate(either, "label", "mean").layers["mean"], means_by_label(either))


def test_aggregate_counts_the_detected_cells(adata, ours):
    found, expected = (sc.get.aggregate(each, "label", "count_nonzero") for each in (ours, adata))
    close(found.layers["count_nonzero"], expected.layers["count_nonzero"], 0)
