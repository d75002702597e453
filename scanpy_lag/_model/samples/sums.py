"""Reduce the cells of each sample to one nearly Poisson count of each gene, in one pass.

A cell with the expected count m has the variance m (1 + φ m), where φ = exp(σ²) - 1. Weighted by
1 / (1 + φ m), a sum of counts has a variance equal to its mean. The weights depend on a cell only
through its depth, so the pass can sum by bins of depth before any weight is known.
"""

from dataclasses import dataclass
from functools import partial
from operator import add
from typing import Self

import numpy as np
from scipy import sparse, stats

from ..block_matrix import BlockMatrix, per_entry, with_data
from ..genes.groups import block_totals
from ..types import Block, Floats, Ints

_BINS_PER_DOUBLING = 1.5
_MOST_DISPERSION = float(np.expm1(2))  # beyond σ² = 2, a gene is on in some cells and off in others
# φ is drawn to this value with the weight of so many pairs of molecules that share a cell.
_USUAL_DISPERSION, _PRIOR_PAIRS = 0.7, 3.0
# Composition is measured on genes with this expected count, if there are so many of them.
_MEASURED_COUNT, _LEAST_GENES = 8.0, 8
_TRIMMED = 0.3  # of the log ratios, at each end


@dataclass(frozen=True)
class BinnedSums:
    """A row for each bin: the cells of one sample and one group, at about one depth."""

    sample: Ints
    group: Ints
    n_cells: Ints
    depth: Floats
    counts: sparse.csr_array
    #: Each gene's φ among the cells of one sample and group.
    dispersion: Floats
    #: Groups × genes: the cells with a count.
    detected: Floats

    @classmethod
    def of(
        cls, counts: BlockMatrix, depth: Floats, sample: Ints, group: Ints, n_groups: int
    ) -> Self:
        """Cells of group -1, and empty ones, are skipped."""
        used = (group >= 0) & (depth > 0)
        level = np.rint(_BINS_PER_DOUBLING * np.log2(depth[used] / depth[used].min())).astype(int)
        shape = sample.max() + 1, n_groups, level.max() + 1
        keys, index = np.ravel_multi_index((sample[used], group[used], level), shape), group * 0 - 1
        keys, index[used] = np.unique(keys, return_inverse=True)
        work = partial(_sum_block, n_bins=keys.size, n_groups=n_groups)
        sums, pairs, detected = counts.reduce(work, _add, index, group, depth, label="Summing")

        n_cells, total, squares = (np.bincount(index[used], depth[used] ** k) for k in range(3))
        unit = np.unique(keys // shape[2], return_inverse=True)[1]
        dispersion = _dispersion(summing(unit), sums, total, squares, pairs)
        of_sample, of_group, _ = np.unravel_index(keys, shape)
        return cls(of_sample, of_group, n_cells.astype(int), total, sums, dispersion, detected)

    def weighted(self, unit: Ints, genes: slice) -> tuple[Floats, Floats]:
        """Give units × genes of weighted counts and depths. `unit` is each bin's, or -1."""
        used = np.flatnonzero(unit >= 0)
        counts, depth = self.counts[:, genes][used].toarray(), self.depth[used, None]
        rate = counts.sum(axis=0) / depth.sum()
        weight = 1 / (1 + self.dispersion[genes] * rate * depth / self.n_cells[used, None])
        member = summing(unit[used])
        return member @ (weight * counts), member @ (weight * depth)


def summing(index: Ints, size: int | None = None) -> sparse.csr_array:
    """Give the matrix that sums rows by their index, and skips those of -1."""
    rows = np.flatnonzero(index >= 0).astype(np.int32)
    shape = index.max() + 1 if size is None else size, index.size
    return sparse.csr_array((np.ones(rows.size), (index[rows].astype(np.int32), rows)), shape)


def _sum_block(
    block: Block, index: Ints, group: Ints, depth: Floats, *, n_bins: int, n_groups: int
) -> tuple[sparse.csr_array, Floats, Floats]:
    inverse = np.divide(1, depth, out=np.zeros(depth.size), where=index >= 0)
    pairs = inverse @ with_data(block, block.data * (block.data - 1))
    detected = block_totals(block, group, n_groups=n_groups)[1]
    return summing(index, n_bins) @ block, pairs, detected


def _add(left: tuple, right: tuple) -> tuple:
    return tuple(map(add, left, right))


def _dispersion(
    member: sparse.csr_array, sums: Block, depth: Floats, squares: Floats, pairs: Floats
) -> Floats:
    """Compare the pairs of molecules within cells, t (t - 1) / depth, with those within units."""
    depth, squares, totals = member @ depth, member @ squares, member @ sums
    between_cells = 1 - squares / depth**2
    if between_cells.max() < 1e-9:  # every unit is one row
        return np.zeros(sums.shape[1])
    within = with_data(totals, totals.data * (totals.data - 1) / per_entry(totals, depth))
    prior = _PRIOR_PAIRS * depth.sum() / squares.sum()
    excess = pairs - within.sum(axis=0) + prior * _USUAL_DISPERSION
    return np.clip(excess / (np.maximum(between_cells @ within, 0) + prior), 0, _MOST_DISPERSION)


def composition(counts: Floats, depth: Floats, side: Ints) -> Floats:
    """Give a factor for each unit's depths: its trimmed mean of log ratios to the mean profile.

    A unit with too few counts for that takes the median of its side.
    """
    factor = np.zeros(len(counts))
    for _ in range(3):
        scaled = depth * np.exp(factor)[:, None]
        expected = scaled * counts.sum(axis=0) / scaled.sum(axis=0)
        change = np.array([_trimmed(*pair) for pair in zip(counts, expected, strict=True)])
        for own in (side == 0, side == 1):
            known = change[own & ~np.isnan(change)]
            change[own & np.isnan(change)] = np.median(known) if known.size else 0
        factor += change
    return np.exp(factor - factor.mean())


def _trimmed(counts: Floats, expected: Floats) -> float:
    genes = np.flatnonzero(expected >= _MEASURED_COUNT)
    if genes.size < _LEAST_GENES:
        return np.nan
    # The median of a Poisson count is 1/6 below its mean.
    return stats.trim_mean(np.log((counts[genes] + 1 / 6) / expected[genes]), _TRIMMED)
