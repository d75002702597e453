"""Recognise, from the values alone, a matrix that was logged or scaled."""

import math
from collections.abc import Mapping
from numbers import Real
from operator import add

import numpy as np
from anndata import AnnData

from ..._model.block_matrix import BlockMatrix, per_entry, with_data
from ..._model.types import Block, Floats
from ..summary import RowSummary, scan_block
from .common_step import LOGGED_TOLERANCE, MIN_EVIDENCE, find_steps

#: Logged expression stays below this, which is log2 of a million. Real counts rarely do.
MAX_LOGGED = 20.0
#: No count has a natural log as large as this.
_LARGEST_LOG = 40.0
_USUAL_BASES = (math.e, 2.0, 10.0)
#: The base is estimated only if at least this many rows tell of it.
_MIN_ROWS_FOR_BASE = 10
#: This many halvings narrow any interval down to the precision of float64.
_BISECTIONS = 60
#: Values are taken for logs if undoing the log gives a common step in this share of the rows.
_ROWS_WITH_STEP = 0.9
#: With this many cells or fewer, counts may have unit variance by chance.
_TOO_FEW_CELLS_FOR_SCALING = 10


def undo_log(block: Block, base: float | None) -> Block:
    """Undo a log1p in this base. A base of None means that there is no log to undo."""
    if base is None:
        return block
    return with_data(block, np.expm1(block.data * math.log(base)))


def log_bases(sample: Block, adata: AnnData | None = None) -> list[float]:
    """List the bases in which these values could be a log1p, with the likeliest first.

    They are the usual bases, the one that scanpy has noted, and an estimate from the values.
    """
    if not sample.nnz or scan_block(sample).is_integer:
        return []
    bases = [*_USUAL_BASES, *_noted_base(adata)]
    bases += [base for base in _estimate_base(sample) if not np.isclose(base, bases, 1e-3).any()]
    largest = sample.data.max()
    return [
        base
        for base in dict.fromkeys(bases)
        if base > 1 and largest * math.log(base) < _LARGEST_LOG
    ]


def _noted_base(adata: AnnData | None) -> list[float]:
    """List the base that `sc.pp.log1p` has noted in `uns`, if it has."""
    note = None if adata is None else adata.uns.get("log1p")
    base = note.get("base") if isinstance(note, Mapping) else None
    return [float(base)] if isinstance(base, Real) else []


def _estimate_base(sample: Block) -> list[float]:
    """Estimate the base of a log1p. List it rounded to four digits and then in full, or not at all.

    A row's two smallest values x and r x mostly stand for the counts 1 and 2. With y = base**x,
    that means y**r - 1 = 2 (y - 1). For r < 2 this has one root above 1, which bisection finds.
    """
    smallest = scan_block(sample).smallest
    larger = np.where(sample.data > per_entry(sample, smallest), sample.data, np.inf)
    second_smallest = scan_block(with_data(sample, larger)).smallest
    has_root = second_smallest < 2 * smallest
    if has_root.sum() < _MIN_ROWS_FOR_BASE:
        return []
    x = smallest[has_root]
    r = second_smallest[has_root] / x
    low, high = np.full(x.size, 1e-6), np.full(x.size, _LARGEST_LOG)  # the bounds of log y
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_past_root = np.expm1(r * middle) > 2 * np.expm1(middle)
        low = np.where(is_past_root, low, middle)
        high = np.where(is_past_root, middle, high)
    base = math.exp(min(float(np.median(low / x)), _LARGEST_LOG))
    return [float(f"{base:.4g}"), base]


def is_log1p(sample: Block, *, whole_counts: bool = False) -> bool:
    """Tell whether the values are certainly the log1p of counts, normalised or not.

    They are if undoing the log gives rows that have a common step, or rows with equal sums. With
    `whole_counts`, equal sums do not suffice, because fractional counts give those too.
    """
    rows = scan_block(sample)
    if not rows.plausible:
        return False
    for base in log_bases(sample):
        unlogged = undo_log(sample, base)
        if _rows_have_steps(unlogged, rows):
            return True
        if not whole_counts and scan_block(unlogged).common_total and not rows.common_total:
            return True
    return False


def _rows_have_steps(unlogged: Block, rows: RowSummary) -> bool:
    """Tell whether nearly all rows are multiples of a step, beyond what chance would give."""
    steps = find_steps(unlogged, LOGGED_TOLERANCE)
    has_step = steps.step[rows.total > 0] > 0
    is_beyond_chance = steps.evidence.sum() > MIN_EVIDENCE + has_step.size
    return bool(has_step.mean() > _ROWS_WITH_STEP and is_beyond_chance)


def is_scaled(counts: BlockMatrix) -> bool:
    """Tell whether most genes have unit variance, as after `scale(zero_center=False)`."""
    n_cells = counts.shape[0]
    sums, squares = counts.reduce(_sums_and_squares, add, label="Checking for scaling")
    variance = (squares - sums**2 / n_cells)[sums > 0] / max(n_cells - 1, 1)
    # The second term allows for tools that divide by n, and not by n - 1.
    has_unit_variance = np.abs(variance - 1) < 1e-3 + 1.5 / n_cells
    return bool(np.mean(has_unit_variance) > 0.5) and n_cells > _TOO_FEW_CELLS_FOR_SCALING


def looks_logged(rows: RowSummary) -> bool:
    """Tell whether all values are as small as logs are. This is a hint, and no proof."""
    return bool(rows.largest.max() < MAX_LOGGED)


def _sums_and_squares(block: Block) -> Floats:
    """Give each gene's sum and its sum of squares."""
    n_genes = block.shape[1]
    sums = np.bincount(block.indices, block.data, n_genes)
    squares = np.bincount(block.indices, block.data**2, n_genes)
    return np.array([sums, squares])
