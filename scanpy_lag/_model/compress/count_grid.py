"""Interpolation in the count, for counts that are large or not whole.

The grid is a small floating-point format: eighths up to 1, then four nodes to each doubling. The
counts 1 to 8, which are nearly all of a UMI matrix, are nodes. Any other count is spread over
six nodes by polynomial interpolation in log(count + 1/2).
"""

import numpy as np

from ..kernels.jit import inline
from ..kernels.special import log
from ..types import Floats

STENCIL = 6
#: Above this, squares of counts lose the precision that the fit relies on.
MAX_COUNT = 1e15
_SHIFT = 0.5
_DOUBLINGS = 52

NODES = np.concatenate(
    [np.arange(8) / 8, np.outer(2.0 ** np.arange(_DOUBLINGS), [1, 1.25, 1.5, 1.75]).ravel()]
)
_LOG_NODES = np.log(NODES + _SHIFT)
_WINDOWS = np.lib.stride_tricks.sliding_window_view(_LOG_NODES, STENCIL)
_DENOMINATORS = 1 / (_WINDOWS[:, :, None] - _WINDOWS[:, None, :] + np.eye(STENCIL)).prod(axis=2)


@inline
def locate(count: float) -> tuple[int, bool]:
    """Return the count's node and True, or else the first node of its stencil and False."""
    # The exponent and top two mantissa bits of a double number its quarter-doubling.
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
