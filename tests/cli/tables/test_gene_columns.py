"""Columns that describe genes, and samples whose names resemble theirs."""

import numpy as np
import pytest

from tests.cli.tables.examples import COUNTS, annotated, has_the_counts, tsv

ORDINARY_NAMES = "ambiguous not_aligned N_ambiguous start end type name CHR strand TPM counts ref"


@pytest.mark.parametrize("name", ORDINARY_NAMES.split())
def test_a_name_that_a_sample_could_have_changes_nothing(read, name):
    counts = (4 * COUNTS).rename(columns={"s1": name}).rename_axis(None)
    assert has_the_counts(read(tsv(counts), transpose=True), counts)
    assert has_the_counts(read(tsv(counts.T)), counts)
    assert has_the_counts(read(tsv(counts)), counts.T)
    assert read(tsv(counts, index=False)).shape == counts.shape


def test_start_and_end_are_positions_only_if_their_numbers_are(read, capsys):
    time_course = COUNTS.set_axis(["start", "middle", "end"], axis=1)
    assert has_the_counts(read(tsv(time_course), transpose=True))
    assert 'Read "start", "end" as counts' in capsys.readouterr().out
    assert has_the_counts(read(tsv(annotated(start=100, end=900)), transpose=True))
    assert has_the_counts(read(tsv(annotated(start=5_000_000)), transpose=True))


def test_a_length_may_be_zero_but_is_hardly_ever_small(read):
    assert has_the_counts(read(tsv(annotated(length=np.arange(40) + 1))))
    assert has_the_counts(read(tsv(annotated(Length=[0, *range(900, 939)]))))
    assert list(read(tsv(annotated(length=np.arange(40)))).obs_names) == ["length", *COUNTS]


@pytest.mark.parametrize("corner", ["Geneid", "gene_id", "Gene name"])
def test_a_corner_of_genes_turns_the_table_unless_it_was_left_there_by_transposing(read, corner):
    assert has_the_counts(read(tsv(COUNTS.rename_axis(corner))))
    assert has_the_counts(read(tsv(COUNTS.T.rename_axis(corner))))

    few_genes = COUNTS.T.set_axis([f"ENSG0000{k}" for k in range(3)])
    barcodes = COUNTS.T.rename(columns=lambda name: f"AAACATACAACCAC-{name}")
    for counts in (few_genes, barcodes):
        assert has_the_counts(read(tsv(counts.rename_axis(corner))), counts)
        assert has_the_counts(read(tsv(counts.T.rename_axis(corner))), counts)


def test_a_gene_name_turns_the_table_unless_its_rows_are_called_cells(read):
    assert has_the_counts(read(tsv(annotated(gene_name="A"))))
    perturbed = read(tsv(COUNTS.T.assign(gene_name="KLF1").rename_axis("cell_barcode")))
    assert has_the_counts(perturbed)
    assert list(perturbed.obs) == ["gene_name"]
