"""Interpolation in log depth.

For one gene and one count, whatever the model computes is a smooth function f of the log offset x
(it is analytic within π of the real axis). So we evaluate f at a few values of x, and interpolate:

    f(x_i) ≈ Σ_k basis[i, k] f(node_k).

A sum over cells then becomes a weighted sum over nodes, and the values of all genes' zeros become a
matrix product. The terms are these:

- A *panel* is an interval of log offsets. Their whole range is cut into panels of equal width.
- The *depth nodes* of a panel are its twelve Chebyshev points.
- A *stratum* is the cells that have the same covariates (design pattern), batch and panel. They
  share f and the nodes. Without covariates or batches, most data sets have one or two strata.
- A cell's *basis* is its twelve Lagrange weights on the nodes of its stratum.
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
_CELLS_AT_ONCE = 2**16  # their basis takes 6 MB

_NODES = chebyshev.chebpts1(N_NODES)
#: Turns the Chebyshev polynomials of a position into its Lagrange weights on the nodes.
TO_LAGRANGE = np.ascontiguousarray(np.linalg.inv(chebyshev.chebvander(_NODES, N_NODES - 1)))
# The first steps of a fit use only five nodes, which are good to 1e-3.
_FEW = chebyshev.chebpts1(5)
#: Twelve × five: moves weights from the usual nodes to the few.
TO_FEW = chebyshev.chebvander(_NODES, _FEW.size - 1) @ np.linalg.inv(
    chebyshev.chebvander(_FEW, _FEW.size - 1)
)
#: Five × twelve: interpolates values at the few nodes from those at the usual ones.
AT_FEW = chebyshev.chebvander(_FEW, N_NODES - 1) @ TO_LAGRANGE


@dataclass(frozen=True)
class CellCoordinates:
    """What the kernels need to know of each cell. Every field has one entry for each cell.

    Empty cells, whose offset is 0, are in stratum -1 and are given a log offset of 0.
    """

    log_offset: Floats
    #: The number of the cell's row of the design.
    pattern: Ints
    batch: Ints
    stratum: Ints
    #: Where the log offset lies within its panel, from -1 to 1.
    position: Floats

    def __getitem__(self, rows: slice | Ints) -> Self:
        return replace(self, **{name: value[rows] for name, value in vars(self).items()})

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickle. If it has no batches, all cells are in batch 0."""
        vars(self).update({"batch": np.zeros_like(state["pattern"]), **state})

    @property
    def empty(self) -> Mask:
        return self.stratum < 0

    def basis(self) -> Floats:
        """Give each cell's weights on the nodes of its stratum, cells × nodes."""
        return chebyshev.chebvander(self.position, N_NODES - 1) @ TO_LAGRANGE


class Panels(NamedTuple):
    """`n` adjacent intervals of log offsets, each of this `width`, from `low` on."""

    low: float
    width: float
    n: int

    @classmethod
    def over(cls, low: float, high: float) -> "Panels":
        """Cover a range of log offsets with as few panels as the interpolation allows."""
        span = max(high - low, _MIN_WIDTH)
        n = int(np.ceil(span / _PANEL_WIDTH))
        return cls(float(low), float(span / n), n)

    def nodes(self, panel: Ints) -> Floats:
        """Give the log offsets at the nodes of these panels, panels × nodes."""
        return self.low + self.width * (panel[:, None] + (_NODES + 1) / 2)


@dataclass(frozen=True)
class Strata:
    """The groups of cells that share depth nodes. Each array has one row for each stratum."""

    pattern: Ints
    batch: Ints
    #: Strata × nodes of log offsets.
    nodes: Floats
    #: Whether the strata hold enough cells for interpolation to be quicker than visiting each cell.
    compress: bool

    @classmethod
    def of(cls, pattern: Ints, batch: Ints, nodes: Floats, n_cells: int) -> Self:
        return cls(pattern, batch, nodes, bool(0 < pattern.size * _CELLS_PER_STRATUM < n_cells))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickle. If it has no batches, all strata are in batch 0."""
        vars(self).update({"batch": np.zeros_like(state["pattern"]), **state})


def stratify(
    offset: Floats, pattern: Ints | None = None, batch: Ints | None = None
) -> tuple[CellCoordinates, Strata]:
    """Sort cells into strata, by their design pattern, their batch and the panel of their depth."""
    sequenced = offset > 0
    pattern, batch = _codes(pattern, offset.size), _codes(batch, offset.size)
    log_offset = np.log(offset, out=np.zeros(offset.size), where=sequenced)

    covered = log_offset[sequenced] if sequenced.any() else np.zeros(1)
    panels = Panels.over(covered.min(), covered.max())
    in_widths = np.where(sequenced, (log_offset - panels.low) / panels.width, 0.0)
    panel = np.minimum(in_widths.astype(np.int64), panels.n - 1)
    position = 2 * (in_widths - panel) - 1

    # Number the combinations of pattern, batch and panel that occur.
    shape = (pattern.max() + 1, batch.max() + 1, panels.n)
    key_of_cell = np.ravel_multi_index((pattern, batch, panel), shape)
    stratum = np.full(offset.size, -1)
    keys, stratum[sequenced] = np.unique(key_of_cell[sequenced], return_inverse=True)
    patterns, batches, own_panels = map(np.ascontiguousarray, np.unravel_index(keys, shape))
    return (
        CellCoordinates(log_offset, pattern, batch, stratum, position),
        Strata.of(patterns, batches, panels.nodes(own_panels), int(sequenced.sum())),
    )


def _codes(codes: Ints | None, n_cells: int) -> Ints:
    """Give each cell's group as int64. Without groups, all cells are in group 0."""
    return np.zeros(n_cells, np.int64) if codes is None else codes.astype(np.int64, copy=False)


def node_weights(cells: CellCoordinates, strata: Strata) -> Floats:
    """Give strata × nodes of weights w, for which Σ_cells f(x) ≈ Σ_nodes w f(node)."""
    weights = np.zeros((strata.pattern.size + 1, N_NODES))  # the last takes the empty cells
    for rows in spans(cells.stratum.size, _CELLS_AT_ONCE):
        stratum = cells.stratum[rows] % len(weights)
        for k, each in enumerate(cells[rows].basis().T):
            weights[:, k] += np.bincount(stratum, each, len(weights))
    return weights[:-1]


def over_depths(
    function: Callable[[Floats], Floats], cells: CellCoordinates
) -> Callable[[slice], Floats]:
    """Evaluate a smooth function of the log offset at the nodes, in order to interpolate it.

    `function` takes n log offsets and gives n rows. The result takes a slice of the cells and gives
    their rows in float32, with zeros for empty cells.
    """
    by_depth, strata = stratify(np.where(cells.empty, 0, np.exp(cells.log_offset)))
    at_nodes = function(strata.nodes.ravel()).astype(np.float32)
    weights = np.zeros((cells.empty.size, *strata.nodes.shape), np.float32)
    seen = np.flatnonzero(~cells.empty)
    weights[seen, by_depth.stratum[seen]] = by_depth.basis()[seen]
    return lambda rows: weights.reshape(len(weights), -1)[rows] @ at_nodes


def mean_over_depths(function: Callable[[Floats], Floats], offset: Floats) -> Floats:
    """Average a smooth function of the log offset over the cells that are not empty.

    `function` takes n log offsets and gives n rows.
    """
    cells, strata = stratify(offset[offset > 0])
    weights = node_weights(cells, strata)
    return weights.ravel() @ function(strata.nodes.ravel()) / cells.stratum.size
