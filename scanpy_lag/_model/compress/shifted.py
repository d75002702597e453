"""The pass of `points.py`, for genes with batch effects.

A cell enters a gene's likelihood only through its count and its shifted log offset,

    x = log(offset) + effects[batch, gene].

So we interpolate in x, on panels that all batches share. A gene then has as few points with 500
batches as with two. The price is that a cell's basis differs from gene to gene, so the kernels
compute it for each entry. They sum Chebyshev polynomials, and convert those sums to weights on the
nodes at the end.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.jit import inline, kernel
from ..kernels.parallel import spans
from ..kernels.simd import vector_adder
from ..types import Block, Floats, Ints, Mask
from .count_grid import STENCIL, locate, stencil_weights
from .depth_basis import N_NODES, TO_LAGRANGE, CellCoordinates, Panels, Strata
from .points import N_COUNT_NODES, TILE, Statistics

_MARGIN = 0.05  # the cells at the ends of a panel lie just beyond its outer nodes
_add_row = vector_adder(N_NODES)


class BatchShifts(NamedTuple):
    """Batch effects, and panels that cover every cell's shifted log offset for every gene."""

    #: Batches × genes.
    effects: Floats
    panels: Panels
    n_patterns: int

    @classmethod
    def of(cls, cells: CellCoordinates, strata: Strata, effects: Floats) -> "BatchShifts":
        lowest = strata.nodes[:, 0] + effects.min(axis=1)[strata.batch]
        highest = strata.nodes[:, -1] + effects.max(axis=1)[strata.batch]
        panels = Panels.over(lowest.min() - _MARGIN, highest.max() + _MARGIN)
        return cls(effects, panels, int(cells.pattern.max()) + 1)

    def strata(self, n_cells: int) -> Strata:
        """Give the strata that all batches share: one for each design pattern and panel."""
        pattern, panel = np.divmod(np.arange(self.n_patterns * self.panels.n), self.panels.n)
        return Strata.of(pattern, np.zeros_like(pattern), self.panels.nodes(panel), n_cells)

    def gather(self, block: Block, cells: CellCoordinates) -> Statistics:
        """Compute the statistics of one block. Their `all_cells` is 0: use the method instead."""
        n_slots = self.panels.n * TILE * N_COUNT_NODES
        sums = np.zeros((n_slots, N_NODES))
        used, slots = np.zeros(n_slots, bool), np.empty(n_slots, np.int64)
        cursor = block.indptr[:-1].copy()
        rows_of_pattern = [
            np.flatnonzero(~cells.empty & (cells.pattern == k)) for k in range(self.n_patterns)
        ]
        keys, chebyshev_sums = [], []
        for tile, genes in enumerate(spans(block.shape[1], TILE)):
            for pattern, rows in enumerate(rows_of_pattern):
                n_used = _add_entries(
                    (block.indptr, block.indices, block.data),
                    (cursor, rows, cells.log_offset, cells.batch),
                    self.effects,
                    self.panels[:],  # as a plain tuple
                    genes.start,
                    (sums.ravel(), used, slots),
                )
                filled = np.sort(slots[:n_used])
                keys.append((tile * self.n_patterns + pattern) * n_slots + filled)
                chebyshev_sums.append(sums[filled])
                sums[filled], used[filled] = 0, False
        all_cells = np.zeros((self.n_patterns * self.panels.n, N_NODES))
        return Statistics(np.concatenate(keys), np.vstack(chebyshev_sums) @ TO_LAGRANGE, all_cells)

    def all_cells(self, strata: Strata, weights: Floats, genes: slice) -> Floats:
        """Give the weights of all cells, as genes × shared strata × nodes.

        `strata` are those of the unshifted cells, and `weights` are their `node_weights`.
        """
        effects = np.ascontiguousarray(self.effects[:, genes].T)
        out = np.zeros((len(effects), self.n_patterns * self.panels.n, N_NODES))
        own = strata.pattern, strata.batch, strata.nodes, weights
        _add_nodes(own, effects, self.panels[:], out.reshape(len(out), -1))
        return out @ TO_LAGRANGE


@inline
def _place(log_offset: float, panels: tuple[float, float, int], out: Floats) -> int:
    """Return the panel of a log offset, and write the Chebyshev polynomials of its position."""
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
    """Sum the entries of some rows in the tile of genes that starts at `first`.

    A *slot* is a flat index into (panel, gene within the tile, count node). `out` receives each
    slot's sums, whether it is used, and a list of the used slots. Return the length of that list.
    """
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
    """For each gene, shift the nodes of the unshifted strata, and add up their Chebyshev sums."""
    (pattern, batch, nodes, weights), terms = strata, np.empty(N_NODES)
    for gene in range(len(out)):
        sums = out[gene]
        for stratum in range(pattern.size):
            for k in range(N_NODES):
                panel = _place(nodes[stratum, k] + effects[gene, batch[stratum]], panels, terms)
                at = (pattern[stratum] * panels[2] + panel) * N_NODES
                _add_row(sums, at, weights[stratum, k], terms, 0)
