"""Interpolation in log depth.

Whatever the model computes for a given gene and count is analytic in log depth, in a strip of
half-width π. The range of depths is cut into panels, and within a panel such a function is a
fixed combination of its values at a few Chebyshev nodes. A sum over cells then becomes a
weighted sum over nodes, and a gene's zeros become a short series.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.polynomial import chebyshev

from ..kernels.parallel import spans
from ..types import Floats, Ints, Mask

# Over a panel of width 4 the error falls 3.4-fold with each node: to 4e-7 with twelve.
N_NODES = 12
_PANEL_WIDTH = 4.0
_MIN_WIDTH = 1e-3  # keeps the nodes apart when all depths are equal
# With fewer cells than this to a stratum, visiting each cell is cheaper than interpolating.
_CELLS_PER_STRATUM = 4 * N_NODES
_CELLS_AT_ONCE = 2**16

_NODES = chebyshev.chebpts1(N_NODES)
TO_LAGRANGE = np.ascontiguousarray(np.linalg.inv(chebyshev.chebvander(_NODES, N_NODES - 1)))
# Fewer nodes, which are good to 1e-3: the Lagrange weights of the usual ones on them, and back.
_FEW = chebyshev.chebpts1(5)
TO_FEW = chebyshev.chebvander(_NODES, _FEW.size - 1) @ np.linalg.inv(
    chebyshev.chebvander(_FEW, _FEW.size - 1)
)
FROM_FEW = chebyshev.chebvander(_FEW, N_NODES - 1) @ TO_LAGRANGE


@dataclass(frozen=True)
class CellCoordinates:
    """Where each cell stands: its log offset, its row of the design, its batch and its stratum.

    A stratum is the cells that share a design pattern, a batch and a panel. Empty cells (offset 0)
    are in stratum -1, have a log offset of 0 and take no part in a fit.
    """

    log_offset: Floats
    pattern: Ints
    batch: Ints
    stratum: Ints
    #: Place within the panel, from -1 to 1.
    position: Floats

    def __getitem__(self, rows: slice | Ints) -> Self:
        return replace(self, **{name: value[rows] for name, value in vars(self).items()})

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickle. Before release 0.3 there were no batches, so all cells are in batch 0."""
        vars(self).update({"batch": np.zeros_like(state["pattern"]), **state})

    @property
    def empty(self) -> Mask:
        return self.stratum < 0

    def basis(self) -> Floats:
        """Give each cell's weights on the nodes of its stratum, cells × nodes."""
        return chebyshev.chebvander(self.position, N_NODES - 1) @ TO_LAGRANGE


class Panels(NamedTuple):
    low: float
    width: float
    n: int

    @classmethod
    def over(cls, low: float, high: float) -> "Panels":
        span = max(high - low, _MIN_WIDTH)
        n = int(np.ceil(span / _PANEL_WIDTH))
        return cls(float(low), float(span / n), n)

    def nodes(self, panel: Ints) -> Floats:
        return self.low + self.width * (panel[:, None] + (_NODES + 1) / 2)


@dataclass(frozen=True)
class Strata:
    """The design pattern and the batch of each stratum, and the log offsets of its nodes."""

    pattern: Ints
    batch: Ints
    nodes: Floats
    #: Whether strata hold enough cells for interpolation to pay.
    compress: bool

    @classmethod
    def of(cls, pattern: Ints, batch: Ints, nodes: Floats, n_cells: int) -> Self:
        return cls(pattern, batch, nodes, bool(0 < pattern.size * _CELLS_PER_STRATUM < n_cells))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickle. Before release 0.3 there were no batches, so all strata are in batch 0."""
        vars(self).update({"batch": np.zeros_like(state["pattern"]), **state})


def stratify(
    offset: Floats, pattern: Ints | None = None, batch: Ints | None = None
) -> tuple[CellCoordinates, Strata]:
    """Sort cells into strata. The result does not depend on genes."""
    seen = offset > 0
    pattern, batch = (
        np.zeros(offset.size, np.int64) if each is None else each.astype(np.int64, copy=False)
        for each in (pattern, batch)
    )
    log_offset = np.log(offset, out=np.zeros(offset.size), where=seen)
    ends = (log_offset[seen].min(), log_offset[seen].max()) if seen.any() else (0.0, 0.0)
    panels = Panels.over(*ends)
    place = np.where(seen, (log_offset - panels.low) / panels.width, 0.0)
    panel = np.minimum(place.astype(np.int64), panels.n - 1)
    shape, stratum = (pattern.max() + 1, batch.max() + 1, panels.n), np.full(offset.size, -1)
    keys = np.ravel_multi_index((pattern, batch, panel), shape)[seen]
    keys, stratum[seen] = np.unique(keys, return_inverse=True)
    cells = CellCoordinates(log_offset, pattern, batch, stratum, 2 * (place - panel) - 1)
    pattern, batch, panel = (np.ascontiguousarray(each) for each in np.unravel_index(keys, shape))
    return cells, Strata.of(pattern, batch, panels.nodes(panel), int(seen.sum()))


def node_weights(cells: CellCoordinates, strata: Strata) -> Floats:
    """Give strata × nodes of the weights that stand for the cells in any smooth sum."""
    weights = np.zeros((strata.pattern.size + 1, N_NODES))  # the last takes the empty cells
    for rows in spans(cells.stratum.size, _CELLS_AT_ONCE):
        stratum = cells.stratum[rows] % len(weights)
        for k, each in enumerate(cells[rows].basis().T):
            weights[:, k] += np.bincount(stratum, each, len(weights))
    return weights[:-1]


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
    weights = node_weights(cells, strata)
    return weights.ravel() @ function(strata.nodes.ravel()) / cells.stratum.size
