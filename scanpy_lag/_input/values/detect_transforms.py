"""Recognise values that were logged or scaled, and point to where the counts still are."""

import math
from operator import add

import numpy as np
from anndata import AnnData

from ..._matrix.blocks import Matrix, RowScaling
from ..._matrix.open import is_dask
from ..._model.counts import Block, Counts, with_data
from ..._model.types import Floats
from .recover import MIN_EVIDENCE, find_steps
from .scan import RowSummary, scan_block

#: log2 of a million: logged expression stays below this, and real counts rarely do.
MAX_LOGGED = 20.0
_LOGGED_TOLERANCE = 4e-6  # expm1 magnifies float32 rounding by the size of the log
_SAMPLE_ROWS = 256


def is_log1p(head: Block) -> bool:
    """Tell for sure: undoing a log1p gives rows of equal sums, or multiples of a step."""
    head = head[:_SAMPLE_ROWS]
    rows = scan_block(head)
    if rows.whole or rows.largest.max() > 2 * MAX_LOGGED:
        return False
    for base in (math.e, 2, 10):
        undone = with_data(head, np.expm1(head.data * math.log(base)))
        step, evidence = find_steps(undone, _LOGGED_TOLERANCE)[:, rows.total > 0]
        if (step > 0).mean() > 0.9 and evidence.sum() > MIN_EVIDENCE + step.size:
            return True
        if scan_block(undone).common_total and not rows.common_total:
            return True
    return False


def is_scaled(counts: Counts) -> bool:
    """Tell whether most genes have unit variance, as after `scale(zero_center=False)`."""
    n = counts.shape[0]
    total, squares = counts.reduce(_column_moments, add, label="Checking for scaling")
    variance = (squares - total**2 / n)[total > 0] / max(n - 1, 1)
    return bool(np.mean(np.abs(variance - 1) < 1e-3 + 1.5 / n) > 0.5) and n > 10


def looks_logged(rows: RowSummary) -> bool:
    return bool(rows.largest.max() < MAX_LOGGED)


def _column_moments(block: Block) -> Floats:
    return np.array([np.bincount(block.indices, block.data**k, block.shape[1]) for k in (1, 2)])


def holds_counts(matrix: Matrix) -> bool:
    """Judge by the first rows whether a matrix holds whole, non-negative numbers."""
    if getattr(getattr(matrix, "dtype", None), "kind", "O") not in "iuf":
        return False
    sample = matrix[:_SAMPLE_ROWS]
    rows = scan_block(RowScaling()(sample.compute() if is_dask(sample) else sample))
    return rows.whole and bool(rows.total.any() and (rows.smallest > 0).all())


class CountsHint:
    """A sentence on where `adata` has counts. It reads them only if it is printed."""

    def __init__(self, adata: AnnData | None, besides: str) -> None:
        self.adata, self.besides = adata, besides

    def __str__(self) -> str:
        if self.adata is None:
            return ""
        layers = sorted(
            (key for key in self.adata.layers if key is not None), key=lambda key: key != "counts"
        )
        places = [
            (f'adata.layers["{key}"]', self.adata.layers[key], f'pass layer="{key}"')
            for key in layers
        ]
        places.append(("adata.X", self.adata.X, "omit layer"))
        if self.adata.raw is not None:
            places.append(("adata.raw", self.adata.raw.X, "start from adata.raw.to_adata()"))
        for name, matrix, remedy in places:
            if name != self.besides and holds_counts(matrix):
                return f" {name} holds counts: {remedy}."
        return ""
