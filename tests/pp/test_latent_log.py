"""What `latent_log` writes to an object, and what it leaves alone. tests/model tests its values."""

import numpy as np
import pandas as pd
import pytest
import scanpy as sc

import scanpy_lag as sl
from tests import data, metrics
from tests.checks import STORES, close, refused, round_trip, untouched


def test_layer_key_and_copy(adata, expected):
    adata.layers["umis"], adata.X = adata.X, -adata.X
    with untouched(adata):
        result = sl.pp.latent_log(adata, layer="umis", key_added="z", copy=True)
    close(result.layers["z"], expected)
    assert {"z_mu", "z_sigma2", "z_converged"} <= set(result.var)
    sl.pp.pca(result, 3, lag_key="z")
    with refused(result, 'Name one of "z"'):
        sl.pp.pca(result)
    with refused(adata, "overwrite the input"):
        sl.pp.latent_log(adata, layer="umis", key_added="umis")


def test_second_call_replaces_the_first(adata):
    clean = sl.pp.latent_log(adata, copy=True)
    sl.pp.latent_log(adata, covariates="label", uncertainty=True, base=2)
    with untouched(clean):
        sl.pp.latent_log(adata)
    pd.testing.assert_frame_equal(adata.var, clean.var)
    assert (set(adata.layers), set(adata.varm), adata.uns) == (set(clean.layers), set(), clean.uns)


@pytest.mark.parametrize("function", [sl.pp.latent_log, sl.pp.log1p])
@pytest.mark.parametrize("where", ["_matrix.stored_values.spans", "_store.commit._apply"])
def test_interrupt_changes_nothing(adata, monkeypatch, function, where):
    def interrupt(*_):
        monkeypatch.undo()
        raise KeyboardInterrupt

    sl.pp.latent_log(adata, key_added="other")
    sc.pp.normalize_total(adata)
    monkeypatch.setattr(f"scanpy_lag.{where}", interrupt)
    with refused(adata, None, KeyboardInterrupt):
        function(adata)


@pytest.mark.parametrize("kind", STORES)
def test_results_survive_storage_and_subsetting(fitted, tmp_path, kind):
    sl.pp.highly_variable_genes(fitted, 100)
    sl.pp.pca(fitted, 5)
    sl.tl.rank_genes_groups(fitted, "label", pts=True)
    part = round_trip(fitted, tmp_path, kind)[::2, ::3].copy()
    close(
        sl.pp.latent_log(part.X, part.obs["lag_depth"], prior=sl.Prior.from_anndata(part)),
        part.layers["lag"],
    )
    close(part.obs["lag_depth"], data.row_sums(fitted.X)[::2])


@pytest.fixture
def normalised(adata):
    adata = adata.copy()
    sc.pp.normalize_total(adata, target_sum=1e4)
    return adata


@pytest.mark.containers("dense", "csr", "csc", "dask", "dask_csr")
@pytest.mark.parametrize("base", [None, 2])
def test_normalised_counts_are_logged_as_by_log1p(adata, normalised, container, base, log):
    held = container(normalised)
    kind = type(held.X)
    sl.pp.latent_log(held, "depth", base=base)
    assert (type(held.X), held.uns["log1p"]) == (kind, {"base": base})
    assert log["warning"] == []
    assert any("Logged adata.X" in line for line in log["info"])
    close(held.X, sl.pp.log1p(normalised.X, base=base), 1e-6)
    close(held.layers["counts"], adata.X, 0)
    close(held.layers["lag"], sl.pp.latent_log(adata.X, adata.obs["depth"], base=base))


def test_a_layer_a_copy_and_a_view_are_logged_alone(normalised):
    expected = sl.pp.log1p(normalised.X, copy=True)
    normalised.layers["mine"] = normalised.X.copy()
    with untouched(normalised):
        close(sl.pp.latent_log(normalised, copy=True).X, expected, 0)
        sl.pp.latent_log(view := normalised[:100])
        of_layer = sl.pp.latent_log(normalised, layer="mine", copy=True)
    close(view.X, expected[:100], 0)
    close(of_layer.layers["mine"], expected, 0)
    close(of_layer.X, normalised.X, 0)


@pytest.mark.parametrize("given", ["raw counts", "logs", "rates", "scaled"])
def test_any_other_x_is_left_alone(adata, normalised, given):
    options = {"depth_key": "depth", "values": "rates"} if given == "rates" else {}
    adata = {"raw counts": adata, "logs": data.log_normalised(adata)}.get(given, normalised)
    if given == "scaled":
        sl.pp.latent_log(adata)
        adata.X = sc.pp.scale(data.dense(adata.X), max_value=10)
    before, was_logged = adata.X.copy(), "log1p" in adata.uns
    sl.pp.latent_log(adata, **options)
    sl.pp.latent_log(adata)
    close(adata.X, before, 0)
    assert ("log1p" in adata.uns) == was_logged


@pytest.mark.containers("backed")
def test_a_file_is_not_logged_and_the_log_says_so(normalised, expected, container, log):
    sl.pp.latent_log(held := container(normalised, mode="r+"))
    close(held.X[:], normalised.X, 0)
    close(held.layers["lag"], expected)
    assert "not logged" in log["warning"][0]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("legacy", [False, True])
def test_scanpys_tutorials_run_to_their_last_plot_with_one_line_replaced(public, legacy):
    def tutorial(log1p):
        adata = public("pbmc3k", 3)
        adata = adata[adata.obs["label"].notna()].copy()
        adata.var["mt"] = adata.var_names.str.startswith("MT-")
        sc.pp.calculate_qc_metrics(adata, qc_vars=["mt"], inplace=True, percent_top=None)
        sc.pp.normalize_total(adata, target_sum=1e4 if legacy else None)
        log1p(adata)
        if legacy:
            sc.pp.highly_variable_genes(adata, min_mean=0.0125, max_mean=3, min_disp=0.5)
            adata.raw = adata
            adata = adata[:, adata.var["highly_variable"]].copy()
            sc.pp.regress_out(adata, ["total_counts", "pct_counts_mt"])
            sc.pp.scale(adata, max_value=10)
        else:
            sc.pp.highly_variable_genes(adata, n_top_genes=2000)
        sc.pl.highly_variable_genes(adata, show=False)
        sc.pp.pca(adata)
        return adata

    ours, theirs = tutorial(lambda a: sl.pp.latent_log(a, "total_counts")), tutorial(sc.pp.log1p)
    purity = [metrics.purity(each.obsm["X_pca"], each.obs["label"]) for each in (ours, theirs)]
    assert purity[0] > purity[1] - 5  # docs/benchmarks.md reports the loss on this set
    sc.pp.neighbors(ours)
    sc.tl.umap(ours, maxiter=50)
    sc.tl.leiden(ours, resolution=0.7, flavor="igraph", n_iterations=2)
    sc.pl.umap(ours, color=["leiden", "CST3"], show=False)
    sc.tl.rank_genes_groups(ours, "leiden", method="wilcoxon")
    b_cells = ours.obs["leiden"][ours.obs["label"] == "B"].mode()[0]
    markers = sc.get.rank_genes_groups_df(ours, b_cells).head(10)
    assert {"CD79A", "MS4A1"} <= set(markers["names"])
    assert np.all((markers["logfoldchanges"] > 1) & (markers["logfoldchanges"] < 10))
    sc.pl.rank_genes_groups_dotplot(ours, n_genes=3, show=False)
    sc.pl.stacked_violin(ours, ["CD79A", "LYZ"], groupby="leiden", show=False)
