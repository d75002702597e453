"""Replace a gene's many cells by a few weighted points, so that a fit costs nothing per cell.

All that a fit needs of a gene are sums over its cells, of smooth functions f of the count t and the
log offset x. We interpolate f between fixed values of t and x, which are called *nodes*. Then

    Σ_cells f(t_i, x_i)  ≈  Σ_points weight_k f(t_k, x_k),

where a *point* is a pair of a count node and a depth node. The weights do not depend on f, so one
pass over the counts finds them, and every step of the fit reuses them.

    depth_basis.py   the depth nodes, and the groups of cells (strata) that share them
    count_grid.py    the count nodes
    points.py        the pass that finds the weights, and each gene's points
    shifted.py       the same pass, where batches shift the log offsets
    cells.py         cells as points, where nodes would not do
    bins.py          points for genes whose cells each have their own prior mean
"""
