"""Interpolation in the count, for counts that are large or are not integers.

The *count nodes* are the counts at which a fit evaluates its functions: the eighths up to 1, and
then four to each doubling (1, 1.25, 1.5, 1.75, 2, 2.5, ...). They include the integers up to 8,
which are nearly all of a UMI matrix. For any other count t,

    f(t) ≈ Σ_k L_k(log(t + 1/2)) f(node_k),

where the sum is over the six nodes around t, called its *stencil*, and the L_k are their Lagrange
polynomials.
"""

import numpy as np

from ..kernels.jit import inline
from ..kernels.special import log
from ..types import Floats

#: The number of nodes that a count is spread over.
STENCIL = 6
#: Above this, squares of counts lose the precision that the fit relies on.
MAX_COUNT = 1e15
_SHIFT = 0.5  # added to a count before its log is taken, so that 0 can be a node
_DOUBLINGS = 52  # enough for the stencil of MAX_COUNT, which is below 2**50

NODES = np.concatenate(
    [np.arange(8) / 8, np.outer(2.0 ** np.arange(_DOUBLINGS), [1, 1.25, 1.5, 1.75]).ravel()]
)
_LOG_NODES = np.log(NODES + _SHIFT)
_WINDOWS = np.lib.stride_tricks.sliding_window_view(_LOG_NODES, STENCIL)
# For each stencil, the reciprocals of the denominators of its Lagrange polynomials.
_DENOMINATORS = 1 / (_WINDOWS[:, :, None] - _WINDOWS[:, None, :] + np.eye(STENCIL)).prod(axis=2)


@inline
def locate(count: float) -> tuple[int, bool]:
    """Return (node, True) if the count is a node, or else (its stencil's first node, False)."""
    # From 1 on, the nodes are the doubles with two mantissa bits, so the top bits number them.
    top_bits = int(np.float64(count).view(np.int64)) >> 50
    node = top_bits - (4 * 1023 - 8) if count >= 1.0 else int(count * 8.0)
    if NODES[np.uint64(node)] == count:
        return node, True
    return max(node - (STENCIL // 2 - 1), 0), False


@inline
def stencil_weights(count: float, first: int, out: Floats) -> None:
    """Write the Lagrange weights of the stencil that starts at node `first`."""
    u = log(count + _SHIFT)
    product = 1.0
    for k in range(STENCIL):
        out[k] = product * _DENOMINATORS[np.uint64(first), k]
        product *= u - _LOG_NODES[np.uint64(first + k)]
    product = 1.0
    for k in range(STENCIL - 1, -1, -1):
        out[k] *= product
        product *= u - _LOG_NODES[np.uint64(first + k)]
