"""Find counts that need not be whole, and so cannot be verified, behind normalised values."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._matrix.block_matrix import BlockMatrix, shared_rows
from ..._matrix.blocks import RowScaling
from ..._matrix.open import open_matrix
from ..._model.counts import Block, per_entry
from ..._model.types import Floats
from ..source import Source, find_source
from .detect_transforms import MAX_LOGGED, is_log1p, looks_logged, undo_log
from .recover import Recovered
from .scan import SAMPLE_ROWS, Sample, common_total, row_sums, scan, scan_block

_PROPORTIONAL = 0.02  # allows for float16 and for rounding


class InLayer(NamedTuple):
    counts: BlockMatrix
    totals: Floats
    whole: bool
    #: What the rows were divided by, and the base of the log that followed.
    size_factor: Floats
    log_base: float | None


def in_counts_layer(
    source: Source, matrix: BlockMatrix, bases: Sequence[float | None]
) -> InLayer | None:
    """Take `layers["counts"]` if each row of `matrix` is a multiple of its row there."""
    adata = source.adata
    if adata is None or source.layer == "counts" or source.is_raw or "counts" not in adata.layers:
        return None
    layer = find_source(adata, "counts")
    counts = open_matrix(layer.matrix, layer.name, n_jobs=matrix.n_jobs)
    rows = shared_rows(SAMPLE_ROWS, matrix, counts)
    values, kept = matrix.take(rows), counts.take(rows)
    summary = scan_block(kept)
    if not summary.plausible or not np.array_equal(values.indices, kept.indices):
        return None
    if not summary.whole and (summary.common_total or looks_logged(summary) or is_log1p(kept)):
        return None
    if np.allclose(values.data, kept.data):
        return None
    for base in bases:
        if _is_proportional(undo_log(values, base), kept):
            summary = scan(counts, layer.name, source.obs_names)
            sums = row_sums(matrix.scaled_by(RowScaling(log_base=base)))
            factor = np.divide(summary.total, sums, out=np.ones(sums.size), where=sums > 0)
            return InLayer(counts, summary.total, summary.whole, factor, base)
    return None


def _is_proportional(values: Block, counts: Block) -> bool:
    ratio = values.sum(axis=1) / np.maximum(counts.sum(axis=1), 1e-300)
    expected = counts.data * per_entry(counts, ratio)
    return bool(np.mean(np.abs(values.data / expected - 1) < _PROPORTIONAL) > 0.999)


def by_library_size(
    matrix: BlockMatrix, sample: Sample, base: float | None, depth: Floats
) -> Recovered | None:
    """Give rows that all have one sum their library sizes back."""
    values, own = undo_log(sample.block, base), depth[sample.rows]
    summary = scan_block(values)
    # A column that was computed after normalising holds the common sum.
    if not summary.common_total or common_total(own) or not own.all(where=summary.total > 0):
        return None
    if (summary.largest * own).max() / summary.common_total < MAX_LOGGED:
        return None
    sums = row_sums(matrix.scaled_by(RowScaling(log_base=base)))
    if not np.isfinite(sums).all() or not (total := common_total(sums)):
        return None
    factor = np.where(depth > 0, depth, np.median(depth)) / total
    return Recovered(RowScaling(factor, False, base), sums * factor)
