"""The statistics of genes whose log offsets are shifted by an effect of each cell's batch.

A cell enters a gene's likelihood through its count and its shifted log offset. So all batches
share one set of panels in that sum, and a gene has as few points with 500 batches as with two.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.jit import inline, kernel
from ..kernels.parallel import spans
from ..kernels.simd import vector_adder
from ..types import Block, Floats, Ints, Mask
from .count_grid import STENCIL, locate, stencil_weights
from .depth_basis import N_NODES, TO_LAGRANGE, CellCoordinates, Panels, Strata
from .statistics import N_COUNT_NODES, TILE, Statistics

_MARGIN = 0.05  # the cells at the ends of a panel lie just beyond its outer nodes
_add_row = vector_adder(N_NODES)


class Shifted(NamedTuple):
    #: Batches × genes.
    effects: Floats
    panels: Panels
    n_patterns: int

    @classmethod
    def of(cls, cells: CellCoordinates, strata: Strata, effects: Floats) -> "Shifted":
        ends = [effects.min(axis=1)[strata.batch], effects.max(axis=1)[strata.batch]]
        reach = strata.nodes[:, [0, -1]] + np.transpose(ends)
        panels = Panels.over(reach.min() - _MARGIN, reach.max() + _MARGIN)
        return cls(effects, panels, int(cells.pattern.max()) + 1)

    def strata(self, n_cells: int) -> Strata:
        """Give one stratum for each pattern and panel."""
        pattern, panel = np.divmod(np.arange(self.n_patterns * self.panels.n), self.panels.n)
        return Strata.of(pattern, 0 * pattern, self.panels.nodes(panel), n_cells)

    def gather(self, block: Block, cells: CellCoordinates) -> Statistics:
        """Compute the statistics of one block, but for `all_cells`."""
        size = self.panels.n * TILE * N_COUNT_NODES
        sums, used, slots = (
            np.zeros((size, N_NODES)),
            np.zeros(size, bool),
            np.empty(size, np.int64),
        )
        cursor, keys, moments = block.indptr[:-1].copy(), [], []
        rows = [np.flatnonzero(~cells.empty & (cells.pattern == k)) for k in range(self.n_patterns)]
        for tile, genes in enumerate(spans(block.shape[1], TILE)):
            for pattern, own in enumerate(rows):
                n = _add_entries(
                    (block.indptr, block.indices, block.data),
                    (cursor, own, cells.log_offset, cells.batch),
                    self.effects,
                    self.panels[:],
                    genes.start,
                    (sums.ravel(), used, slots),
                )
                found = np.sort(slots[:n])
                keys.append((tile * self.n_patterns + pattern) * size + found)
                moments.append(sums[found])
                sums[found], used[found] = 0, False
        none = np.zeros((self.n_patterns * self.panels.n, N_NODES))
        return Statistics(np.concatenate(keys), np.vstack(moments) @ TO_LAGRANGE, none)

    def all_cells(self, strata: Strata, weights: Floats, genes: slice) -> Floats:
        """Give genes × our strata × nodes, from the weights of the cells' own strata."""
        effects = np.ascontiguousarray(self.effects[:, genes].T)
        out = np.zeros((len(effects), self.n_patterns * self.panels.n, N_NODES))
        own = strata.pattern, strata.batch, strata.nodes, weights
        _add_nodes(own, effects, self.panels[:], out.reshape(len(out), -1))
        return out @ TO_LAGRANGE


@inline
def _place(log_offset: float, panels: tuple[float, float, int], out: Floats) -> int:
    """Give the panel, and write the Chebyshev polynomials of the place within it."""
    low, width, n = panels
    place = (log_offset - low) * (1 / width)
    panel = min(int(place), n - 1)
    u = 2.0 * (place - panel) - 1.0
    out[0], out[1] = 1.0, u
    for k in range(1, N_NODES // 2):
        out[2 * k] = 2.0 * out[k] * out[k] - 1.0
        out[2 * k + 1] = 2.0 * out[k] * out[k + 1] - u
    return panel


@kernel
def _add_entries(
    matrix: tuple[Ints, Ints, Floats],
    cells: tuple[Ints, Ints, Floats, Ints],
    effects: Floats,
    panels: tuple[float, float, int],
    first: int,
    out: tuple[Floats, Mask, Ints],
) -> int:
    """Sum some rows' entries in one tile of genes. List the slots that are used, and count them."""
    (indptr, indices, counts), (cursor, rows, log_offset, batch) = matrix, cells
    sums, used, slots = out
    shares, terms, size = np.empty(STENCIL), np.empty(N_NODES), 0
    for row in rows:
        at, own = cursor[row], effects[batch[row]]
        while at < indptr[row + 1] and indices[at] < first + TILE:
            panel = _place(log_offset[row] + own[indices[at]], panels, terms)
            node, exact = locate(counts[at])
            shares[0] = 1.0
            if not exact:
                stencil_weights(counts[at], node, shares)
            for k in range(1 if exact else STENCIL):
                slot = (panel * TILE + indices[at] - first) * N_COUNT_NODES + node + k
                _add_row(sums, slot * N_NODES, shares[k], terms, 0)
                if not used[slot]:
                    used[slot], slots[size] = True, slot
                    size += 1
            at += 1
        cursor[row] = at
    return size


@kernel
def _add_nodes(
    strata: tuple[Ints, Ints, Floats, Floats],
    effects: Floats,
    panels: tuple[float, float, int],
    out: Floats,
) -> None:
    (pattern, batch, nodes, weights), terms = strata, np.empty(N_NODES)
    for gene in range(len(out)):
        sums = out[gene]
        for stratum in range(pattern.size):
            for k in range(N_NODES):
                panel = _place(nodes[stratum, k] + effects[gene, batch[stratum]], panels, terms)
                at = (pattern[stratum] * panels[2] + panel) * N_NODES
                _add_row(sums, at, weights[stratum, k], terms, 0)
