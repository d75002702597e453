"""Each gene's total count, and its number of cells with a count, in groups of cells."""

from functools import partial
from operator import add

import numpy as np

from ..block_matrix import BlockMatrix
from ..kernels.jit import kernel
from ..types import Block, Floats, Ints


def group_totals(counts: BlockMatrix, group: Ints, n_groups: int) -> Floats:
    """Give 2 × groups × genes: the total counts, then the numbers of cells with a count.

    `group` holds each cell's group. Cells of group -1 are left out.
    """
    return counts.reduce(
        partial(block_totals, n_groups=n_groups), add, group, label="Summing groups"
    )


def block_totals(block: Block, group: Ints, *, n_groups: int) -> Floats:
    """Give `group_totals` for one block."""
    out = np.zeros((2, n_groups, block.shape[1]))
    _add_cells(block.indptr, block.indices, block.data, group, out)
    return out


@kernel
def _add_cells(indptr: Ints, indices: Ints, data: Floats, group: Ints, out: Floats) -> None:
    for row in range(group.size):
        if group[row] >= 0:
            totals, detected = out[0, group[row]], out[1, group[row]]
            for at in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                totals[np.uint32(indices[at])] += data[at]
                detected[np.uint32(indices[at])] += 1.0
