"""The columns of scanpy's default selection of genes, on which notebooks put cut-offs.

Calling scanpy for them would copy the matrix twice, and compile for seconds on a first run.
"""

from functools import partial
from operator import add

import numpy as np
import pandas as pd

from .._input.source import Source
from .._matrix.open import open_matrix
from .._model.kernels.jit import strict_kernel
from .._model.types import Block, Floats, Ints

_BINS = 20  # of the log means, within which dispersions are standardised
_NO_MEAN = 1e-12


def scanpys_columns(
    source: Source, base: float | None, batch: Ints, n_jobs: int | None, *, only_seen: bool
) -> dict[str, Floats]:
    """Average over the batches. With `only_seen`, a batch gives 0 to a gene that it lacks."""
    sizes = np.bincount(batch[batch >= 0])
    unit = np.result_type(source.matrix.dtype, np.float32).type(np.log(base or np.e))
    logged = open_matrix(source.matrix, source.name, n_jobs=n_jobs)
    with np.errstate(all="ignore"):  # raw counts overflow, and give NaN as in scanpy
        sums = logged.reduce(partial(_sums, unit, sizes.size), add, batch, label="Dispersions")
        tables = [
            _of_batch(total, squares, n, only_seen=only_seen)
            for total, squares, n in zip(*sums, sizes, strict=True)
        ]
    table = pd.concat(tables).groupby(level=0).mean().astype({"dispersions_norm": np.float32})
    return {name: column.to_numpy() for name, column in table.items()}


def _sums(unit: np.floating, n_batches: int, block: Block, batch: Ints) -> Floats:
    """Give 2 × batches × genes of sums and sums of squares, once the log is undone.

    That is done by NumPy and in the precision of `unit`, so that it rounds as in scanpy.
    """
    rates = block.data.astype(unit.dtype)
    rates *= unit
    with np.errstate(over="ignore"):
        np.expm1(rates, out=rates)
    sums = np.zeros((2, n_batches, block.shape[1]))
    _add_values_and_squares(block.indptr, block.indices, rates, batch, sums)
    return sums


@strict_kernel
def _add_values_and_squares(
    indptr: Ints, indices: Ints, values: Floats, batch: Ints, out: Floats
) -> None:
    for row in range(batch.size):
        if batch[row] >= 0:
            sums, squares = out[0, batch[row]], out[1, batch[row]]
            for at in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                sums[np.uint32(indices[at])] += values[at]
                squares[np.uint32(indices[at])] += values[at] * values[at]


def _of_batch(total: Floats, squares: Floats, n: int, *, only_seen: bool) -> pd.DataFrame:
    mean = np.where(total == 0, _NO_MEAN, total / n)
    ratio = (squares - total**2 / n) / (n - 1) / mean
    columns = {"means": np.log1p(mean), "dispersions": np.log(np.where(ratio > 0, ratio, np.nan))}
    table = pd.DataFrame(columns).replace(np.inf, np.nan)[(total != 0) | (not only_seen)]
    table["dispersions_norm"] = np.nan
    if table["means"].notna().any():
        alike = table["dispersions"].groupby(pd.cut(table["means"], _BINS), observed=True)
        centre, spread = alike.transform("mean"), alike.transform("std")
        standard = (table["dispersions"] - centre) / spread
        table["dispersions_norm"] = standard.where(spread.notna(), table["dispersions"] / centre)
    return table.reindex(range(total.size), fill_value=0.0)
