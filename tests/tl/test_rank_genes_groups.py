import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import stats

import scanpy_lag as sl
from scanpy_lag._model.genes.tails import tail_score
from tests import data, metrics
from tests.checks import close, refused, round_trip

OURS = {"test": sl.tl.rank_genes_groups}


@pytest.mark.parametrize("reference", ["rest", "type0"])
def test_fields_come_from_the_counts(fitted, reference):
    fitted.obs.loc["cell0", "label"] = np.nan
    sl.tl.rank_genes_groups(
        fitted, "label", groups=["type1"], reference=reference, pts=True, key_added="de"
    )
    table = sc.get.rank_genes_groups_df(fitted, "type1", key="de")
    assert table["scores"].is_monotonic_decreasing
    close(table["pvals_adj"], stats.false_discovery_control(table["pvals"]), 1e-12)
    table, counts, label = (
        table.set_index("names").loc[fitted.var_names],
        data.dense(fitted.X),
        fitted.obs["label"],
    )
    inside = counts[label == "type1"]
    outside = counts[
        label.notna() & (label != "type1") if reference == "rest" else label == reference
    ]
    close(table["pct_nz_group"], (inside > 0).mean(axis=0), 1e-12)
    if reference == "rest":
        close(table["pct_nz_reference"], (outside > 0).mean(axis=0), 1e-12)
    measured = (inside.sum(axis=0) > 50) & (outside.sum(axis=0) > 50)
    inside, outside = (side[:, measured].sum(axis=0) / side.sum() for side in (inside, outside))
    close(table["logfoldchanges"][measured], np.log2(inside / outside), 0.03)


def test_scanpy_plots_accept_the_result(fitted):
    fitted.obs["cluster"] = fitted.obs["label"].cat.codes.astype(str)
    sl.tl.rank_genes_groups(fitted, "cluster", n_genes=7)
    assert fitted.uns["rank_genes_groups"]["names"].shape == (7,)
    assert len(sc.pl.rank_genes_groups(fitted, n_genes=5, show=False)) == 4
    assert sc.pl.rank_genes_groups_matrixplot(fitted, n_genes=2, dendrogram=False, show=False)


@pytest.mark.parametrize(
    ("size", "share"), [(1350, 0.5), (20, 1), (20, 0.5), (2680, 0.25), (1350, 0.1), (300, 0.1)]
)
def test_real_nulls(public, size, share):
    null = data.split(public("pbmc3k", 3), size, share, np.random.default_rng(size))
    sl.pp.latent_log(null, lazy=True)
    table = metrics.side_table(null, **OURS)
    assert (table["pvals_adj"] < 0.05).sum() <= 2
    assert (table["pvals"] < 1e-3).mean() < 2e-3


@pytest.mark.parametrize("share", [1, 0.3])
def test_twenty_cells_are_calibrated(share):
    null = data.split(
        data.simulate(600, np.geomspace(0.5, 20, 2000), 0.8), 20, share, np.random.default_rng(1)
    )
    sl.pp.latent_log(null, lazy=True)
    assert 0.03 < (metrics.side_table(null, **OURS)["pvals"] < 0.05).mean() < 0.065


@pytest.mark.parametrize(("size", "change"), [(20, 1.0), (300, 0.35)])
def test_power_is_at_least_wilcoxons(size, change):
    inside, effect = np.arange(600) < size, np.resize([change, -change, 0, 0, 0, 0], 2400)
    adata = data.simulate(600, np.geomspace(0.05, 5, 2400), 0.6, effect=np.outer(inside, effect))
    adata.obs["side"] = pd.Categorical(np.where(inside, "a", "b"))
    sl.pp.latent_log(adata, lazy=True)
    ours = metrics.side_table(adata, **OURS)["scores"]
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    theirs = metrics.side_table(adata, method="wilcoxon")["scores"]
    assert metrics.power(ours, effect != 0) >= metrics.power(theirs, effect != 0)


def test_known_markers(public):
    adata = public("pbmc3k", 3)
    sl.pp.latent_log(adata, lazy=True)
    sl.tl.rank_genes_groups(adata, "label", n_genes=25)
    known = {
        "B": "MS4A1 CD79A",
        "CD14+ Mono": "CD14 LYZ S100A8",
        "CD8 T": "CD8A",
        "DC": "FCER1A CST3",
        "FCGR3A+ Mono": "FCGR3A MS4A7",
        "Memory CD4 T": "IL7R",
        "NK": "GNLY NKG7",
        "Naive CD4 T": "LDHB",
        "Platelet": "PPBP",
    }
    for label, genes in known.items():
        assert set(genes.split()) <= set(adata.uns["rank_genes_groups"]["names"][label])


def test_bad_groups(fitted):
    with refused(fitted, 'Did you mean "type'):
        sl.tl.rank_genes_groups(fitted, "label", reference="typ1")
    fitted.obs["lonely"] = ["a"] + ["b"] * 299
    with refused(fitted, "two cells"):
        sl.tl.rank_genes_groups(fitted, "lonely")


def test_labels_are_converted_and_ordered_as_by_scanpy(fitted):
    codes = fitted.obs["label"].cat.codes
    fitted.obs = fitted.obs.assign(flag=codes == 0, number=codes * 4, text=(codes * 4).astype(str))
    before = fitted.obs.copy()
    for key, groups in (("flag", ("False", "True")), ("number", ("0", "4", "8", "12"))):
        sl.tl.rank_genes_groups(fitted, key)
        assert fitted.uns["rank_genes_groups"]["names"].dtype.names == groups
    pd.testing.assert_frame_equal(fitted.obs, before)
    theirs = sc.tl.rank_genes_groups(fitted, "text", layer="lag", copy=True)
    sl.tl.rank_genes_groups(fitted, "text")
    assert list(fitted.obs["text"].cat.categories) == list(theirs.obs["text"].cat.categories)
    assert fitted.uns["rank_genes_groups"]["names"].dtype.names == ("0", "4", "8", "12")


def test_a_slash_in_pts_is_reported(fitted, tmp_path):
    fitted.obs["label"] = fitted.obs["label"].cat.rename_categories({"type0": "CD4/CD8"})
    with pytest.warns(UserWarning, match="cannot save.*CD4/CD8"):
        sl.tl.rank_genes_groups(fitted, "label", pts=True)
    sl.tl.rank_genes_groups(fitted, "label")
    assert (
        "CD4/CD8"
        in round_trip(fitted, tmp_path, "h5ad").uns["rank_genes_groups"]["names"].dtype.names
    )


def test_a_tenfold_gap_in_depth_between_mixtures_of_types():
    null = data.split(
        data.simulate_types(2000, 1500, median_depth=2000), 1000, 0.1, np.random.default_rng(0)
    )
    assert metrics.discoveries(null, **OURS) <= 2


def test_knockdowns_in_small_groups_are_found_as_often_as_by_wilcoxon():
    inside, fallen = np.arange(500) < 25, np.arange(3000) % 100 == 99
    adata = data.simulate(
        500, np.resize([0.05] * 9 + [1.2], 3000), 0.5, effect=np.log(0.1) * np.outer(inside, fallen)
    )
    adata.obs["side"] = pd.Categorical(np.where(inside, "a", "b"))
    ours = metrics.side_table(adata, **OURS)
    theirs = metrics.side_table(data.log_normalised(adata), method="wilcoxon")
    assert ours["scores"][fallen].median() < theirs["scores"][fallen].median() < -3
    assert (ours["pvals_adj"][~fallen] < 0.05).sum() <= 2


@pytest.mark.slow
@pytest.mark.parametrize("size", [20, 380])
def test_the_bounded_tail_is_that_of_random_groups(size):
    rng = np.random.default_rng(0)
    values = np.log1p(rng.poisson(rng.lognormal(-0.5, 0.8, 400))) + rng.normal(0, 0.1, 400)
    values = stats.zscore(values)
    sums = np.array([rng.choice(values, size, replace=False).sum() for _ in range(100_000)])
    side = -1 if size < 200 else 1
    chances = np.array([1e-2, 1e-3])
    z = -np.quantile(sums * -side, chances) * side / sums.std()
    moments = np.array([[np.mean(values**k)] * 2 for k in range(8)])
    scores = tail_score(z, moments, np.full(2, 400.0), np.full(2, size / 400), np.zeros(2))
    close(np.abs(scores), stats.norm.isf(chances), 0.1)
    assert np.abs(z[1]) < stats.norm.isf(1e-3) - 0.15


def test_plots_are_not_sent_to_a_layer_of_other_counts(adata):
    sl.pp.latent_log(adata)
    adata.X = data.thin(adata, 0.5, np.random.default_rng(0)).X
    with pytest.warns(UserWarning, match="counts have changed"):
        sl.tl.rank_genes_groups(adata, "label")
    assert adata.uns["rank_genes_groups"]["params"]["layer"] is None
