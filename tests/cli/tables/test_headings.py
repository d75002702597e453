"""Annotations that are known by their headings, and samples whose names resemble theirs."""

import numpy as np
import pandas as pd
import pytest

from tests.cli.tables.examples import COUNTS, annotated, has_the_counts, tsv

ORDINARY_NAMES = "ambiguous not_aligned N_ambiguous start end type name CHR strand TPM counts ref"


@pytest.mark.parametrize("name", ORDINARY_NAMES.split())
def test_a_name_that_a_sample_could_have_changes_nothing(read, name):
    counts = (4 * COUNTS).rename(columns={"s1": name}).rename_axis(None)
    assert has_the_counts(read(tsv(counts), transpose=True), counts)
    assert has_the_counts(read(tsv(counts.T)), counts)
    assert has_the_counts(read(tsv(counts), transpose=False), counts.T)
    assert read(tsv(counts, index=False), transpose=False).shape == counts.shape


def test_start_and_end_are_positions_only_if_their_numbers_are(read):
    time_course = COUNTS.set_axis(["start", "middle", "end"], axis=1)
    assert has_the_counts(read(tsv(time_course), transpose=True))
    assert has_the_counts(read(tsv(annotated(start=100, end=900)), transpose=True))
    assert has_the_counts(read(tsv(annotated(start=5_000_000)), transpose=True))


def test_a_length_may_be_zero_but_is_hardly_ever_small(read):
    assert has_the_counts(read(tsv(annotated(length=np.arange(40) + 1))))
    assert has_the_counts(read(tsv(annotated(Length=[0, *range(900, 939)]))))
    assert list(read(tsv(annotated(length=np.arange(40)))).obs_names) == ["length", *COUNTS]


@pytest.mark.parametrize("has_names", [True, False])
def test_the_ids_and_positions_of_an_imaging_platform_are_no_genes(read, has_names):
    about = {"fov": [1, 1, 2], "cell_ID": [1, 2, 1], "CenterX_global_px": 7, "nCount_RNA": 9}
    counts = COUNTS.rename({"g0": "Cd4", "g1": "Sox2", "g2": "Krt8", "g3": "pct-1", "g4": "areA"})
    table = pd.DataFrame(about, COUNTS.columns).join(counts.T)
    if has_names:
        table.insert(2, "cell", ["c_1_1", "c_1_2", "c_2_1"])
    adata = read(table.to_csv(index=False))
    assert has_the_counts(adata, counts)
    assert adata.obs.to_dict("list") == table[list(about)].to_dict("list")
    assert adata.obs_names[2] == ("c_2_1" if has_names else "2")


def test_entrez_ids_are_no_sample(read):
    assert has_the_counts(read(tsv(annotated(**{"Entrez ID": 7105 + np.arange(40)}))))
