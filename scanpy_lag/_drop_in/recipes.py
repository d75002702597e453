"""scanpy's recipes, which normalise, select genes and scale in one call. We keep the counts."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scanpy as sc
from anndata import AnnData

from .._counts.keep_counts import keep_counts
from .._model.types import Floats
from .._steps.as_in_scanpy import require_certain
from .._store.commit import Changes, commit, merged
from .._store.notes import CORRECTIONS, DAMPING, SIZE_FACTOR
from .calls import tables
from .calls.call import Call, replaces
from .calls.fallback import attempt
from .transforms import counts_in_x


@replaces(sc.pp.recipe_zheng17, tables.RECIPE_ZHENG17)
def recipe_zheng17(call: Call) -> Any:  # noqa: ANN401
    """Run scanpy's recipe, and keep the counts of `X` in ``layers["counts"]``."""
    return _run(call, _row_sums)


@replaces(sc.pp.recipe_seurat, tables.RECIPE_SEURAT)
def recipe_seurat(call: Call) -> Any:  # noqa: ANN401
    """Run scanpy's recipe, and keep the counts of `X` in ``layers["counts"]``."""
    return _run(call, _row_sums_after_seurats_filters)


@replaces(sc.pp.recipe_weinreb17, tables.RECIPE_WEINREB17)
def recipe_weinreb17(call: Call) -> Any:  # noqa: ANN401
    """Run scanpy's recipe, and keep the counts of `X` in ``layers["counts"]``."""
    return _run(call, _row_sums)


def _run(call: Call, sums_of: Callable[[Any], Floats]) -> Any:  # noqa: ANN401
    """Store the counts first, so that the recipe drops their cells and genes along with X's.

    `sums_of` gives what the recipe will divide each row of X by, which is lost with those genes.
    """
    if not isinstance(call.adata, AnnData):
        return call.in_scanpy()
    copy, adata = call.make_copy(), call.adata

    def fields_to_keep() -> Changes:
        stored, counts = counts_in_x(adata)
        _, kept = keep_counts(require_certain(counts), stored)
        if counts.is_logged:
            return kept
        divisor = sums_of(adata.X) * (1 if counts.divisor is None else counts.divisor) / 1e4
        return merged(
            kept, {"obs": {SIZE_FACTOR: divisor, DAMPING: None}, "uns": {CORRECTIONS: None}}
        )

    changes, _ = attempt(fields_to_keep)
    commit(adata, changes or {})
    call.in_scanpy()
    return copy


def _row_sums(matrix: Any) -> Floats:  # noqa: ANN401
    return np.asarray(matrix.sum(axis=1), float).ravel()


def _row_sums_after_seurats_filters(matrix: Any) -> Floats:  # noqa: ANN401
    """The recipe keeps the cells with 200 genes, and then the genes that are in 3 of those."""
    is_detected = matrix > 0
    n_cells = _row_sums(is_detected[_row_sums(is_detected) >= 200].T)
    return _row_sums(matrix[:, n_cells >= 3])
