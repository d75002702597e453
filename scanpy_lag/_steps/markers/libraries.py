"""Read the samples and their covariates from obs, and divide the samples into libraries.

A library is the cells of one sample that agree in all covariates. Most samples are one library. One
that was sequenced in two runs is two, if the run is a covariate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from ..._input.covariates import (
    Covariate,
    encode,
    learn_covariate,
    read_complete_labels,
    refuse_numbered_labels,
)
from ..._input.source import obs_column
from ..._messages import RefusalError
from ..._model.types import Floats, Ints, Mask

# A covariate with more values than this in one sample and group describes cells, not libraries.
_MOST_NUMBERS = 8
_MOST_LABELS = 64


@dataclass(frozen=True)
class Libraries:
    #: Each cell's library, or -1 if the cell is in no comparison.
    of_cell: Ints
    #: Each library's sample. Libraries are numbered in the order of their samples.
    sample: Ints
    #: The name of each sample.
    sample_names: pd.Index
    #: For each covariate's name, its columns of the design, as libraries × columns.
    covariates: dict[str, Floats]

    @classmethod
    def read(
        cls, obs: pd.DataFrame, group: Ints, sample_key: str | None, covariates: Sequence[str]
    ) -> Self:
        """Read the cells whose `group` is not -1. Without `sample_key`, each row is a sample."""
        compared = group >= 0
        cells = _compared_cells(obs, compared, sample_key, covariates)
        sample, names = np.arange(len(cells)), cells.index
        if sample_key is not None:
            labels = read_complete_labels(cells, sample_key, "sample_key")
            sample, names = labels.codes.astype(np.int64), labels.categories

        library, encoded = sample, {}
        for name in covariates:
            covariate = learn_covariate(cells, name, "covariates")
            if covariate.scale == 0:  # a constant needs no adjustment
                continue
            design, value = encode(cells, (covariate,))
            assert value is not None
            _require_few_values(covariate, value, sample, group[compared], sample_key)
            _, one_of_each = np.unique(sample * design.n_patterns + value, return_index=True)
            refuse_numbered_labels(obs_column(cells, name, "covariates").iloc[one_of_each])
            library = np.unique(library * design.n_patterns + value, return_inverse=True)[1]
            encoded[name] = design, value

        _, first_cell = np.unique(library, return_index=True)
        columns = {
            name: design.matrix(value[first_cell]).toarray()[:, 1:]
            for name, (design, value) in encoded.items()
        }
        of_cell = np.full(group.size, -1)
        of_cell[compared] = library
        return cls(of_cell, sample[first_cell], names, columns)

    def depth_by_side(self, depth: Floats, side_of_cell: Ints) -> Floats:
        """Sum the cells' depths as libraries × sides. Cells of side -1 are skipped."""
        used = side_of_cell >= 0
        totals = np.zeros((self.sample.size, 2))
        np.add.at(totals, (self.of_cell[used], side_of_cell[used]), depth[used])
        return totals


def _compared_cells(
    obs: pd.DataFrame, compared: Mask, sample_key: str | None, covariates: Sequence[str]
) -> pd.DataFrame:
    """Give the columns of obs that are needed, for only these cells."""
    columns = {name: obs_column(obs, name, "covariates") for name in covariates}
    if sample_key is not None:
        columns[sample_key] = obs_column(obs, sample_key, "sample_key")
    of_cells = {}
    for name, values in columns.items():
        kept = values[compared].infer_objects()
        # pandas reads a column of integers as floats if any are missing, if only in other cells.
        is_gapped = values.dtype.kind == "f" and values.hasnans
        of_cells[name] = (kept.convert_dtypes() if is_gapped else kept).array
    return pd.DataFrame(of_cells, obs.index[compared])


def _require_few_values(
    covariate: Covariate, value: Ints, sample: Ints, group: Ints, sample_key: str | None
) -> None:
    n_values = pd.Series(value).groupby([sample, group]).nunique().max()
    if n_values > (_MOST_LABELS if covariate.levels else _MOST_NUMBERS):
        msg = (
            f'Covariate "{covariate.name}" varies within a sample of adata.obs["{sample_key}"], '
            f"where it has up to {n_values:,} values. Give one value to each sample or library, "
            'such as the mean of its cells. If the numbers name libraries, use astype("category").'
        )
        raise RefusalError(msg)
