"""Tell the user which samples had counts so wild that the test left them out."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from scanpy import logging

from ..._model.types import Ints
from .samples import SampleTest

# A few wild counts are usual. A sample is suspect if it has this many, and this many times as many
# as the mean of the other samples.
_MANY_GENES = 20
_TIMES_THE_OTHERS = 3


def genes_per_sample(test: SampleTest, genes: Ints) -> pd.Series:
    """Count in how many of these genes each sample was discounted, the most frequent first."""
    return test.discounted[test.discounted.index.isin(genes)].value_counts()


def samples_per_gene(test: SampleTest, genes: Ints) -> pd.Series:
    """Name the samples that were discounted in each of these genes. Most genes have ""."""
    return test.discounted.groupby(level=0).agg(", ".join).reindex(genes, fill_value="")


def record_of_discounted(tests: Mapping[str, SampleTest], genes: Ints) -> dict[str, list[Any]]:
    """Give the columns of a table, with a row for each tested group and discounted sample."""
    record: dict[str, list[Any]] = {"group": [], "sample": [], "n_genes": []}
    for group, test in tests.items():
        n_genes = genes_per_sample(test, genes)
        record["group"] += [group] * n_genes.size
        record["sample"] += n_genes.index.tolist()
        record["n_genes"] += n_genes.tolist()
    return record


def log_discounted(test: SampleTest, genes: Ints, comparison: str) -> None:
    """Say how often each sample was discounted, as a warning if one stands out.

    It goes to scanpy's log, since the result is sound and a filter should not make an error of it.
    """
    n_genes = genes_per_sample(test, genes)
    if n_genes.empty:
        return
    how_often = ", ".join(f'"{sample}" in {n:,}' for sample, n in n_genes.head().items())
    message = (
        f"scanpy_lag: The test of {comparison} discounted counts that were far above those of all "
        f"other samples. In how many genes: {how_often}{', …' if n_genes.size > 5 else '.'}"
    )
    mean_of_others = n_genes.iloc[1:].sum() / (test.n_samples - 1)
    if n_genes.iloc[0] >= max(_MANY_GENES, _TIMES_THE_OTHERS * mean_of_others):
        logging.warning(
            f'{message} Check whether "{n_genes.index[0]}" is contaminated or mislabelled.'
        )
    else:
        logging.info(message)
