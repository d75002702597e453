"""Produce a dense result: now, or as a Dask array."""

from typing import cast

import numpy as np

from .._model.block_matrix import BlockMatrix, PerCell
from .._model.types import Block, Floats
from .._model.values.latent_logs import DenseRecipe
from .local import LocalMatrix
from .memory import require_memory
from .open import require_dask
from .types import Matrix


def plan_dense(
    counts: BlockMatrix, dtype: type[np.floating], *, lazy: bool, n_layers: int = 1
) -> bool:
    """Check that the result can be made, and tell whether it will be lazy."""
    if lazy or not isinstance(counts, LocalMatrix):
        require_dask("lazy=True")
        return True
    n_cells, n_genes = counts.shape
    require_memory(
        n_layers * int(n_cells) * int(n_genes) * np.dtype(dtype).itemsize,
        f"The dense result for {n_cells:,} cells × {n_genes:,} genes",
        "Nothing was changed. Call latent_log(..., lazy=True) to compute values on demand, "
        "or keep fewer genes.",
    )
    return False


def dense_values(
    counts: BlockMatrix, totals: Floats | None, values: DenseRecipe, *per_cell: PerCell, lazy: bool
) -> Matrix:
    """Evaluate `values` on all blocks. A lazy result needs the sums of their rows."""
    if lazy:
        from .lazy import lazy_values

        return lazy_values(counts, cast("Floats", totals), values, *per_cell)

    def fill(block: Block, rows: np.ndarray, *rest: object) -> None:
        values(block, *rest, out=rows)

    out = np.empty(counts.shape, values.dtype)
    for _ in counts.map(fill, out, *per_cell, label="Computing values"):
        pass
    return out
