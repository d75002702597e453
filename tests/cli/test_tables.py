"""The tables that RNA-seq tools write."""

import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

from scanpy_lag._cli.count_table import read_count_table
from scanpy_lag._cli.tenx_folder import read_10x_folder
from tests.checks import close

COUNTS = pd.DataFrame(
    np.random.default_rng(0).poisson(30, (40, 3)), [f"g{k}" for k in range(40)], ["s1", "s2", "s3"]
).rename_axis("Geneid")
EXONS = {"Chr": "1;1;1", "Start": "5;90;200", "End": "50;130;900", "Strand": "+;+;+"}
HTSEQ = ["__no_feature", "__ambiguous", "__too_low_aQual", "__not_aligned"]
STAR = ["N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous"]


@pytest.fixture
def read(tmp_path):
    def from_text(text, **options):
        (tmp_path / "table.txt").write_text(text)
        return read_count_table(tmp_path / "table.txt", **options)

    return from_text


def tallies(names):
    return pd.DataFrame(9000, names, COUNTS.columns)


def annotated(**columns):
    return pd.DataFrame(columns, COUNTS.index).join(COUNTS)


TABLES = {
    "featureCounts": (annotated(**EXONS, Length=np.arange(40) + 700), [*EXONS, "Length"]),
    "numbered chromosomes": (annotated(chr=np.arange(40) % 3, Start=7), ["chr", "Start"]),
    "gene_name": (annotated(gene_name=["1", *[f"A{k}" for k in range(39)]]), ["gene_name"]),
    "text last": (COUNTS.assign(description=["a, b", ""] + ["kinase 2"] * 38), ["description"]),
    "HTSeq": (pd.concat([COUNTS, tallies(HTSEQ)]), []),
    "STAR": (pd.concat([tallies(STAR), COUNTS]), []),
}


@pytest.mark.parametrize("sep", ["\t", ","])
@pytest.mark.parametrize("name", TABLES)
def test_annotations_go_to_var_and_tallies_are_dropped(read, capsys, name, sep):
    table, about = TABLES[name]
    comment = '# Program:featureCounts v2.0.6; Command:"featureCounts" "-T" "4"\n'
    adata = read(comment * (name == "featureCounts") + table.to_csv(sep=sep), transpose=True)
    assert (list(adata.obs_names), list(adata.var_names)) == (list(COUNTS), list(COUNTS.index))
    close(adata.X, COUNTS.T, 0)
    assert list(adata.var) == about
    assert (about or table.index.difference(COUNTS.index))[0] in capsys.readouterr().out


@pytest.mark.parametrize("name", ["featureCounts", "HTSeq"])
def test_rows_that_can_only_be_genes_need_no_flag(read, name):
    close(read(TABLES[name][0].to_csv()).X, COUNTS.T, 0)


def test_one_sample_as_htseq_and_star_write_it(read):
    close(read(TABLES["HTSeq"][0][["s1"]].to_csv(sep="\t", header=False)).X, COUNTS[["s1"]].T, 0)
    star = read(TABLES["STAR"][0].to_csv(sep="\t", header=False))
    close(star.X, COUNTS.T, 0)
    assert star.obs_names[0] == "unstranded"


@pytest.mark.parametrize("header", [True, False, ["1", "2", "3"]])
def test_a_table_without_row_names_is_read_whole(read, header):
    close(read(COUNTS.to_csv(index=False, header=header)).X, COUNTS, 0)


@pytest.mark.parametrize("corner", ["", "gene_id", "EntrezID", "#OTU ID"])
def test_names_that_are_numbers(read, corner):
    table = COUNTS.set_axis(pd.Index(np.arange(40) + 7, name=corner)).set_axis([5, 9, 6], axis=1)
    adata = read(table.to_csv(sep="\t"))
    close(adata.X, COUNTS, 0)
    assert (adata.obs_names[0], adata.var_names[0]) == ("7", "5")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (COUNTS.to_csv(header=False), "line 1 has counts and no names"),
        (annotated(gene_name="A").to_csv(header=False), "line 1 has counts and no names"),
        (COUNTS.assign(s1=np.arange(40)).to_csv(index=False), "ids or counts"),
        (COUNTS.assign(s2="1,234,567").to_csv(), "thousands"),
        (COUNTS.assign(s2="NA").to_csv(), '"s2" on line 2 is "NA"'),
    ],
)
def test_what_cannot_be_told_is_refused(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


def test_names_in_the_last_column(read):
    adata = read(COUNTS.reset_index().iloc[:, ::-1].to_csv(index=False), transpose=True)
    assert list(adata.var_names) == list(COUNTS.index)
    assert (adata.to_df().T[COUNTS.columns].to_numpy() == COUNTS.to_numpy()).all()


def test_features_that_were_edited_by_hand(tmp_path):
    io.mmwrite(matrix := tmp_path / "matrix.mtx", sparse.coo_matrix([[1, 0], [2, 3], [0, 4]]))
    (tmp_path / "barcodes.tsv").write_text("a\nb\n")
    text = "1\tCD3D \tGene Expression \n2\tLYZ\tGENE EXPRESSION\n3\tCD4\tAntibody Capture\n"
    (tmp_path / "features.tsv").write_text(text)
    assert read_10x_folder(matrix).to_df().sum().to_dict() == {"CD3D": 1, "LYZ": 5}
    (tmp_path / "features.tsv").write_text(text.replace("\t", ","))
    with pytest.raises(ValueError, match="must be by tabs"):
        read_10x_folder(matrix)
