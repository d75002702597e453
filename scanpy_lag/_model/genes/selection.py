"""Choose genes for a PCA by the variance that they share with other genes.

1. One pass finds the *candidates*: the genes whose counts exceed Poisson noise most. Only these are
   fitted, and go into a rough PCA.
2. A candidate's *shared variance* is the part of its variance that this PCA explains.
3. The markers of a very rare type have little variance, since few cells have them, but a large σ².
   So a gene is ranked by the better of its rank by shared variance and twice its rank by σ².
"""

from operator import add
from typing import NamedTuple

import numpy as np

from ..kernels.jit import kernel
from ..observations import Observations
from ..types import Block, Floats, Ints

#: The rough PCA has this many components, and is of at most this many cells. A cell type of 0.2%
#: then still has 20.
N_COMPONENTS, SAMPLED_CELLS = 30, 10_000
_FEWEST_CANDIDATES = 4000
_CANDIDATES_PER_GENE = 2  # for each gene that is to be selected
_SIGMA2_HANDICAP = 2  # what a gene's rank by σ² is multiplied by
_TINY = np.finfo(float).tiny


class Candidates(NamedTuple):
    #: Their positions, ascending.
    genes: Ints
    #: The mean count of every gene, candidate or not.
    mean_count: Floats


def find_candidates(data: Observations, n_top_genes: int) -> Candidates:
    """Take the genes with the largest mean count × CV², where CV² is free of Poisson noise."""
    total, pairs = data.counts.reduce(_moments, add, data.offset, label="Measuring variation")
    mean_count = total / data.offset.size
    cv2 = pairs * data.offset.sum() / np.maximum(total**2, _TINY) - 1
    excess = np.where(total > 0, mean_count * cv2, -np.inf)
    n_candidates = max(_FEWEST_CANDIDATES, _CANDIDATES_PER_GENE * n_top_genes)
    return Candidates(np.sort(np.argsort(-excess, kind="stable")[:n_candidates]), mean_count)


def _moments(block: Block, offset: Floats) -> Floats:
    """Give each gene's sums of t and of t (t - 1) / o, for counts t at offsets o."""
    sums = np.zeros((block.shape[1], 2))
    _add_moments(block.indptr, block.indices, block.data, offset, sums)
    return sums.T


@kernel
def _add_moments(indptr: Ints, indices: Ints, data: Floats, offset: Floats, out: Floats) -> None:
    for row in range(offset.size):
        inverse = 1 / offset[row] if offset[row] > 0 else 0.0
        for at in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            gene, count = np.uint32(indices[at]), data[at]
            out[gene, 0] += count
            out[gene, 1] += count * (count - 1.0) * inverse


def shared_variance(loadings: Floats, scores: Floats) -> Floats:
    """Give the variance of each gene in `scores @ loadings.T`, without making that matrix."""
    centred = scores - scores.sum(axis=0) / max(len(scores), 1)
    return ((loadings @ (centred.T @ centred)) * loadings).sum(axis=1) / max(len(scores) - 1, 1)


def merit(in_batches: Floats, in_all_cells: Floats, sigma2: Floats) -> Floats:
    """Score the genes for each batch, from their shared variances there and in all cells.

    A larger score is better, and 0 means no variation. σ² includes the differences between the
    batches, so a batch gets only the share of it that it has of the shared variance.
    """
    sigma2_in_batches = sigma2 * np.minimum(in_batches / np.maximum(in_all_cells, _TINY), 1)
    rank = np.minimum(ranks(in_batches), _SIGMA2_HANDICAP * ranks(sigma2_in_batches) + 0.5)
    return np.where(in_batches > 0, 1 / (1 + rank), 0)


def ranks(values: Floats) -> Ints:
    """Number the entries of each row from 0, the largest first."""
    return np.argsort(np.argsort(-values, axis=1, kind="stable"), axis=1)
