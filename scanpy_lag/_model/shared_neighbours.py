"""The edge weights and the resolution with which a graph of our PCA is clustered.

Modularity merges a small group of cells into a larger one as soon as a few percent of its edges
lead there. The cells at the two ends of such an edge share few neighbours, whereas those within a
group share many. So with W for the graph's weights, the edges are weighted by

    W ∘ (W W + 0.25 W),

where ∘ multiplies entry by entry. docs/benchmarks.md has what this gains.
"""

from scipy import sparse

from .kernels.parallel import spans

# A firm edge counts by this much even without shared neighbours. Otherwise a graph with only five
# neighbours for each cell, of which few are shared, falls into twice as many clusters.
_OWN_SHARE = 0.25
_ROWS_AT_ONCE = 1024  # W W has many times the entries of W, so it is never held whole
# With these weights, _SCALE × resolution ^ _POWER gives about as many clusters as the resolution
# itself gives after scanpy's pipeline. Both were fitted to public data sets.
_SCALE, _POWER = 0.3, 1.2


def weigh_by_shared_neighbours(weights: sparse.csr_matrix) -> sparse.csr_matrix:
    """Give a graph with the same edges, and the weights above."""
    blocks = (weights[rows] for rows in spans(weights.shape[0], _ROWS_AT_ONCE))
    weighted = [block.multiply(block @ weights + _OWN_SHARE * block) for block in blocks]
    return sparse.vstack(weighted, format="csr").sorted_indices()


def equivalent_resolution(resolution: float) -> float:
    """Turn a resolution on scanpy's scale into the one for these weights."""
    return _SCALE * float(resolution) ** _POWER
