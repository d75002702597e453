"""The tables that RNA-seq tools write."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

from scanpy_lag._cli.tables.read import read_count_table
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


def tsv(*frames, **options):
    """Put tables side by side."""
    return pd.concat(frames, axis=1).to_csv(sep="\t", **options)


def paste(*texts):
    """Join lines as the Unix command does."""
    return "\n".join(map("\t".join, zip(*(text.splitlines() for text in texts), strict=True)))


def has_the_counts(adata, counts=COUNTS):
    """Tell whether the genes are those of `counts`, and the samples its columns."""
    same_genes = list(adata.var_names) == list(counts.index)
    return same_genes and np.array_equal(adata.X.toarray(), counts.T)


@pytest.mark.parametrize("header", [False, True])
@pytest.mark.parametrize("n_attributes", range(5))
def test_htseq_with_any_additional_attributes(read, capsys, n_attributes, header):
    values = ["TSPAN6", "gene", "7105", "X"][:n_attributes]
    lines = ["\t".join(["", *[""] * n_attributes, *COUNTS])] * header
    lines += ["\t".join([gene, *values, *map(str, row)]) for gene, row in COUNTS.iterrows()]
    lines += ["\t".join([name, *[""] * n_attributes, "9", "8", "7"]) for name in HTSEQ]
    adata = read("\n".join(lines))
    assert has_the_counts(adata)
    assert adata.var.iloc[0].astype(str).tolist() == values
    assert adata.var.columns.is_unique
    assert "table of HTSeq" in capsys.readouterr().out


def test_htseq_whose_first_counts_look_like_a_numbering(read):
    counts = COUNTS.copy()
    counts.iloc[0] = [1, 2, 3]
    assert has_the_counts(read(tsv(pd.concat([counts, tallies(HTSEQ)]), header=False)), counts)


@pytest.mark.parametrize("n_tallies", [2, 4])
def test_htseq_before_its_tallies_had_underscores(read, n_tallies):
    names = [name.strip("_") for name in HTSEQ[:n_tallies]]
    assert has_the_counts(read(tsv(pd.concat([COUNTS, tallies(names)]), header=False)))


def test_tallies_in_a_table_that_was_turned(read):
    assert has_the_counts(read(tsv(TABLES["HTSeq"][0].T)))


def star_file(sample, kind):
    counts = COUNTS[sample]
    columns = {
        "unstranded": [counts, counts // 2, counts - counts // 2],
        "forward": [counts + 1, counts, counts // 20],
        "reverse": [counts + 1, counts // 20, counts],
    }
    genes = pd.concat(columns[kind], axis=1)
    return pd.concat([pd.DataFrame(counts.sum(), STAR, genes.columns), genes])


@pytest.mark.parametrize("repeats_ids", [True, False])
@pytest.mark.parametrize("kind", ["unstranded", "forward", "reverse"])
def test_pasted_star_files_give_one_column_each(read, capsys, kind, repeats_ids):
    files = [star_file(sample, kind) for sample in COUNTS]
    pasted = paste(*(tsv(each, header=False) for each in files))
    adata = read(pasted if repeats_ids else tsv(*files, header=False))
    assert has_the_counts(adata)
    assert adata.var.empty
    assert f"Read the {kind} one of each" in capsys.readouterr().out


def test_six_star_samples_with_equal_tallies_are_not_two_files(read):
    assert read(tsv(TABLES["STAR"][0], TABLES["STAR"][0].add_suffix("b"))).n_obs == 6


def test_pasted_files_must_have_the_same_genes(read):
    first, second = star_file("s1", "forward"), star_file("s2", "forward").rename({"g3": "other"})
    with pytest.raises(ValueError, match='line 8 has "g3" in one and "other" in another'):
        read(paste(tsv(first, header=False), tsv(second, header=False)))


def test_featurecounts_with_an_extra_attribute_of_numbers(read):
    command = (
        '# Program:featureCounts v2.0.6; Command:"featureCounts" "--extraAttributes" "level"\n'
    )
    assert has_the_counts(read(command + tsv(annotated(**EXONS, Length=700, level=2))))


@pytest.mark.parametrize(
    ("tool", "header"),
    [
        ("RSEM", "gene_id length effective_length expected_count TPM FPKM"),
        ("RSEM", "transcript_id length effective_length expected_count TPM FPKM IsoPct pme_TPM"),
        ("salmon", "Name Length EffectiveLength TPM NumReads"),
        ("kallisto", "target_id length eff_length est_counts tpm"),
    ],
)
def test_estimates_of_one_sample_and_of_several_pasted(read, capsys, tool, header):
    corner, *columns = header.split()
    (counts,) = {"expected_count", "NumReads", "est_counts"} & set(columns)
    table = pd.DataFrame(50.0, COUNTS.index.rename(corner), columns)
    files = [tsv(table.assign(**{counts: COUNTS[s] * 1.0}), float_format="%.3f") for s in COUNTS]
    assert has_the_counts(read(files[0]), COUNTS[["s1"]])
    assert has_the_counts(read(paste(*files)))
    assert f"table of {tool}" in capsys.readouterr().out


def test_merged_rsem(read):
    assert has_the_counts(read(tsv(annotated(**{"transcript_id(s)": "ENST1,ENST2"}))))
    assert has_the_counts(read(tsv(COUNTS.add_suffix(".genes.results").rename_axis(None))))


def test_tximport(read):
    parts = {"abundance.": COUNTS / 7, "counts.": COUNTS, "length.": COUNTS + 900}
    table = pd.concat([part.add_prefix(name) for name, part in parts.items()], axis=1)
    adata = read(table.assign(countsFromAbundance="no").rename_axis(None).to_csv())
    assert has_the_counts(adata)
    assert list(adata.obs_names) == list(COUNTS)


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


def test_a_length_is_never_zero(read):
    assert has_the_counts(read(tsv(annotated(length=np.arange(40) + 1))))
    assert read(tsv(annotated(length=np.arange(40)))).shape == (40, 4)


def test_a_gene_name_turns_the_table_unless_its_rows_are_called_cells(read):
    assert has_the_counts(read(tsv(annotated(gene_name="A"))))
    perturbed = read(tsv(COUNTS.T.assign(gene_name="KLF1").rename_axis("cell_barcode")))
    assert has_the_counts(perturbed)
    assert list(perturbed.obs) == ["gene_name"]


def test_a_sample_called_total(read):
    with pytest.warns(UserWarning, match="not the sum of the others"):
        assert has_the_counts(read(tsv(COUNTS.rename(columns={"s3": "total"})), transpose=True))


@pytest.mark.filterwarnings("ignore:Line 1 was read as a header")
@pytest.mark.parametrize(
    ("corner", "samples"),
    [("miRNA", [7, 7, 5]), ("Taxon", [205, 101, 102]), ("marker", [101, 102, 205])],
)
def test_samples_named_by_numbers(read, corner, samples):
    counts = COUNTS.rename({"g1": "albumin"}).set_axis(samples, axis=1).rename_axis(corner)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*names are not unique")
        assert has_the_counts(read(tsv(counts), transpose=True), counts)


def test_ids_that_are_numbers_under_an_unknown_heading(read):
    counts = COUNTS.set_axis(pd.Index(np.arange(40).astype(str), name="Accession"))
    with pytest.warns(UserWarning, match="read as the names of the rows"):
        assert has_the_counts(read(tsv(counts), transpose=True), counts)


@pytest.mark.parametrize("cell", ["NA", "", "#DIV/0!", "about 5"])
def test_a_bad_count_does_not_make_the_first_gene_a_header(read, cell):
    counts = COUNTS.astype(object)
    counts.iloc[0, 1] = cell
    with pytest.raises(ValueError, match=r"on line 1 is .* not a plain number"):
        read(tsv(pd.concat([counts, tallies(HTSEQ)]), header=False))


def test_a_signature_in_capitals(read):
    merged = annotated(**{"Transcript ID(s)": "ENST1,ENST2"})
    assert has_the_counts(read(tsv(merged)))


@pytest.mark.parametrize("mark", [",", "."])
def test_estimates_that_a_spreadsheet_has_given_thousands_separators(read, mark):
    text = f"Name\tLength\tEffectiveLength\tTPM\tNumReads\na\t9\t8\t1\t1{mark}280\nb\t9\t8\t1\t920"
    with pytest.raises(ValueError, match="thousands separator"):
        read(text)


def test_a_single_line(read):
    close(read("1,2,3").X, [[1, 2, 3]], 0)
    with pytest.raises(ValueError, match="only one line"):
        read("cell,1,2,3")


def test_a_line_break_in_a_quoted_cell(read):
    adata = read(annotated(note=["two\nlines", *["x"] * 39]).to_csv(), transpose=True)
    assert has_the_counts(adata)
    assert adata.var["note"].iloc[0] == "two\nlines"
