"""Which way round a table is."""

import pytest

from tests.cli.tables.examples import COUNTS, TABLES, has_the_counts, tsv

#: Neither its names nor its corner tell anything.
UNCLEAR = COUNTS.set_axis(["A", "B", "C"], axis=1).rename_axis(None)
GENES = ["ENSMUSG000001", "FBgn00000", "AT1G010", "chr1:100-", "OTU_", "hsa-miR-", "gene"]
CELLS = ["AAACATACAACC", "stim_AAACATACAACCAC-1", "GSM11", "SRR7", "Sample ", "WT_", "cell"]


@pytest.mark.parametrize(
    "counts",
    [
        *(UNCLEAR.set_axis([f"{each}{k:02}" for k in range(40)]) for each in GENES),
        *(UNCLEAR.add_prefix(f"{each}-") for each in CELLS),
        UNCLEAR.rename({"g0": "RPL3", "g1": "CD3D", "g2": "MT-CO1"}),
        UNCLEAR.rename({"g0": "Slc17a7", "g1": "Sox10", "g2": "Gad1"}),
    ],
    ids=[*GENES, *CELLS, "human", "mouse"],
)
@pytest.mark.parametrize("corner", ["", "GENE", "cell"])
def test_names_decide_whatever_the_corner_says(read, counts, corner):
    assert has_the_counts(read(tsv(counts.rename_axis(corner))), counts)
    assert has_the_counts(read(tsv(counts.T.rename_axis(corner))), counts)


@pytest.mark.parametrize(
    "table",
    [
        UNCLEAR,
        UNCLEAR.T.rename_axis("gene_id"),  # a spreadsheet may have transposed it
        UNCLEAR.rename_axis("sample"),
        UNCLEAR.set_axis(["CD4", "CD8", "IL2"], axis=1),  # sorted or treated samples
        UNCLEAR.add_prefix("ACGTTGCAACGTTGCAACGT_", axis=0),  # guides
    ],
)
def test_a_table_that_nothing_settles_needs_a_flag(read, table):
    with pytest.raises(ValueError, match=r"pass --transpose.*pass --no-transpose"):
        read(tsv(table))
    assert has_the_counts(read(tsv(table), transpose=True), table)
    assert has_the_counts(read(tsv(table), transpose=False), table.T)


def test_a_corner_decides_if_the_shape_agrees(read):
    assert has_the_counts(read(tsv(UNCLEAR.rename_axis("Gene name"))))
    assert has_the_counts(read(tsv(UNCLEAR.T.rename_axis("sample_id"))))
    assert has_the_counts(read(tsv(UNCLEAR.rename_axis("barcode"))), UNCLEAR.T)


def test_a_gene_name_turns_the_table_unless_its_rows_are_called_cells(read):
    assert has_the_counts(read(tsv(UNCLEAR.assign(gene_name="A"))))
    perturbed = read(tsv(UNCLEAR.T.assign(gene_name="KLF1").rename_axis("cell_barcode")))
    assert has_the_counts(perturbed)
    assert list(perturbed.obs) == ["gene_name"]


def test_the_table_of_a_tool_either_way_round(read):
    table = TABLES["featureCounts"][0].rename(columns=dict(zip(COUNTS, "ABC", strict=True)))
    assert has_the_counts(read(tsv(table.T)))
    with pytest.raises(ValueError, match="Omit --no-transpose"):
        read(tsv(table), transpose=False)
