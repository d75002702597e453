"""Recognise values that were logged or scaled."""

import math
from collections.abc import Mapping
from numbers import Real
from operator import add

import numpy as np
from anndata import AnnData

from .._model.block_matrix import BlockMatrix, per_entry, with_data
from .._model.types import Block, Floats
from .common_step import LOGGED_TOLERANCE, MIN_EVIDENCE, find_steps
from .summary import RowSummary, scan_block

#: log2 of a million: logged expression stays below this, and real counts rarely do.
MAX_LOGGED = 20.0
_LARGEST_LOG = 40.0  # in natural logs; beyond any count


def undo_log(block: Block, base: float | None) -> Block:
    return block if base is None else with_data(block, np.expm1(block.data * math.log(base)))


def log_bases(sample: Block, adata: AnnData | None = None) -> list[float]:
    """List the bases of a log1p that these values could have."""
    if not sample.nnz or scan_block(sample).whole:
        return []
    noted = adata.uns.get("log1p") if adata is not None else None
    noted = noted.get("base") if isinstance(noted, Mapping) else None
    bases = [math.e, 2.0, 10.0, *([float(noted)] if isinstance(noted, Real) else [])]
    bases += [each for each in _estimate_base(sample) if not np.isclose(each, bases, 1e-3).any()]
    largest = sample.data.max()
    return [b for b in dict.fromkeys(bases) if b > 1 and largest * math.log(b) < _LARGEST_LOG]


def _estimate_base(sample: Block) -> list[float]:
    """A row's two smallest values x and r x are mostly of the counts 1 and 2.

    With y = base**x, then y**r - 1 = 2 (y - 1), which has one root above 1.
    """
    first = scan_block(sample).smallest
    above = np.where(sample.data > per_entry(sample, first), sample.data, np.inf)
    second = scan_block(with_data(sample, above)).smallest
    usable = second < 2 * first
    if usable.sum() < 10:
        return []
    ratio, low, high = second[usable] / first[usable], 1e-6, _LARGEST_LOG
    for _ in range(60):  # bisection in log y
        middle = (low + high) / 2
        beyond = np.expm1(ratio * middle) > 2 * np.expm1(middle)
        low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)  # type: ignore[assignment]
    base = math.exp(min(float(np.median(low / first[usable])), _LARGEST_LOG))
    return [float(f"{base:.4g}"), base]


def is_log1p(sample: Block, *, whole_counts: bool = False) -> bool:
    """Tell for sure: undoing a log1p gives multiples of a step, or else rows of equal sums."""
    rows = scan_block(sample)
    for base in log_bases(sample) if rows.plausible else ():
        undone = undo_log(sample, base)
        steps = find_steps(undone, LOGGED_TOLERANCE)
        step = steps.step[rows.total > 0]
        if (step > 0).mean() > 0.9 and steps.evidence.sum() > MIN_EVIDENCE + step.size:
            return True
        if not whole_counts and scan_block(undone).common_total and not rows.common_total:
            return True
    return False


def is_scaled(counts: BlockMatrix) -> bool:
    """Tell whether most genes have unit variance, as after `scale(zero_center=False)`."""
    n = counts.shape[0]
    total, squares = counts.reduce(_column_moments, add, label="Checking for scaling")
    variance = (squares - total**2 / n)[total > 0] / max(n - 1, 1)
    return bool(np.mean(np.abs(variance - 1) < 1e-3 + 1.5 / n) > 0.5) and n > 10


def looks_logged(rows: RowSummary) -> bool:
    return bool(rows.largest.max() < MAX_LOGGED)


def _column_moments(block: Block) -> Floats:
    return np.array([np.bincount(block.indices, block.data**k, block.shape[1]) for k in (1, 2)])
