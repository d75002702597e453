"""What the fold changes of the test on samples are relative to, with all genes and with some."""

import numpy as np
import pytest
import scanpy

import scanpy_lag as sl
import scanpy_lag.scanpy as sc
from scanpy_lag._steps.markers import baseline
from tests import data, metrics
from tests.checks import close, refused
from tests.studies import N_GENES, study, table

#: These 24 genes rise fourfold, and no others change.
PATHWAY = np.arange(N_GENES) % 50 == 25


@pytest.fixture(scope="module")
def whole():
    return study("aaaabbbb", np.log(4) * PATHWAY, n_cells=20, donor_sd=0.1)


def composition(adata):
    return adata.uns["rank_genes_groups"]["params"]["composition"]


@pytest.mark.parametrize("sides", ["aaaabbbb", ["ab"] * 4, ["ab"] * 3 + list("aabb")], ids=str)
@pytest.mark.parametrize(("share", "sign"), [(0.3, 1), (0.4, -1)])
def test_changes_that_go_one_way_leave_the_other_genes_alone(sides, share, sign):
    rng = np.random.default_rng(1)
    changed = rng.random(N_GENES) < share
    effect = sign * changed * rng.uniform(np.log(1.4), np.log(4), N_GENES)
    result = table(study(sides, effect, n_cells=25, donor_sd=0.1))
    error = result["logfoldchanges"] - effect / np.log(2)
    close([error[changed].median(), error[~changed].median()], 0, 0.05)
    found = (result["pvals_adj"] < 0.05).to_numpy()
    assert found[changed].mean() > 0.6
    assert (~changed[found]).mean() < 0.07


@pytest.mark.parametrize("logged", [False, True])
def test_genes_kept_in_raw_give_the_result_of_the_whole(whole, logged):
    adata = data.log_normalised(whole) if logged else whole.copy()
    expected = table(adata, pts=True)
    adata.raw = adata
    part = adata[:, np.flatnonzero(PATHWAY)[::-1]].copy()
    result = table(part, use_raw=False, pts=True)
    assert composition(part) == "raw"
    columns = ["scores", "logfoldchanges", "pvals", "pct_nz_group"]
    close(result[columns], expected.loc[part.var_names, columns], 1e-5)


@pytest.mark.filterwarnings("ignore:Counts were recovered")
def test_raw_serves_where_too_few_genes_are_left_to_recover_their_counts(whole):
    adata = data.log_normalised(whole)
    expected = table(adata)
    adata.raw = adata
    part = adata[:, [625, 700, 800, 900]].copy()
    close(table(part, use_raw=False)["scores"], expected.loc[part.var_names, "scores"], 1e-5)


def test_raw_with_other_counts_is_not_tested_in_their_place(whole):
    adata = whole.copy()
    adata.raw = adata
    part = adata[:, PATHWAY].copy()
    part.obs["total_counts"] = data.row_sums(whole.X)
    part = data.thin(part, np.where(part.obs["side"] == "a", 0.25, 1), np.random.default_rng(0))
    close(table(part, use_raw=False)["logfoldchanges"].median(), 0, 0.25)
    assert composition(part) == "library_sizes"


def normalised_before(adata):
    return data.log_normalised(adata)[:, PATHWAY].copy()


def with_a_column_of_sizes(adata):
    scanpy.pp.calculate_qc_metrics(adata, percent_top=None, inplace=True)
    return adata[:, PATHWAY].copy()


def normalised_afterwards(adata):
    return data.log_normalised(with_a_column_of_sizes(adata))


def fitted_before(adata):
    sl.pp.latent_log(adata)
    return adata[:, PATHWAY].copy()


@pytest.mark.parametrize(
    "subset", [normalised_before, with_a_column_of_sizes, normalised_afterwards, fitted_before]
)
def test_a_pathway_keeps_its_rise_where_the_library_sizes_are_known(whole, subset, log):
    part = subset(whole.copy())
    result = table(part)
    assert any("relative to the library sizes" in line for line in log["info"])
    assert composition(part) == "library_sizes"
    close(result["logfoldchanges"].median(), 2, 0.2)


def test_a_pathway_keeps_its_rise_through_the_import(whole):
    part = normalised_before(whole)
    result = metrics.side_table(part, sc.tl.rank_genes_groups, sample_key="donor")
    close(result["logfoldchanges"].median(), 2, 0.2)


def test_a_panel_is_centred_on_its_own_genes(whole):
    part = whole[:, -300:].copy()
    close(table(part)["logfoldchanges"].median(), 0, 0.15)
    assert composition(part) == "genes"


def test_a_few_genes_are_refused_unless_they_are_the_whole_library(whole):
    part = whole[:, -20:].copy()
    with refused(part, "Only the 20 genes.*total_counts"):
        table(part)
    part.obs["total_counts"] = data.row_sums(part.X)
    close(table(part)["logfoldchanges"].median(), 0, 0.15)
    assert composition(part) == "library_sizes"


def test_variable_genes_are_never_taken_for_a_transcriptome(whole, monkeypatch):
    monkeypatch.setattr(baseline, "_LARGEST_SELECTION", 500)
    part = data.log_normalised(whole)[:, ::2].copy()
    part.var["highly_variable"] = True
    table(part)
    assert composition(part) == "library_sizes"


def test_most_of_the_library_or_very_many_genes_are_enough(whole, monkeypatch):
    adata = data.log_normalised(whole)
    without_rare = adata[:, 300:].copy()
    table(without_rare)
    monkeypatch.setattr(baseline, "_LARGEST_SELECTION", 1000)
    without_abundant = adata[:, :-100].copy()
    table(without_abundant)
    assert composition(without_rare) == composition(without_abundant) == "genes"
