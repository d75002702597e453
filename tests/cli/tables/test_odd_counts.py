"""Annotations among the counts are refused, and true samples are neither dropped nor refused."""

import numpy as np
import pandas as pd
import pytest

from scanpy_lag._cli.tables.odd_counts import find_odd_samples
from tests.cli.tables.examples import advised, has_the_counts, tsv
from tests.cli.tables.layouts import LAYOUTS, annotations_for, fill

PUBLIC = ["bulk_pasilla", "bulk_yeast", "bulk_pickrell", "microbiome_globalpatterns", "pbmc3k"]


def as_table(counts):
    return pd.DataFrame(np.asarray(counts, int)).add_prefix("s").add_prefix("g", axis=0)


def simulate_bulk(n_genes=200, n_samples=4):
    rng = np.random.default_rng(0)
    rates = np.exp(rng.normal(3, 3, (n_genes, 1)) + rng.normal(0, 0.3, (n_genes, n_samples)))
    return as_table(rng.poisson(rates))


def sample_of(adata, n_samples, n_genes=600):
    rng = np.random.default_rng(0)
    samples = rng.permutation(adata.n_obs)[:n_samples]
    return as_table(adata[samples].to_df().to_numpy().T[rng.permutation(adata.n_vars)[:n_genes]])


def read_as_advised(read, text, **flags):
    """Read a table, and again with the flag that a refusal advises."""
    try:
        return read(text, **flags)
    except ValueError as refusal:
        return read(text, **advised(refusal), **flags)


def has_just_the_samples(read, name, counts, *, genes_in_rows):
    table = fill(name, counts, annotations_for(counts))
    text = tsv(table if genes_in_rows else table.T)
    return has_the_counts(read_as_advised(read, text, transpose=genes_in_rows), counts)


@pytest.mark.parametrize("name", LAYOUTS)
def test_following_the_advice_leaves_just_the_samples(read, name):
    assert has_just_the_samples(read, name, simulate_bulk(), genes_in_rows=True)


@pytest.mark.parametrize("name", ["BioMart, GC", "GEO, many annotations", "mothur"])
def test_annotations_in_rows(read, name):
    assert has_just_the_samples(read, name, simulate_bulk(), genes_in_rows=False)


@pytest.mark.parametrize("n_samples", [4, 60])
@pytest.mark.parametrize("data_set", PUBLIC)
def test_layouts_of_real_counts(read, public, data_set, n_samples):
    counts = sample_of(public(data_set), n_samples)
    wrong = [
        name for name in LAYOUTS if not has_just_the_samples(read, name, counts, genes_in_rows=True)
    ]
    assert not wrong


@pytest.mark.parametrize("data_set", PUBLIC)
def test_no_real_sample_is_named(public, data_set):
    assert not find_odd_samples(public(data_set)[:200].to_df().to_numpy(float).T)


@pytest.mark.parametrize("data_set", ["bulk_yeast", "deng_embryo", "marques_oligo", "baron_human"])
def test_no_real_sample_is_named_among_the_variable_genes(public, data_set):
    values = public(data_set)[:200].to_df().to_numpy(float).T
    variable = np.argsort(-values.var(axis=1) / (values.mean(axis=1) + 1e-9))[:500]
    assert not find_odd_samples(values[variable])


@pytest.mark.parametrize("kind", ["shallow", "failed", "empty", "deep", "other tissue"])
def test_an_unusual_library_is_read(read, kind):
    rng, counts = np.random.default_rng(1), simulate_bulk(n_genes=1000)
    libraries = {
        "shallow": rng.binomial(counts["s0"], 0.01),
        "failed": rng.poisson(0.05, len(counts)),
        "empty": 0,
        "deep": rng.poisson(100 * counts.mean(axis=1)),
        "other tissue": rng.poisson(counts["s0"] * np.exp(rng.normal(0, 2, len(counts)))),
    }
    counts["s0"] = libraries[kind]
    assert has_the_counts(read(tsv(counts), transpose=True), counts)


def test_a_library_that_shares_nothing_is_refused_until_a_flag_confirms_it(read):
    counts = simulate_bulk()
    counts["s0"] = np.random.default_rng(0).poisson(20, len(counts))
    with pytest.raises(ValueError, match='from gene to gene: "s0"') as refusal:
        read(tsv(counts))
    assert has_the_counts(read(tsv(counts), **advised(refusal.value, "counts")), counts)
    assert has_the_counts(read(tsv(counts), samples=["s*"]), counts)


def test_a_running_number_under_any_heading_is_refused(read):
    counts = simulate_bulk(n_samples=40)
    text = tsv(counts.T.assign(ROI7=1 + np.arange(40) // 9))
    assert has_the_counts(read_as_advised(read, text), counts)


def test_counts_of_which_a_few_are_estimates_are_not_refused(read):
    counts = simulate_bulk(n_samples=8).astype(float)
    counts.iloc[5, :3] += 0.5
    assert has_the_counts(read(tsv(counts.T)), counts)


def test_a_large_group_of_other_cells_is_not_named():
    counts = simulate_bulk(n_samples=200).to_numpy(float, copy=True)
    counts[:, :35] = np.random.default_rng(0).poisson(20, (len(counts), 35))
    assert not find_odd_samples(counts)
    assert list(find_odd_samples(counts[:, 33:])) == [0, 1]


def test_estimated_counts_are_not_named_for_their_fractions(read):
    counts = simulate_bulk()
    table = (counts * 1.01).round(2).assign(failed=0, bases=annotations_for(counts)["length"])
    with pytest.raises(ValueError, match="--annotations bases to"):
        read(tsv(table), transpose=True)


def test_columns_that_describe_the_cells(read):
    counts = simulate_bulk(n_samples=8)
    about = {"numOtus": 200, "MT%": np.linspace(1.5, 9, 8), "UMI": counts.sum()}
    assert has_the_counts(read_as_advised(read, tsv(counts.T.assign(**about))), counts)
    adata = read(tsv(counts.T.assign(library=counts.sum())), depth_key="library")
    assert list(adata.obs["library"]) == list(counts.sum())


def test_the_decimals_of_an_annotation_do_not_excuse_thousands_separators(read):
    counts = simulate_bulk().clip(upper=900_000)
    table = counts.map("{:,}".format).assign(GC=annotations_for(counts)["gc"])
    with pytest.raises(ValueError, match="thousands separator"):
        read(tsv(table), transpose=True)


@pytest.mark.parametrize(
    ("genes", "age"), [("ENSG", "Weight"), ("Gm", "Age"), ("Gm", "age in years")]
)
def test_whole_numbers_that_describe_the_cells(read, genes, age):
    counts = simulate_bulk(n_samples=8).add_prefix(genes, axis=0)
    table = counts.T.assign(batch=[1, 2] * 4)
    table.insert(0, age, [34, 71, 58, 49, 62, 25, 80, 66])
    assert has_the_counts(read_as_advised(read, tsv(table)), counts)


def test_genes_that_are_named_by_words_are_not_doubted(read):
    counts = simulate_bulk(n_genes=60)
    counts.index = [word + "x" * k for k in range(20) for word in ("Actb", "zen", "CG1")]
    assert has_the_counts(read(tsv(counts.T)), counts)
