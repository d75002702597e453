"""A small table of counts, and the means to vary it."""

import re
import shlex

import numpy as np
import pandas as pd

COUNTS = pd.DataFrame(
    np.random.default_rng(0).poisson(30, (40, 3)), [f"g{k}" for k in range(40)], ["s1", "s2", "s3"]
).rename_axis("Geneid")
EXONS = {"Chr": "1;1;1", "Start": "5;90;200", "End": "50;130;900", "Strand": "+;+;+"}
HTSEQ = ["__no_feature", "__ambiguous", "__too_low_aQual", "__not_aligned"]
STAR = ["N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous"]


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


def advised(message, flag="annotations"):
    """Give the names that a message says to give to a flag, as a shell would split them."""
    return {flag: shlex.split(re.search(f"--{flag} (.*?) to the command", str(message))[1])}
