"""From what the user divided each row by to library sizes that follow those factors."""

from collections.abc import Iterable
from itertools import chain

import numpy as np

from .._model.types import Floats, Ints

_SAME = 2e-5  # sums that were made equal in float32 agree within this
_FACTOR_ERROR = 4e-7
_WITNESSES = 10  # cells whose library sizes must all come out whole for a target to be believed
_MAX_SAMPLES = 200
_MAX_TARGET = 1e5  # targets are searched up to here; larger ones are powers of ten


def is_flat(divisor: Floats | None, totals: Floats) -> bool:
    """Tell whether all rows with counts were divided by the same number, or by none."""
    if divisor is None or not totals.any():
        return True
    return bool(np.ptp(divisor[totals > 0]) <= _SAME * divisor.max())


def follow_factors(
    factor: Floats | None, totals: Floats, columns: Iterable[Floats], stored: Iterable[Floats] = ()
) -> Floats:
    """Give depths for rows that were divided by `factor` and have these total counts.

    Joined samples may each have had a target of their own, which is no difference in depth.
    Columns and stored depths only give the unit, and only if they follow the factors.
    """
    filled = totals > 0
    if factor is None or is_flat(factor, totals):
        return totals
    if _few_levels(sums := totals[filled] / factor[filled], factor):
        return totals
    for column in chain(stored, (each for each in columns if (each >= 0.95 * totals).all())):
        if _few_levels(column[filled] / factor[filled], factor):
            return column
    depth = np.zeros(totals.size)
    if (target := _find_targets(factor[filled], sums)) is not None:  # genes were dropped since
        depth[filled] = np.rint(factor[filled] * target)
    else:
        depth[filled] = factor[filled] * totals.sum() / factor[filled].sum()
    return depth


def _few_levels(values: Floats, factor: Floats) -> bool:
    """Tell whether the values are one number, or one for each of a few samples of factors."""
    n_factors = np.unique(np.rint(np.log(factor[factor > 0]) / _SAME)).size
    logs = np.sort(np.log(values))
    first = np.flatnonzero(np.diff(logs, prepend=-np.inf) > _SAME)
    spread = np.maximum.reduceat(logs, first) - logs[first]
    return first.size <= max(1, n_factors // 10) and bool(spread.max() < 3 * _SAME)


def _find_targets(factor: Floats, sums: Floats) -> Floats | None:
    """Give each cell the target that makes its library size whole, if nearly all have one."""
    targets: list[float] = []
    left = np.argsort(-sums, kind="stable")
    while left.size > 0.02 * factor.size and len(targets) < _MAX_SAMPLES:
        # The cells with the largest sums are of one sample, and so are neighbours.
        for witnesses in (left[:_WITNESSES], np.sort(left)[:_WITNESSES]):
            if target := _common_target(factor[witnesses], float(sums[witnesses].max())):
                break
        else:
            return None
        targets.append(target)
        left = left[~_is_whole(factor[left] * target)]
    if left.size > 0.02 * factor.size:
        return None
    levels = np.sort(targets)
    reaches = levels >= sums[:, None] * (1 - _SAME)
    # A cell may fit a second target by chance, or none: then the least that its sum allows.
    choice: Ints = np.argmax(reaches * (1 + _is_whole(factor[:, None] * levels)), axis=1)
    return levels[choice] if reaches.any(axis=1).all() else None


def _common_target(factor: Floats, at_least: float) -> float | None:
    """A target is a power of ten, or a median of whole numbers."""
    targets = np.union1d(np.arange(1, 2 * _MAX_TARGET) / 2, 10.0 ** np.arange(5, 8))
    targets = targets[(targets >= at_least * (1 - _SAME)) & (targets * factor.min() < 1e5)]
    for each in factor:
        targets = targets[_is_whole(each * targets)]
    if not targets.size or np.gcd.reduce(np.rint(factor * targets[0]).astype(np.int64)) > 1:
        return None  # a multiple of a target that the sums exceed: they were not what it divided
    return float(targets[0]) if factor.size > 2 else None


def _is_whole(values: Floats) -> np.ndarray:
    return np.abs(values - np.rint(values)) <= _FACTOR_ERROR * values
