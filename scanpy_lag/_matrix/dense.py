"""Compute a dense result from the counts, either at once or as a Dask array."""

from typing import cast

import numpy as np

from .._messages import advice
from .._model.block_matrix import BlockMatrix, PerCell
from .._model.types import Block, Floats
from .._model.values.latent_logs import DenseRecipe
from .local import LocalMatrix
from .memory import require_memory
from .open import require_dask
from .types import DenseResult


def plan_dense(
    counts: BlockMatrix, dtype: type[np.floating], *, lazy: bool, n_layers: int = 1
) -> bool:
    """Check that the dense result can be made, before any work, and tell whether it will be lazy.

    It is lazy if the user asks for that, or if the counts are a Dask array.
    """
    if lazy or not isinstance(counts, LocalMatrix):
        require_dask("lazy=True")
        return True
    n_cells, n_genes = counts.shape
    require_memory(
        n_layers * int(n_cells) * int(n_genes) * np.dtype(dtype).itemsize,
        f"The dense result for {n_cells:,} cells × {n_genes:,} genes",
        advice(
            "Nothing was changed. Call latent_log(..., lazy=True) to compute values on demand, "
            "or keep fewer genes.",
            command="Keep fewer cells or genes.",
        ),
    )
    return False


def dense_values(
    counts: BlockMatrix, totals: Floats | None, values: DenseRecipe, *per_cell: PerCell, lazy: bool
) -> DenseResult:
    """Call `values(block, *per_cell)` on all blocks, and give the cells × genes result.

    A lazy result needs `totals`, each cell's total count, to notice if the counts change later.
    """
    if lazy:
        from .lazy import lazy_values

        return lazy_values(counts, cast("Floats", totals), values, *per_cell)

    def fill(block: Block, rows: np.ndarray, *rest: object) -> None:
        values(block, *rest, out=rows)

    out = np.empty(counts.shape, values.dtype)
    for _ in counts.map(fill, out, *per_cell, label="Computing values"):
        pass
    return out
