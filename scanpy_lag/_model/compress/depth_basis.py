"""Interpolation in log depth.

Whatever the model computes for a given gene and count is analytic in log depth, in a strip of
half-width π. The range of depths is cut into panels, and within a panel such a function is a
fixed combination of its values at a few Chebyshev nodes. A sum over cells then becomes a
weighted sum over nodes, and a gene's zeros become a short series.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.polynomial import chebyshev

from ..kernels.jit import kernel
from ..types import Floats, Ints, Mask

# Over a panel of width 4 the error falls 3.4-fold with each node: to 4e-7 with twelve.
N_NODES = 12
_PANEL_WIDTH = 4.0
_MIN_WIDTH = 1e-3  # keeps the nodes apart when all depths are equal
# With fewer cells than this to a stratum, visiting each cell is cheaper than interpolating.
_CELLS_PER_STRATUM = 4 * N_NODES

_NODES = chebyshev.chebpts1(N_NODES)
_TO_LAGRANGE = np.ascontiguousarray(np.linalg.inv(chebyshev.chebvander(_NODES, N_NODES - 1)))


@dataclass(frozen=True)
class CellCoordinates:
    """Where each cell stands: its log offset, its row of the design, and its stratum.

    A stratum is the cells that share a design pattern and a panel. Empty cells (offset 0) are in
    stratum -1, have a log offset of 0 and take no part in a fit.
    """

    log_offset: Floats
    pattern: Ints
    stratum: Ints
    #: Place within the panel, from -1 to 1.
    position: Floats

    def __getitem__(self, rows: slice | Ints) -> Self:
        return replace(self, **{name: value[rows] for name, value in vars(self).items()})

    @property
    def empty(self) -> Mask:
        return self.stratum < 0

    def basis(self) -> Floats:
        """Give each cell's weights on the nodes of its stratum, cells × nodes."""
        return _lagrange(self.position, _TO_LAGRANGE)


@dataclass(frozen=True)
class Strata:
    """The design pattern of each stratum, and the log offsets of its nodes."""

    pattern: Ints
    nodes: Floats
    #: Whether strata hold enough cells for interpolation to pay.
    compress: bool


def stratify(offset: Floats, pattern: Ints | None = None) -> tuple[CellCoordinates, Strata]:
    """Sort cells into strata. The result depends on offsets and patterns alone, not on genes."""
    seen = offset > 0
    pattern = np.zeros(offset.size, np.int64) if pattern is None else pattern.astype(np.int64)
    log_offset = np.log(offset, out=np.zeros(offset.size), where=seen)
    low, high = (log_offset[seen].min(), log_offset[seen].max()) if seen.any() else (0.0, 0.0)
    span = max(high - low, _MIN_WIDTH)
    n_panels = int(np.ceil(span / _PANEL_WIDTH))
    width = span / n_panels
    place = np.where(seen, (log_offset - low) / width, 0.0)
    panel = np.minimum(place.astype(np.int64), n_panels - 1)
    stratum = np.full(offset.size, -1)
    keys, stratum[seen] = np.unique((pattern * n_panels + panel)[seen], return_inverse=True)
    nodes = low + width * ((keys % n_panels)[:, None] + (_NODES + 1) / 2)
    compress = 0 < keys.size * _CELLS_PER_STRATUM < seen.sum()
    cells = CellCoordinates(log_offset, pattern, stratum, 2 * (place - panel) - 1)
    return cells, Strata(keys // n_panels, nodes, bool(compress))


def over_depths(
    function: Callable[[Floats], Floats], cells: CellCoordinates
) -> Callable[[slice], Floats]:
    """Interpolate a function from log offsets to rows; give its float32 rows for spans of cells.

    Those of empty cells are 0.
    """
    by_depth, strata = stratify(np.where(cells.empty, 0, np.exp(cells.log_offset)))
    at_nodes = function(strata.nodes.ravel()).astype(np.float32)
    weights = np.zeros((cells.empty.size, *strata.nodes.shape), np.float32)
    seen = np.flatnonzero(~cells.empty)
    weights[seen, by_depth.stratum[seen]] = by_depth.basis()[seen]
    return lambda rows: weights.reshape(len(weights), -1)[rows] @ at_nodes


def mean_over_depths(function: Callable[[Floats], Floats], offset: Floats) -> Floats:
    """Average a function from log offsets to rows over the cells that are not empty."""
    cells, strata = stratify(offset[offset > 0])
    weights = np.zeros(strata.nodes.shape)
    np.add.at(weights, cells.stratum, cells.basis())
    return weights.ravel() @ function(strata.nodes.ravel()) / cells.stratum.size


@kernel
def _lagrange(position: Floats, to_lagrange: Floats) -> Floats:
    basis = np.zeros((position.size, N_NODES))
    for i in range(position.size):
        previous, current = position[i], 1.0  # Chebyshev polynomials of degree -1 and 0
        for degree in range(N_NODES):
            for k in range(N_NODES):
                basis[i, k] += current * to_lagrange[degree, k]
            previous, current = current, 2.0 * position[i] * current - previous
    return basis
