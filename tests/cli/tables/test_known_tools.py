"""The tables that RNA-seq tools write."""

import pandas as pd
import pytest

from tests.checks import close
from tests.cli.tables.examples import (
    COUNTS,
    EXONS,
    HTSEQ,
    STAR,
    TABLES,
    annotated,
    has_the_counts,
    paste,
    tallies,
    tsv,
)


def test_one_sample_as_htseq_and_star_write_it(read):
    close(read(TABLES["HTSeq"][0][["s1"]].to_csv(sep="\t", header=False)).X, COUNTS[["s1"]].T, 0)
    star = star_file("s1", "reverse")
    assert has_the_counts(read(tsv(star, header=False)), COUNTS[["s1"]])
    of_gdc = tsv(star, header=["unstranded", "stranded_first", "stranded_second"])
    assert has_the_counts(read(of_gdc), COUNTS[["s1"]])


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


def test_a_signature_in_capitals(read):
    merged = annotated(**{"Transcript ID(s)": "ENST1,ENST2"})
    assert has_the_counts(read(tsv(merged)))


@pytest.mark.parametrize("mark", [",", "."])
def test_estimates_that_a_spreadsheet_has_given_thousands_separators(read, mark):
    text = f"Name\tLength\tEffectiveLength\tTPM\tNumReads\na\t9\t8\t1\t1{mark}280\nb\t9\t8\t1\t920"
    with pytest.raises(ValueError, match="thousands separator"):
        read(text)


@pytest.mark.parametrize("heading", ["notes", ""])
@pytest.mark.parametrize("samples", [["s1"], ["s1", "s2", "s3"]])
@pytest.mark.parametrize("title", ["", "# Program:featureCounts v2.0.6; Command:\n"])
def test_featurecounts_with_an_empty_last_column(read, title, samples, heading):
    table = annotated(**EXONS, Length=700)[[*EXONS, "Length", *samples]]
    assert has_the_counts(read(title + tsv(table.assign(**{heading: ""}))), COUNTS[samples])


def test_featurecounts_cut_down_to_more_samples_than_genes(read):
    text = "# Program:featureCounts v2.0.6; Command:\n" + tsv(COUNTS[:2])
    assert has_the_counts(read(text), COUNTS[:2])
