"""Headers and names of rows, either of which may be missing."""

import warnings

import numpy as np
import pandas as pd
import pytest

from tests.checks import close
from tests.cli.tables.examples import (
    COUNTS,
    HTSEQ,
    has_the_counts,
    tallies,
    tsv,
)


@pytest.mark.parametrize("header", [True, False, ["1", "2", "3"]])
def test_a_table_without_row_names_is_read_whole(read, header):
    close(read(COUNTS.to_csv(index=False, header=header), transpose=False).X, COUNTS, 0)


@pytest.mark.parametrize("corner", ["", "gene_id", "EntrezID", "#OTU ID"])
def test_names_that_are_numbers(read, corner):
    table = COUNTS.set_axis(pd.Index(np.arange(40) + 7, name=corner)).set_axis([5, 9, 6], axis=1)
    adata = read(table.to_csv(sep="\t"), transpose=True).T
    close(adata.X, COUNTS, 0)
    assert (adata.obs_names[0], adata.var_names[0]) == ("7", "5")


def test_names_in_the_last_column(read):
    adata = read(COUNTS.reset_index().iloc[:, ::-1].to_csv(index=False), transpose=True)
    assert list(adata.var_names) == list(COUNTS.index)
    assert (adata.to_df().T[COUNTS.columns].to_numpy() == COUNTS.to_numpy()).all()


@pytest.mark.parametrize(
    ("corner", "samples"),
    [("miRNA", [7, 7, 5]), ("Taxon", [205, 101, 102]), ("marker", [101, 102, 205])],
)
def test_samples_named_by_numbers(read, corner, samples):
    counts = COUNTS.rename({"g1": "albumin"}).set_axis(samples, axis=1).rename_axis(corner)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*names are not unique")
        assert has_the_counts(read(tsv(counts), transpose=True), counts)


def test_accessions_that_are_numbers(read):
    counts = COUNTS.set_axis(pd.Index(np.arange(40).astype(str), name="Accession"))
    assert has_the_counts(read(tsv(counts), transpose=True), counts)


@pytest.mark.parametrize("cell", ["NA", "", "#DIV/0!", "about 5"])
def test_a_bad_count_does_not_make_the_first_gene_a_header(read, cell):
    counts = COUNTS.astype(object)
    counts.iloc[0, 1] = cell
    with pytest.raises(ValueError, match=r"on line 1 is .* not a plain number"):
        read(tsv(pd.concat([counts, tallies(HTSEQ)]), header=False))


def test_a_single_line(read):
    close(read("1,2,3", transpose=False).X, [[1, 2, 3]], 0)
    with pytest.raises(ValueError, match="only one line"):
        read("cell,1,2,3")


@pytest.mark.parametrize(
    ("text", "advice", "mended"),
    [
        (COUNTS.to_csv(header=False), "Add a header", COUNTS.rename_axis(None).to_csv()),
        (
            COUNTS.set_axis([7, 7, 5], axis=1).rename_axis("g99").to_csv(),
            'write "id" in the first cell',
            COUNTS.set_axis([7, 7, 5], axis=1).rename_axis("id").to_csv(),
        ),
        (
            COUNTS.set_axis(range(40)).rename_axis("s0").to_csv(),
            'head the column "id"',
            COUNTS.set_axis(range(40)).rename_axis("id").to_csv(),
        ),
    ],
    ids=["no header", "a header of numbers", "ids that are numbers"],
)
@pytest.mark.filterwarnings("ignore:.*names are not unique")
def test_following_the_advice_gives_the_counts(read, text, advice, mended):
    with pytest.raises(ValueError, match=advice):
        read(text)
    close(read(mended, transpose=False).X, COUNTS, 0)


@pytest.mark.parametrize("corner", ["gene_id", ""])
def test_a_last_column_without_a_heading_is_refused(read, corner):
    text = COUNTS.rename_axis(corner).rename(columns={"s3": ""}).to_csv()
    with pytest.raises(ValueError, match=r"last column has no heading on line 1. Give it one"):
        read(text, transpose=True)


def test_a_blank_last_heading_is_rs_only_if_the_first_is_like_the_others(read):
    of_r = COUNTS.to_csv(index_label=False)
    assert has_the_counts(read(of_r, transpose=True))
    assert has_the_counts(read(of_r.replace("\n", ",\n"), transpose=True))
    saved_again = of_r.replace("s3", "s3,")
    assert list(read(saved_again, transpose=True).obs_names) == ["s1", "s2", "s3"]
    assert list(read("id," + saved_again, transpose=True).obs_names) == ["s1", "s2", "s3"]
    with pytest.raises(ValueError, match='If "Taxon" belongs above the second column'):
        read(COUNTS.rename_axis("Taxon").rename(columns={"s3": ""}).to_csv(), transpose=True)


def test_a_table_that_begins_in_the_second_column(read):
    assert has_the_counts(read("".join(f",{line}\n" for line in COUNTS.to_csv().splitlines())))


def test_names_in_a_last_column_without_a_heading_are_not_taken_for_rs_table(read):
    with pytest.raises(ValueError, match="last column has no heading"):
        read(COUNTS.assign(**{"": COUNTS.index}).to_csv(index=False))


def test_a_word_for_the_only_count_of_the_first_gene_is_no_heading(read):
    table = pd.concat([COUNTS, tallies(HTSEQ)])[["s1"]].astype(object)
    assert has_the_counts(read(tsv(table.rename_axis("Ensembl75"))), COUNTS[["s1"]])
    table.iloc[0, 0] = "about 5"
    with pytest.raises(ValueError, match="on line 1"):
        read(tsv(table, header=False))
