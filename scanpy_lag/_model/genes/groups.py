"""Exact sums of the counts in groups of cells."""

from functools import partial
from operator import add

import numpy as np
from scipy import sparse

from ..counts import Block, Counts, with_data
from ..types import Floats, Ints


def group_totals(counts: Counts, group: Ints, n_groups: int) -> Floats:
    """Give total counts and numbers of detecting cells, 2 × groups × genes. Group -1 is skipped."""
    return counts.reduce(partial(_totals, n_groups=n_groups), add, group, label="Summing groups")


def _totals(block: Block, group: Ints, *, n_groups: int) -> Floats:
    cells = np.flatnonzero(group >= 0).astype(np.int32)
    members = sparse.csr_array(
        (np.ones(cells.size), (group[cells].astype(np.int32), cells)), shape=(n_groups, group.size)
    )
    detected = with_data(block, np.ones(block.nnz))
    return np.array([(members @ block).toarray(), (members @ detected).toarray()])
