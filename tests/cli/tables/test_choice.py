"""--samples and --annotations."""

import pytest

from tests.cli.tables.examples import COUNTS, TABLES, annotated, has_the_counts, tsv


@pytest.mark.parametrize("samples", [["s1", "s2", "s3"], ["s?"], ["s*"], ["s[12]", "s3"]])
def test_samples_by_name_or_pattern_need_no_transpose(read, samples):
    table = annotated(symbol="A", taxon=9606).rename_axis(None)
    adata = read(tsv(table), samples=samples)
    assert has_the_counts(adata)
    assert list(adata.var) == ["symbol"]


def test_samples_in_rows(read, capsys):
    assert has_the_counts(read(tsv(annotated(taxon=9606).T), samples=["s*"]))
    assert 'Left out "taxon"' in capsys.readouterr().out


def test_a_name_overrules_a_heading(read):
    counts = COUNTS.rename(columns={"s1": "Length", "s2": "a[1]"})
    assert has_the_counts(read(tsv(counts), samples=list(counts)))


def test_samples_of_a_tool_go_by_the_names_that_are_printed(read):
    htseq = tsv(TABLES["HTSeq"][0], header=False)
    assert has_the_counts(read(htseq, samples=["2"]), COUNTS[["s3"]])


def test_counts_overrule_the_heading_of_a_row_or_a_column(read):
    counts = COUNTS.rename(index={"g0": "fov"}, columns={"s1": "Length"})
    assert has_the_counts(read(tsv(counts)), counts.iloc[1:, 1:])
    assert has_the_counts(read(tsv(counts), counts=["fov", "Length"]), counts)


def test_annotations_are_kept(read):
    adata = read(tsv(annotated(taxon=9606).T), annotations=["taxon"])
    assert has_the_counts(adata)
    assert set(adata.var["taxon"]) == {9606}


@pytest.mark.parametrize(
    "choice", [{"samples": ["s1", "s4"]}, {"annotations": ["s1,s2"]}, {"counts": ["s4"]}]
)
def test_a_name_that_is_not_there_is_refused(read, choice):
    with pytest.raises(ValueError, match='which is not among "s1", "s2", "s3"'):
        read(tsv(COUNTS), **choice)
