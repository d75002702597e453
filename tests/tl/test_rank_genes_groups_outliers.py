"""The test on samples leaves out a count that is wild in one sample, and says so."""

import numpy as np
import pandas as pd
import pytest

from tests import data
from tests.checks import close, round_trip
from tests.studies import EFFECT, N_GENES, bulk, study, study_in_runs, table, with_wild_sample

#: The 40 most abundant genes that do not change.
WILD = np.flatnonzero(EFFECT == 0)[-40:]
DESIGNS = {
    "unpaired": "a" * 8 + "b" * 8,
    "paired": ["ab"] * 8,
    "mixed": ["ab"] * 4 + list("aaabbb"),
}


def first_sample(adata):
    return (adata.obs["donor"] == "0") & (adata.obs["side"] == "a")


def discounted(adata):
    record = pd.DataFrame(adata.uns["rank_genes_groups"]["params"]["discounted"])
    return dict(zip(record["sample"], record["n_genes"], strict=True))


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(("as_rows", "fold"), [(bulk, 50), (lambda cells: cells, 20)])
def test_one_wild_sample_makes_no_discoveries(design, as_rows, fold):
    clean = as_rows(study(DESIGNS[design], EFFECT, n_cells=8))
    adata = with_wild_sample(clean, first_sample(clean), WILD, fold)
    result = table(adata)
    assert (result["pvals_adj"].iloc[WILD] < 0.05).sum() <= 2
    close(result["logfoldchanges"].iloc[WILD].mean(), 0, 0.1)
    assert 36 <= discounted(adata)["0"] <= 43


def test_a_real_change_is_found_despite_a_wild_sample():
    clean = bulk(study("a" * 8 + "b" * 8, EFFECT, n_cells=25))
    changed = np.flatnonzero(EFFECT)[-40:]
    result = table(with_wild_sample(clean, first_sample(clean), changed, 30)).iloc[changed]
    expected = table(clean[~first_sample(clean)].copy()).iloc[changed]
    assert (result["pvals_adj"] < 0.05).mean() > 0.5
    close(result["logfoldchanges"], expected["logfoldchanges"], 0.03)
    close(result["scores"], expected["scores"], 0.3)


def test_a_wild_sample_is_found_beside_a_covariate():
    clean = study_in_runs(["ax ay", "ax", "ay", "ax ay", "bx by", "bx", "by", "by"], n_cells=10)
    adata = with_wild_sample(clean, first_sample(clean), WILD, 30)
    close(table(adata, covariates="run")["logfoldchanges"].iloc[WILD].mean(), 0, 0.15)
    assert 36 <= discounted(adata)["0"] <= 43


def test_a_large_study_may_have_two_wild_samples_in_a_gene():
    clean = bulk(study("ab" * 25, n_cells=3))
    adata = with_wild_sample(clean, clean.obs["donor"].isin(["0", "2"]), WILD, 30)
    close(table(adata)["logfoldchanges"].iloc[WILD].mean(), 0, 0.1)
    assert min(discounted(adata)["0"], discounted(adata)["2"]) >= 38


def test_a_gene_of_one_sample_alone_is_no_discovery():
    adata = bulk(study(["ab"] * 6, n_cells=5))
    adata.X[:, 0] = 300 * first_sample(adata)
    assert table(adata)["pvals"].iloc[0] > 0.5


def test_a_count_like_those_of_the_other_side_is_kept():
    """Think of a Y gene. Without the one man among the women, it would tell the sides apart."""
    adata = bulk(study("aaaabbbb", n_cells=10))
    is_man = (adata.obs["side"] == "b") | first_sample(adata)
    adata = with_wild_sample(adata, is_man, WILD[:10], 50)
    table(adata)
    assert discounted(adata) == {}


def test_a_donor_that_is_high_in_both_conditions_is_kept():
    adata = bulk(study(["ab"] * 20, n_cells=10))
    adata = with_wild_sample(adata, adata.obs["donor"] == "0", WILD[:10], 30)
    table(adata)
    assert "0" not in discounted(adata)


def test_genes_that_vary_widely_among_all_samples_keep_most_counts():
    adata = bulk(
        study("aaaabbbb", n_cells=10, donor_sd=np.where(np.arange(N_GENES) < 1000, 0.1, 1.5))
    )
    table(adata)
    assert sum(discounted(adata).values()) < 20


def test_a_gene_that_switches_on_unevenly_keeps_its_strongest_response():
    """The zeros of the other side must not make the gene seem steady."""
    adata = bulk(study("a" * 6 + "b" * 14, n_cells=10))
    adata.X[:, :10] = 0
    adata.X[(adata.obs["side"] == "a").to_numpy(), :10] = np.c_[[300, 100, 10, 60, 20, 5]]
    table(adata)
    assert "0" not in discounted(adata)


def test_the_user_is_told_which_sample_and_how_often(log, tmp_path):
    clean = study("aaaabbbb", n_cells=10)
    table(clean)
    assert discounted(clean) == {}
    assert not log["warning"]

    adata = with_wild_sample(clean, first_sample(clean), WILD, 90)
    table(adata)
    assert discounted(round_trip(adata, tmp_path, "h5ad")) == {"0": 40}
    (warning,) = log["warning"]
    assert '"0" in 40' in warning

    adata = with_wild_sample(clean, first_sample(clean), WILD[:3], 90)
    table(adata)
    assert discounted(adata) == {"0": 3}
    assert len(log["warning"]) == 1
    assert any('"0" in 3' in line for line in log["info"])


@pytest.mark.parametrize("fold", [20, 50])
def test_one_wild_person_among_twenty(public, fold):
    people, rng = public("bulk_pickrell")[:20], np.random.default_rng(0)
    people = people[:, data.row_sums(people.X.T) > 400][:, :1200].copy()
    counts = data.dense(people.X).astype(int)
    counts[:10, 100:250] = rng.binomial(counts[:10, 100:250], 0.3)
    counts[10:, 250:400] = rng.binomial(counts[10:, 250:400], 0.3)
    counts[-1, :40] *= fold
    people.X, people.obs["side"] = counts, np.repeat(["a", "b"], 10)
    found = table(people, sample_key=None)["pvals_adj"].to_numpy() < 0.05
    assert found[100:400].sum() > 270
    assert found[:40].sum() <= 5
