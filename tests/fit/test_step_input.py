"""The steps find their counts in the objects that people have, and never use a stale fit."""

import anndata
import numpy as np
import pytest
import scanpy as sc

import scanpy_lag as sl
from tests import data
from tests.checks import close, refused, round_trip, untouched
from tests.speed import slow_except

pytestmark = pytest.mark.filterwarnings("ignore:.*densif")
GENES = ["gene1", "gene3", "gene8"]


def results(adata, **options):
    """Run each step on a copy of its own."""
    variable = sl.pp.highly_variable_genes(adata, 50, inplace=False, **options)
    marked = sl.tl.rank_genes_groups(adata, "label", copy=True, **options)
    table = sc.get.rank_genes_groups_df(marked, "type1").sort_values("names")
    plot = sl.pl.dotplot(adata, GENES, "label", return_fig=True, **options)
    scores = sl.pp.pca(adata, 5, copy=True, **options).obsm["X_pca"]
    return (
        variable["dispersions_norm"],
        table["scores"],
        plot.dot_color_df,
        plot.dot_size_df,
        scores,
    )


def assert_same(adata, expected, **options):
    with untouched(adata):
        found = results(adata, **options)
    for actual, desired in zip(found, results(expected), strict=True):
        close(actual, desired, 2e-3)


def scaled(adata, keep):
    counts, adata = adata.X.copy(), data.log_normalised(adata)
    if keep == "raw":
        adata.raw = adata.copy()
    else:
        adata.layers[keep] = counts
    sc.pp.scale(adata)
    return adata


def joined(adata, **options):
    return anndata.concat(
        [data.log_normalised(a, None) for a in (adata[:90], adata[90:])], **options
    )


OBJECTS = {
    "counts": lambda adata: adata,
    "logged": data.log_normalised,
    "joined": joined,
    "joined, with what they share": lambda adata: joined(adata, merge="same", uns_merge="same"),
    "scaled, counts in a layer": lambda adata: scaled(adata, "counts"),
    "scaled, logs in raw": lambda adata: scaled(adata, "raw"),
    "from raw": lambda adata: scaled(adata, "raw").raw.to_adata(),
}


@pytest.mark.parametrize("fitted_before", [pytest.param(False, marks=pytest.mark.slow), True])
@pytest.mark.parametrize(
    "name", slow_except(OBJECTS, "logged", "scaled, counts in a layer", "from raw")
)
def test_the_steps_stand_alone(adata, name, fitted_before):
    expected = sl.pp.latent_log(adata, copy=True)
    assert_same(OBJECTS[name](expected.copy() if fitted_before else adata), expected)


@pytest.mark.slow
def test_layer_names_the_counts(adata):
    expected, adata = sl.pp.latent_log(adata, copy=True), scaled(adata, "umis")
    with refused(adata, 'pass layer="umis"'):
        sl.pp.pca(adata)
    assert_same(adata, expected, layer="umis")
    sl.pp.pca(adata, layer="umis")
    assert_same(adata, expected)


@pytest.mark.parametrize("merge", slow_except([None, "first"], None))
def test_joined_samples_that_were_fitted_apart(adata, merge):
    parts = [sl.pp.latent_log(each, copy=True) for each in (adata[:90], adata[90:])]
    both = anndata.concat(parts, merge=merge, uns_merge=merge)
    with pytest.warns(UserWarning, match="fitted apart"):
        assert_same(both, adata)
    with pytest.warns(UserWarning, match="fitted apart"):
        sl.pp.pca(both)
    close(both.layers["lag"][:90], parts[0].layers["lag"], 0)


def test_selecting_genes_keeps_the_depths_of_all(adata):
    library = data.row_sums(adata.X)
    sl.pp.highly_variable_genes(adata, 50, subset=True)
    close(sl.pp.pca(adata, copy=True).obs["lag_depth"], library, 0)


def test_depths_come_from_raw_after_a_subset(adata):
    library, counts = data.row_sums(adata.X), adata.X.copy()
    adata = scaled(adata, "raw")
    adata.layers["counts"] = counts
    close(sl.pp.pca(adata[:, :60], copy=True).obs["lag_depth"], library, 0)


@pytest.mark.parametrize("fitted_before", slow_except([False, True], True))
def test_raw_has_more_genes(adata, fitted_before):
    expected = results(adata)
    adata = scaled(sl.pp.latent_log(adata, copy=True) if fitted_before else adata, "raw")[
        :, 2:60
    ].copy()
    with pytest.warns(UserWarning, match="58 genes.*400.*use_raw=True"):
        sl.tl.rank_genes_groups(adata, "label")
    assert len(adata.uns["rank_genes_groups"]["names"]) == 58
    sl.tl.rank_genes_groups(adata, "label", use_raw=True)
    close(
        sc.get.rank_genes_groups_df(adata, "type1").sort_values("names")["scores"],
        expected[1],
        1e-3,
    )
    for use_raw in (None, True):
        plot = sl.pl.dotplot(adata, GENES, "label", use_raw=use_raw, return_fig=True)
        close(plot.dot_color_df, expected[2])
        close(plot.dot_size_df, expected[3])
    with refused(adata, 'no "gene1"'):
        sl.pl.dotplot(adata, GENES, "label", use_raw=False)


@pytest.mark.parametrize(
    "then", slow_except(["nothing", "subset", "logged", "saved", "joined"], "nothing", "subset")
)
def test_replaced_counts_are_fitted_anew(fitted, tmp_path, then):
    stale = data.thin(fitted, 0.5, np.random.default_rng(0))
    if then == "subset":
        stale = stale[::2, :150].copy()
    fresh = anndata.AnnData(stale.X.copy(), stale.obs[["label"]], stale.var[[]])
    change = {
        "logged": data.log_normalised,
        "saved": lambda a: round_trip(a, tmp_path, "h5ad"),
        "joined": joined,
    }
    stale = change.get(then, lambda a: a)(stale)
    with pytest.warns(UserWarning, match="counts have changed"):
        sl.pp.pca(stale, 5)
    assert "lag" in stale.layers
    close(stale.obsm["X_pca"], sl.pp.pca(fresh, 5, copy=True).obsm["X_pca"], 1e-3)


def test_a_refit_removes_fields_whose_record_is_gone(adata):
    clean = sl.pp.latent_log(adata, copy=True)
    sl.pp.latent_log(old := data.log_normalised(adata), covariates="label", uncertainty=True)
    old = anndata.concat([old[:90], old[90:]], merge="same")
    old.X = adata.X
    sl.pp.latent_log(old)
    for name in ("obs", "var", "layers", "varm"):
        assert set(getattr(old, name).keys()) == set(getattr(clean, name).keys())


@pytest.mark.slow
def test_logging_another_layer_leaves_the_steps_on_x(adata):
    expected = adata.copy()
    unspliced = adata.layers["unspliced"] = data.thin(adata, 0.3, np.random.default_rng(0)).X
    sl.pp.log1p(adata, layer="unspliced")
    assert_same(adata, expected)
    sl.pp.log1p(adata)
    assert_same(adata, expected)
    close(adata.layers["unspliced_counts"], unspliced, 0)


@pytest.mark.slow
def test_fractional_counts_after_x_is_logged(adata):
    adata = sl.pp.latent_log(data.ambient_corrected(adata), values="counts", copy=True)
    assert_same(data.log_normalised(adata), adata)
    assert_same(scaled(adata, "counts"), adata)


def impute(adata):
    values = data.dense(adata.X)
    adata.X = (values + np.roll(values, 1, axis=0)) / 2


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::numba.core.errors.NumbaWarning")
@pytest.mark.parametrize(
    "correct",
    slow_except(
        [lambda a: sc.pp.combat(a, "label"), lambda a: sc.pp.regress_out(a, "depth"), impute],
        impute,
    ),
)
def test_pca_refuses_to_ignore_a_correction(adata, correct):
    counts, adata = adata.X.copy(), data.log_normalised(adata)
    adata.layers["counts"] = counts
    correct(adata)
    with pytest.raises(ValueError, match=r'layer="counts".*covariates'):
        sl.pp.pca(adata, 3)
    sl.pp.latent_log(adata, layer="counts", covariates=["label"], remove_covariates=True)
    sl.pp.pca(adata, 3)
    assert (
        adata.obsm.to_df().groupby(adata.obs["label"], observed=True).mean().abs().max(axis=None)
        < 1
    )


def test_harmless_arguments_of_scanpy(fitted):
    sl.pp.highly_variable_genes(fitted, n_top_genes=99, flavor="lag", n_bins=20)
    for variable, n_used in ((True, 99), (False, 400)):
        sl.pp.pca(fitted, svd_solver="arpack", zero_center=True, use_highly_variable=variable)
        assert fitted.varm["PCs"].any(axis=1).sum() == n_used
    sl.tl.rank_genes_groups(
        fitted, "label", method="lag", corr_method="bonferroni", rankby_abs=True
    )
    table = sc.get.rank_genes_groups_df(fitted, "type0")
    close(table["pvals_adj"], np.minimum(400 * table["pvals"], 1), 1e-12)
    assert table["scores"].abs().is_monotonic_decreasing


@pytest.mark.parametrize(
    ("function", "option"),
    [
        (sl.pp.pca, {"zero_center": False}),
        (sl.pp.highly_variable_genes, {"flavor": "seurat_v3"}),
        (sl.pp.highly_variable_genes, {"min_mean": 0.0125}),
        (sl.tl.rank_genes_groups, {"method": "wilcoxon", "groupby": "label"}),
    ],
)
def test_other_arguments_of_scanpy_name_the_remedy(fitted, function, option):
    with refused(fitted, f"Omit {next(iter(option))}, or call sc.*{function.__name__}"):
        function(fitted, **option)


def test_one_batch_of_a_fit_with_that_covariate(adata):
    adata.obs["batch"] = np.resize(["a", "b"], adata.n_obs)
    expected = sl.tl.rank_genes_groups(adata[::2], "label", copy=True)
    adata.raw = adata.copy()
    sl.pp.latent_log(adata, covariates="batch", remove_covariates=True)
    found = sl.tl.rank_genes_groups(adata[::2], "label", use_raw=True, copy=True)
    close(*(each.uns["rank_genes_groups"]["scores"]["type0"] for each in (found, expected)))
