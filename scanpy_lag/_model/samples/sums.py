"""Add up the cells of each library to a nearly Poisson count, in one pass over the matrix.

A library is the cells of one sample that agree in all covariates. For one gene, let cell i have the
count t[i], the depth o[i] and the expected count m[i]. The variance of t[i] is m[i] (1 + φ m[i]),
where φ = exp(σ²) - 1 is the gene's dispersion among cells. With the weights

    w[i] = 1 / (1 + φ m[i]),

the library's count is Σ w[i] t[i] and its depth is Σ w[i] o[i]. That count has a variance equal
to its mean, and a few deep cells do not drown the others.

A weight depends on the cell only through its depth. So the pass sums the cells in bins of similar
depth, and the bins are weighted afterwards, when φ is known.
"""

from dataclasses import dataclass
from functools import partial
from operator import add

import numpy as np
from scipy import sparse

from ..block_matrix import BlockMatrix, per_entry, with_data
from ..genes.groups import block_totals
from ..types import Block, Floats, Ints

_BINS_PER_DOUBLING = 1.5  # of the depth
# Beyond σ² = 2, a gene is on in some cells and off in others, and the weights do not suit it.
_MOST_DISPERSION = float(np.expm1(2))
# φ is shrunk toward a usual value, which has the weight of this many pairs of molecules.
_USUAL_DISPERSION = 0.7
_PRIOR_PAIRS = 3.0


@dataclass(frozen=True)
class BinnedCounts:
    """The counts of one cell type. A bin sums the cells of one library, group and similar depth."""

    #: Each bin's library, group, number of cells and total depth.
    library: Ints
    group: Ints
    n_cells: Ints
    depth: Floats
    #: Bins × genes.
    counts: sparse.csr_array
    #: Each gene's φ among the cells of one library and group.
    dispersion: Floats

    def weighted_sums(self, library_of_bin: Ints, genes: slice) -> tuple[Floats, Floats]:
        """Give the weighted counts and depths, as libraries × genes. Bins of -1 are skipped."""
        used = np.flatnonzero(library_of_bin >= 0)
        counts, depth = self.counts[used][:, genes].toarray(), self.depth[used, None]
        rate = counts.sum(axis=0) / depth.sum()
        weight = 1 / (1 + self.dispersion[genes] * rate * depth / self.n_cells[used, None])
        summing = _summing_matrix(library_of_bin[used])
        return summing @ (weight * counts), summing @ (weight * depth)


def sum_in_bins(
    counts: BlockMatrix,
    depth: Floats,
    *,
    library: Ints,
    cell_type: Ints,
    group: Ints,
    n_groups: int,
) -> tuple[dict[int, BinnedCounts], Floats]:
    """Give the bins of each cell type, and how many cells have a count, as groups × genes.

    Empty cells, and those of group -1, are skipped.
    """
    used = (group >= 0) & (depth > 0)
    level = _depth_levels(depth[used], cell_type[used])
    shape = cell_type.max() + 1, library.max() + 1, n_groups, level.max() + 1
    key_of_cell = np.ravel_multi_index((cell_type[used], library[used], group[used], level), shape)
    bin_of_cell = np.full_like(group, -1)
    keys, bin_of_cell[used] = np.unique(key_of_cell, return_inverse=True)
    type_of_bin, library_of_bin, group_of_bin, _ = np.unravel_index(keys, shape)

    work = partial(_sum_block, n_bins=keys.size, n_types=shape[0], n_groups=n_groups)
    sums, pairs, detected = counts.reduce(
        work, _add, bin_of_cell, np.where(used, cell_type, -1), group, depth, label="Summing"
    )
    n_cells = np.bincount(bin_of_cell[used])
    total_depth = np.bincount(bin_of_cell[used], depth[used])
    squared_depth = np.bincount(bin_of_cell[used], depth[used] ** 2)

    def bins_of_type(index: int) -> BinnedCounts:
        bins = np.flatnonzero(type_of_bin == index)
        own_sums, own_depth = sums[bins], total_depth[bins]
        library_and_group = np.unique(keys[bins] // shape[-1], return_inverse=True)[1]
        summing = _summing_matrix(library_and_group)
        dispersion = _dispersion_among_cells(
            pairs[index], summing @ own_sums, summing @ own_depth, summing @ squared_depth[bins]
        )
        return BinnedCounts(
            library_of_bin[bins], group_of_bin[bins], n_cells[bins], own_depth, own_sums, dispersion
        )

    return {index: bins_of_type(index) for index in np.unique(type_of_bin).tolist()}, detected


def _depth_levels(depth: Floats, cell_type: Ints) -> Ints:
    """Round the log depths, from the least of each type. So no type depends on the others."""
    least = np.full(cell_type.max() + 1, np.inf)
    np.minimum.at(least, cell_type, depth)
    return np.rint(_BINS_PER_DOUBLING * np.log2(depth / least[cell_type])).astype(int)


def _summing_matrix(index: Ints, size: int | None = None) -> sparse.csr_array:
    """Give the matrix that sums the rows which share an index, and skips those of -1."""
    rows = np.flatnonzero(index >= 0).astype(np.int32)
    shape = index.max() + 1 if size is None else size, index.size
    return sparse.csr_array((np.ones(rows.size), (index[rows].astype(np.int32), rows)), shape)


def _sum_block(
    block: Block,
    bin_of_cell: Ints,
    cell_type: Ints,
    group: Ints,
    depth: Floats,
    *,
    n_bins: int,
    n_types: int,
    n_groups: int,
) -> tuple[sparse.csr_array, Floats, Floats]:
    """Give the bins' counts, each type's Σ t (t - 1) / depth, and the cells with a count."""
    inverse_depth = np.divide(1, depth, out=np.zeros(depth.size), where=bin_of_cell >= 0)
    pairs_per_depth = block.data * (block.data - 1) * per_entry(block, inverse_depth)
    pairs, _ = block_totals(with_data(block, pairs_per_depth), cell_type, n_groups=n_types)
    _, detected = block_totals(block, group, n_groups=n_groups)
    return _summing_matrix(bin_of_cell, n_bins) @ block, pairs, detected


def _add(left: tuple, right: tuple) -> tuple:
    return tuple(map(add, left, right))


def _dispersion_among_cells(
    pairs_in_cells: Floats, counts: Block, depth: Floats, squared_depth: Floats
) -> Floats:
    """Estimate each gene's φ from how often two of its molecules lie in the same cell.

    A count t holds t (t - 1) ordered pairs of molecules. Divided by the depth and summed, the pairs
    within cells are as many as those within libraries if the cells are Poisson, and their excess
    is proportional to φ. All arguments but the first have a row for each library.
    """
    share_between_cells = 1 - squared_depth / depth**2
    if share_between_cells.max() < 1e-9:  # each library is a single row, as in bulk data
        return np.zeros(counts.shape[1])
    pairs = with_data(counts, counts.data * (counts.data - 1) / per_entry(counts, depth))
    prior_pairs = _PRIOR_PAIRS * depth.sum() / squared_depth.sum()
    excess = pairs_in_cells - pairs.sum(axis=0) + prior_pairs * _USUAL_DISPERSION
    pairs_between_cells = np.maximum(share_between_cells @ pairs, 0) + prior_pairs
    return np.clip(excess / pairs_between_cells, 0, _MOST_DISPERSION)
