"""What is printed about a table, and what is refused."""

import numpy as np
import pandas as pd
import pytest

from tests.checks import close
from tests.cli.tables.examples import (
    COUNTS,
    TABLES,
    advised,
    annotated,
    has_the_counts,
    tallies,
    tsv,
)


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


def test_a_total_is_set_aside_only_if_it_holds_sums(read):
    assert has_the_counts(read(tsv(COUNTS.rename(columns={"s3": "total"}))))
    table = COUNTS.assign(Total=COUNTS.sum(axis=1))
    adata = read(tsv(pd.concat([table, table.sum().to_frame("Sum").T])))
    assert has_the_counts(adata)
    assert (list(adata.obs), list(adata.var)) == (["Sum"], ["Total"])


def test_a_stray_quotation_mark_does_not_swallow_rows(read):
    text = tsv(COUNTS.assign(note="kinase")).replace("kinase", '"kinase', 1)
    with pytest.raises(ValueError, match="quotation mark on line 2"):
        read(text)


def test_a_line_break_in_a_quoted_cell(read):
    adata = read(annotated(note=["two\nlines", *["x"] * 39]).to_csv(), transpose=True)
    assert has_the_counts(adata)
    assert adata.var["note"].iloc[0] == "two\nlines"


def test_few_samples_are_all_printed_and_of_many_the_first_and_last(read, capsys):
    read(tsv(annotated(taxon=9606)))
    assert 'Samples (4): "taxon", "s1", "s2", "s3"\n' in capsys.readouterr().out
    read(tsv(pd.DataFrame(1, COUNTS.index, range(60)).add_prefix("s")), transpose=True)
    assert '"s5", …, "s54"' in capsys.readouterr().out


FAULTS = {
    "a chromosome": tsv(COUNTS.assign(gene_chr=[*range(1, 40), "X"])),
    "ids with gaps": tsv(annotated(**{"NCBI's id": ["NA", "", *range(38)]})),
    "a name like a flag": tsv(annotated(**{"-log10[p]": ["NA", *range(39)]})),
    "a row of text": tsv(pd.concat([tallies(["genotype"]).map(lambda _: "wt"), COUNTS])),
    "a column of sums": tsv(COUNTS.assign(all=COUNTS.sum(axis=1))),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_the_flag_that_a_refusal_advises_gives_the_counts(read, fault):
    with pytest.raises(ValueError, match="--annotations") as refusal:
        read(FAULTS[fault], transpose=True)
    adata = read(FAULTS[fault], transpose=True, **advised(refusal.value))
    assert has_the_counts(adata)
    assert adata.obs.shape[1] + adata.var.shape[1] == 1
