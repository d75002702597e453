"""The calls of real notebooks, with only the import changed."""

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy
from scipy import sparse
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import KNeighborsClassifier

import scanpy_lag as sl
import scanpy_lag.scanpy as sc
from tests import data, metrics
from tests.checks import close, round_trip

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*densif", "ignore::RuntimeWarning:scanpy", "ignore::numba.core.errors.NumbaWarning"
)


def prepared(adata, module=sc, target_sum=None):
    adata = adata.copy()
    module.pp.normalize_total(adata, target_sum=target_sum)
    module.pp.log1p(adata)
    return adata


def backend(adata, key="pca"):
    return adata.uns[key]["params"]["backend"]


def scale_twice(adata):
    sc.pp.scale(adata)
    sc.pp.scale(adata, max_value=4)


@pytest.mark.parametrize("logged_by", [sc, scanpy])
@pytest.mark.parametrize(
    "step",
    [
        lambda a: None,
        sc.pp.scale,
        lambda a: sc.pp.scale(a, max_value=3),
        lambda a: sc.pp.scale(a, zero_center=False),
        scale_twice,
    ],
)
def test_pca_is_ours_after_scaling(adata, logged_by, step, log):
    expected = sl.pp.pca(adata, 5, copy=True).obsm["X_pca"]
    adata.layers["counts"] = adata.X.copy()
    adata = prepared(adata, logged_by)
    step(adata)
    sc.tl.pca(adata, 5, svd_solver="arpack")
    close(adata.obsm["X_pca"], expected)
    assert (backend(adata), log["warning"]) == ("scanpy_lag", [])


def zero_a_gene(adata):
    adata.X = data.dense(adata.X)
    adata.X[:, 3] = 0


def change_some_cells(adata):
    adata.X = data.dense(adata.X)
    adata.X[:3] *= 1.2


CHANGES = {
    "square root": lambda a: setattr(a, "X", a.X.sqrt()),
    "binarised": lambda a: setattr(a, "X", (a.X > 0).astype("float32")),
    "weighted genes": lambda a: setattr(a, "X", data.dense(a.X) * np.linspace(1, 3, a.n_vars)),
    "smoothed": lambda a: setattr(a, "X", data.dense(a.X) + np.roll(data.dense(a.X), 1, axis=0)),
    "logged again": sc.pp.log1p,
    "a gene set to 0": zero_a_gene,
    "some cells changed": change_some_cells,
    "regressed by scanpy itself": lambda a: scanpy.pp.regress_out(a, "depth"),
    "regressed, then more": lambda a: (sc.pp.regress_out(a, "depth"), setattr(a, "X", np.abs(a.X))),
}


@pytest.mark.parametrize("change", CHANGES)
def test_pca_is_scanpys_after_any_other_change(logged, change, log):
    CHANGES[change](logged)
    expected = scanpy.pp.pca(logged, 5, copy=True).obsm["X_pca"]
    log["warning"].clear()
    sc.pp.pca(logged, 5)
    close(logged.obsm["X_pca"], expected, 0)
    assert (backend(logged), len(log["warning"])) == ("scanpy", 1)


@pytest.mark.parametrize(
    "step", ["combat", pytest.param("regress labels", marks=pytest.mark.slow), "regress numbers"]
)
def test_pca_removes_the_same_covariates(tmp_path, step):
    rng = np.random.default_rng(0)
    adata = data.simulate_types(600)
    batch = np.arange(600) % 2
    rates = adata.layers.pop("truth") + np.outer(batch, rng.normal(0, 0.7, 400))
    label, adata = (
        adata.obs["label"],
        data.from_log_rates(rates, adata.obs["depth"].to_numpy(), rng),
    )
    adata.obs = adata.obs.assign(
        label=label, batch=pd.Categorical(batch.astype(str)), dose=batch + rng.normal(0, 0.05, 600)
    )
    adata = prepared(adata)
    assert metrics.mixing(sc.pp.pca(adata, 30, copy=True).obsm["X_pca"], batch) < 10
    if step == "combat":
        sc.pp.combat(adata)
        adata.X = adata.X.copy()  # under pandas 3, scanpy leaves it read-only
    else:
        sc.pp.regress_out(adata, "batch" if "labels" in step else ["dose", "depth"])
    sc.pp.scale(adata, max_value=10)
    adata = round_trip(adata, tmp_path, "h5ad")
    sc.pp.pca(adata, 30)
    assert backend(adata) == "scanpy_lag"
    assert metrics.mixing(adata.obsm["X_pca"], batch) > 70
    assert metrics.purity(adata.obsm["X_pca"], label) > 95
    again = sl.pp.pca(adata[:50], reference=round_trip(adata, tmp_path, "zarr"), copy=True)
    close(again.obsm["X_pca"], adata.obsm["X_pca"][:50], 1e-3)


@pytest.mark.parametrize(
    ("function", "key", "options"),
    [
        ("pp.highly_variable_genes", "hvg", {"flavor": "cell_ranger", "n_top_genes": 50}),
        ("pp.highly_variable_genes", "hvg", {"min_mean": 0.0125, "max_mean": 3, "min_disp": 0.5}),
        ("pp.pca", "pca", {"zero_center": False}),
        ("tl.rank_genes_groups", "rank_genes_groups", {"groupby": "label", "method": "wilcoxon"}),
    ],
)
def test_scanpy_obeys_a_named_method(logged, log, function, key, options):
    module, name = function.split(".")
    theirs = logged.copy()
    for package, adata in ((sc, logged), (scanpy, theirs)):
        getattr(getattr(package, module), name)(adata, **options)
    assert backend(logged, key) == "scanpy"
    assert sum("falls back" in line for line in log["warning"]) == 1
    assert_same_results(logged, theirs)


def assert_same_results(ours, theirs):
    pd.testing.assert_frame_equal(ours.var, theirs.var)
    pd.testing.assert_frame_equal(ours.obsm.to_df(), theirs.obsm.to_df())
    if "rank_genes_groups" in theirs.uns:
        pd.testing.assert_frame_equal(
            *(sc.get.rank_genes_groups_df(a, None) for a in (ours, theirs))
        )


NOT_COUNTS = {
    "random": lambda x: np.random.default_rng(0).random(x.shape),
    "peaks": lambda x: sparse.csr_matrix((x > 0).astype("float32")),
    "TF-IDF": lambda x: 1e3 * x / x.sum(axis=1, keepdims=True) / (1 + (x > 0).mean(axis=0)),
    "CLR": lambda x: np.log1p(x / np.exp(np.log1p(x).mean(axis=0))),
}


@pytest.mark.parametrize("kind", NOT_COUNTS)
def test_without_counts_all_is_scanpys(adata, kind):
    adata.X = NOT_COUNTS[kind](data.dense(adata.X))
    results = []
    for package in (sc, scanpy):
        results.append(each := package.pp.log1p(adata, copy=True))
        package.pp.highly_variable_genes(each, n_top_genes=100)
        package.pp.pca(each, 5)
        package.tl.rank_genes_groups(each, "label")
    assert_same_results(*results)
    assert (set(results[0].layers), list(results[0].obs)) == (set(adata.layers), list(adata.obs))


def test_errors_are_scanpys_unless_ours_was_named(logged):
    with pytest.raises(ValueError, match="n_components"):
        sc.pp.pca(logged, 1000)
    with pytest.raises(ValueError, match="Omit min_mean"):
        sc.pp.highly_variable_genes(logged, flavor="lag", min_mean=0.1)


def test_markers_follow_scanpys_rule_for_raw(adata, logged):
    expected = sc.get.rank_genes_groups_df(sl.tl.rank_genes_groups(adata, "label", copy=True), None)
    logged.raw = logged
    sc.pp.highly_variable_genes(logged, n_top_genes=100, subset=True)
    sc.pp.regress_out(logged, "depth")
    sc.tl.rank_genes_groups(logged, "label")
    pd.testing.assert_frame_equal(sc.get.rank_genes_groups_df(logged, None), expected, atol=1e-4)
    assert logged.uns["rank_genes_groups"]["params"]["use_raw"]
    sc.tl.rank_genes_groups(logged, "label", use_raw=False)
    assert backend(logged, "rank_genes_groups") == "scanpy"
    sc.tl.rank_genes_groups(logged, "label", use_raw=False, method="lag")
    assert len(logged.uns["rank_genes_groups"]["names"]) == 100


def test_dots_fractions_filters_and_fold_changes(adata, logged):
    theirs = prepared(adata, scanpy)
    for package, each in ((sc, logged), (scanpy, theirs)):
        package.tl.rank_genes_groups(each, "label", pts=True)
        package.tl.filter_rank_genes_groups(each)
    for field in ("pts", "pts_rest"):
        close(*(each.uns["rank_genes_groups"][field] for each in (logged, theirs)), 1e-12)
    kept = [
        set(
            sc.get.rank_genes_groups_df(each, "type1", key="rank_genes_groups_filtered")[
                "names"
            ].dropna()
        )
        for each in (logged, theirs)
    ]
    assert len(kept[0] & kept[1]) > 0.7 * len(kept[0] | kept[1]) > 5
    plot = sc.pl.rank_genes_groups_dotplot(logged, n_genes=2, dendrogram=False, return_fig=True)
    detected = (adata.to_df() > 0).groupby(adata.obs["label"], observed=True).mean()
    close(plot.dot_size_df, detected[plot.dot_size_df.columns], 1e-12)


def test_samples_that_were_logged_apart(adata):
    adata = data.split(adata, 150, 0.4, np.random.default_rng(0))
    joined = anndata.concat([prepared(adata[adata.obs["side"] == side]) for side in "ab"])
    assert metrics.discoveries(joined, test=sc.tl.rank_genes_groups) == 0
    sc.pp.highly_variable_genes(joined, n_top_genes=200, batch_key="side")
    sc.pp.scale(joined)
    sc.pp.pca(joined, 30)
    assert (backend(joined), backend(joined, "hvg")) == ("scanpy_lag", "scanpy_lag")
    assert metrics.mixing(joined.obsm["X_pca"], joined.obs["side"]) > 80


def test_one_cluster_again():
    adata = prepared(data.simulate_types(900, median_depth=2000))
    sc.pp.scale(adata, max_value=10)
    part = adata[adata.obs["label"] == "type0"].copy()
    sc.pp.scale(part)
    sc.pp.pca(part, 4)
    assert (backend(part), np.isfinite(part.X).all()) == ("scanpy_lag", True)
    state = part.obsm["state"] - part.obsm["state"].mean(axis=0)
    assert np.linalg.lstsq(part.obsm["X_pca"], state)[1].sum() < 0.3 * (state**2).sum()


def test_ingest(ingest_runs, log):
    adata = data.simulate_types(700, median_depth=2000)
    reference = prepared(adata[:500], target_sum=1e4)
    sc.pp.highly_variable_genes(reference, n_top_genes=200)
    sc.pp.pca(reference, 10)
    sc.pp.neighbors(reference)
    own = sc.tl.ingest(reference[:50].copy(), reference, embedding_method="pca", inplace=False)
    close(own.obsm["X_pca"], reference.obsm["X_pca"][:50], 1e-3)

    shallow = prepared(data.thin(adata[500:], 0.3, np.random.default_rng(0)), target_sum=1e4)
    values = data.dense(prepared(adata[500:], target_sum=1e4).X)
    no_counts = anndata.AnnData(
        values + np.random.default_rng(0).normal(0, 0.01, values.shape), var=adata.var
    )
    plain, truth = reference.copy(), adata.obs["label"].array[500:]
    scanpy.pp.pca(plain, 10)
    scanpy.pp.neighbors(plain)
    exact = KNeighborsClassifier(15).fit(reference.obsm["X_pca"], reference.obs["label"])
    for query in (shallow, no_counts):
        theirs = scanpy.tl.ingest(query, plain, obs="label", embedding_method="pca", inplace=False)
        sc.tl.ingest(query, reference, obs="label", embedding_method="pca")
        assert exact.score(query.obsm["X_pca"], truth) > 0.99
        # The labels come from scanpy's approximate search, which misses a few cells in any PCA.
        right = [np.mean(each.obs["label"].array == truth) for each in (query, theirs)]
        assert right[0] > right[1] - 0.03
    assert len(log["warning"]) == 1


@pytest.mark.parametrize("legacy", [False, True])
def test_the_tutorials_gain_at_uneven_depth(public, legacy):
    from tests.benchmarks.pipelines import tutorial

    adata = data.split(public("kang_ifnb", 3), 1400, 0.25, np.random.default_rng(0))
    ours, theirs = (
        metrics.purity(tutorial(adata.copy(), m, legacy), adata.obs["label"]) for m in (sc, scanpy)
    )
    assert ours > theirs + 4


def test_a_programme_that_is_regressed_out_no_longer_splits_the_types():
    rng = np.random.default_rng(0)
    kind, z = rng.integers(3, size=600), rng.normal(size=600)
    types, slope = (rng.normal(size=(n, 800)) * (rng.random((n, 800)) < 0.1) for n in (3, 1))
    rates = rng.normal(6, 1.2, 800) + types[kind] + 0.7 * z[:, None] * slope
    adata = data.from_log_rates(rates, rng.lognormal(7, 0.4, 600), rng)
    adata.obs["z"] = z
    adata = prepared(adata)
    adata.X = adata.X.toarray()
    sc.pp.regress_out(adata, "z")
    sc.pp.pca(adata, 20)
    assert np.abs(np.corrcoef(z, adata.obsm["X_pca"].T)[0, 1:]).max() < 0.02
    assert np.abs(np.corrcoef(z**2, adata.obsm["X_pca"].T)[0, 1:]).max() < 0.02
    assert adata.uns["pca"]["lag"]["format_version"] == 3
    query = sc.AnnData(adata.layers["counts"], adata.obs[["z"]], adata.var[[]])
    close(sc.pp.pca(query, reference=adata, copy=True).obsm["X_pca"], adata.obsm["X_pca"], 1e-3)
    del query.obs["z"]
    with pytest.raises(ValueError, match='"z" regressed out'):
        sc.pp.pca(query, reference=adata)
    sc.pp.neighbors(adata)
    sc.tl.leiden(adata, flavor="igraph", n_iterations=2)
    assert adjusted_rand_score(kind, adata.obs["leiden"]) > 0.98


def test_regress_out_leaves_dendritic_cells_apart_from_t_cells(public):
    adata = public("pbmc3k", 3)
    adata = adata[adata.obs["label"].notna()].copy()
    adata.obs["total_counts"] = data.row_sums(adata.X)
    adata = prepared(adata, target_sum=1e4)
    scanpy.pp.highly_variable_genes(adata, n_top_genes=2000, subset=True)
    sc.pp.regress_out(adata, ["total_counts"])
    sc.pp.scale(adata, max_value=10)
    sc.pp.pca(adata, 40)
    label = adata.obs["label"].to_numpy(str)
    near = metrics.neighbours(adata.obsm["X_pca"], 15)[label == "DC"]
    assert np.char.endswith(label[near], " T").mean() < 0.04
