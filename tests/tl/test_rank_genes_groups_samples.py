"""The test on samples: calibrated across donors, and equal to a plain GLM where that applies."""

import numpy as np
import pytest
import scanpy
from scipy import sparse

import scanpy_lag as sl
import scanpy_lag.scanpy as sc
from tests import data, metrics
from tests.checks import close, refused, round_trip
from tests.studies import EFFECT, N_GENES, bulk, study, table

DESIGNS = {
    "unpaired": ["a"] * 4 + ["b"] * 4,
    "paired": ["ab"] * 4,
    "mixed": ["ab"] * 3 + ["a", "a", "b", "b"],
}


@pytest.mark.parametrize("design", DESIGNS)
def test_known_changes_are_found_at_their_size(design):
    adata = study(DESIGNS[design], EFFECT)
    result = table(adata)
    params = adata.uns["rank_genes_groups"]["params"]
    assert (params["method"], params["designs"]) == ("lag_samples", [design])
    found = (result["pvals_adj"] < 0.05).to_numpy()
    assert found[EFFECT != 0].mean() > 0.33
    assert (EFFECT[found] == 0).mean() < 0.12
    close((result["logfoldchanges"] * np.sign(EFFECT))[EFFECT != 0].mean(), 1, 0.07)


@pytest.mark.parametrize(
    "sides", ["aabb", "aaabbb", ["ab"] * 3, DESIGNS["mixed"], ["ab", "a", "b"]]
)
def test_null_p_values_are_uniform(sides):
    pvals = np.concatenate([table(study(sides, seed=seed))["pvals"] for seed in range(3)])
    assert 0.003 < np.mean(pvals < 0.01) < 0.017
    assert 0.44 < np.mean(pvals < 0.5) < 0.56


def test_donors_are_not_conditions(public):
    cells = public("kang_donors")
    cells = cells[(cells.obs["label"] == "CD14 Mono") & (cells.obs["condition"] == "ctrl")]
    null, _ = data.split_donors(cells, np.random.default_rng(0), changed=0, share=0.6)
    assert (table(null)["pvals_adj"] < 0.05).sum() <= 3
    assert (table(null, sample_key=None)["pvals_adj"] < 0.05).sum() > 20


def test_weights_on_cells_beat_plain_sums():
    rng = np.random.default_rng(0)
    adata = study(DESIGNS["unpaired"], donor_sd=0.05)
    adata = data.thin(adata, np.where(rng.random(adata.n_obs) < 0.85, 0.1, 1), rng)
    weighted, plain = (table(each)["logfoldchanges"][-400:].std() for each in (adata, bulk(adata)))
    assert weighted < 0.92 * plain


def test_genes_that_vary_wildly_between_donors_are_not_shrunk_to_the_rest():
    wild = np.arange(N_GENES) % 40 == 0
    result = table(study("aaabbb", donor_sd=np.where(wild, 1.5, 0.05)))
    assert (result["pvals_adj"] < 0.05).sum() <= 1


def test_one_induced_gene_does_not_make_the_others_fall():
    adata = study(DESIGNS["unpaired"], np.log(3000) * (np.arange(N_GENES) == 1000))
    result = table(adata)
    assert list(result.index[result["pvals_adj"] < 0.01]) == ["gene1000"]
    close(result["logfoldchanges"].median(), 0, 0.1)
    sl.tl.rank_genes_groups(adata, "side", sample_key="donor", mask_var=np.arange(N_GENES) >= 1197)
    shown = scanpy.get.rank_genes_groups_df(adata, "a").set_index("names")
    close(shown["pvals"], result.loc[shown.index, "pvals"], 1e-9)


def test_a_covariate_is_adjusted_for():
    adata = study("aaaaabbbbb", donor_sd=0.05)
    adata.obs["sex"] = np.where(adata.obs["donor"].isin(list("01235")), "f", "m")
    counts, linked = adata.X.toarray(), EFFECT != 0
    rows = np.ix_(adata.obs["sex"] == "m", linked)
    counts[rows] = np.random.default_rng(0).binomial(counts[rows].astype(int), 0.25)
    adata.X = sparse.csr_matrix(counts)
    assert table(adata)["logfoldchanges"][linked].mean() > 0.7
    for column in (adata.obs["sex"], (adata.obs["sex"] == "m") * 7.0):
        adata.obs["adjusted"] = column
        close(table(adata, covariates="adjusted")["logfoldchanges"][linked].mean(), 0, 0.06)


def test_samples_of_a_few_cells_count_for_little():
    adata = study("aaaabbbbab", EFFECT, donor_sd=0.1)
    whole = adata.obs["donor"].astype(int) < 8
    with_few, without = (
        table(adata[rows].copy()) for rows in (whole | ~adata.obs["donor"].duplicated(), whole)
    )
    assert np.corrcoef(with_few["scores"], without["scores"])[0, 1] > 0.97


def test_a_stray_cell_does_not_make_a_pair():
    adata = study("aaaabbbb", EFFECT, n_cells=100)
    expected = table(adata)["scores"]
    adata.obs.loc[["cell0", "cell100"], "side"] = "b"
    assert np.corrcoef(table(adata)["scores"], expected)[0, 1] > 0.99


def test_cells_without_a_group_are_left_out_in_the_import_too():
    adata = study("aaabbb")
    adata.obs.loc[adata.obs_names[::4], "side"] = np.nan
    result = metrics.side_table(adata, sc.tl.rank_genes_groups, sample_key="donor", pts=True)
    assert adata.uns["rank_genes_groups"]["params"]["designs"] == ["unpaired"]
    inside = adata[adata.obs["side"] == "a"].X
    close(result["pct_nz_group"], inside.getnnz(axis=0) / inside.shape[0], 1e-12)


def test_containers_and_logged_values_agree(container):
    adata = study(DESIGNS["mixed"], EFFECT, n_cells=10)
    close(table(container(data.log_normalised(adata))), table(adata), 1e-3)


def test_results_are_saved_and_plotted(tmp_path):
    adata = study(DESIGNS["mixed"], EFFECT, n_cells=10)
    table(adata)
    params = round_trip(adata, tmp_path, "h5ad").uns["rank_genes_groups"]["params"]
    assert params["designs"] == ["mixed"]
    assert scanpy.pl.rank_genes_groups(adata, show=False)


def test_few_rows_are_samples_by_themselves():
    rows = bulk(study("aaabbb", EFFECT))
    named = table(rows)
    close(table(rows, sample_key=None), named, 1e-9)
    assert (named["pvals_adj"] < 0.05).sum() > 15
    sc.pp.normalize_total(rows)
    sc.pp.log1p(rows)
    close(metrics.side_table(rows, sc.tl.rank_genes_groups), named, 1e-3)


def test_flies(public):
    adata = public("bulk_pasilla")
    adata.obs["side"] = adata.obs["label"].map({"treated": "a", "untreated": "b"})
    result = table(adata, sample_key=None)
    assert result.loc["FBgn0261552", "pvals_adj"] < 0.01  # pasilla, which was knocked down
    close(result.loc["FBgn0261552", "logfoldchanges"], -1.85, 0.2)
    assert 400 < (result["pvals_adj"] < 0.05).sum() < 1000


def test_bad_designs():
    adata = study("aaabbb", n_cells=10)
    donor = adata.obs["donor"].astype(int)
    adata.obs = adata.obs.assign(run=adata.obs["side"], site=donor.replace(5, 0).astype(str))
    adata.obs = adata.obs.assign(age=donor**2.0, weight=donor**3.0, size=donor % 2, dose=donor == 1)
    for match, options in {
        "1 sample and.*each needs two": {"sample_key": "run"},
        '"run" is confounded': {"covariates": "run"},
        '"depth" varies within a sample': {"covariates": "depth"},
        "leave none of the 6 samples": {"covariates": ["age", "weight", "size", "dose"]},
        "Name the samples with sample_key": {"sample_key": None, "covariates": "age"},
    }.items():
        for module in (sl, sc):
            with refused(adata, match):
                module.tl.rank_genes_groups(adata, "side", **{"sample_key": "donor"} | options)
    adata.obs.loc["cell3", "donor"] = np.nan
    with refused(adata, 'missing.*"cell3"'):
        table(adata)


def test_a_noisy_part_of_a_mixed_design_counts_for_little():
    """Donors differ so much that the unpaired ones tell next to nothing."""
    adata = study(["ab"] * 4 + ["a", "a", "b", "b"], EFFECT, donor_sd=0.8)
    pairs = adata[adata.obs["donor"].astype(int) < 4].copy()
    mixed, paired = (
        (table(each)["logfoldchanges"] - EFFECT / np.log(2)).std() for each in (adata, pairs)
    )
    assert mixed < 1.1 * paired
