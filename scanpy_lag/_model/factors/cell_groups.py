"""Groups of similar cells, which make the curvature of a regression on the factors cheap.

With x = (1, u) for a cell and h the curvature of its log-likelihood, a gene's negative Hessian is

    H = Σ over cells of h x x'.

For 30 factors that is 496 products for each count, where the gradient takes 31. But cells with
similar factors have similar rates, so within a group h is taken to follow depth alone:

    H ≈ Σ over groups of (the group's sum of h) (its mean of x x', weighted by depth).

The gradient stays exact, so the approximation does not move the maximum for a given ridge.
"""

from typing import NamedTuple

import numpy as np

from ..types import Floats, Ints, Mask

# Half of the groups gather around outlying cells, so that rare types have groups of their own. The
# other half gather around random cells, and divide the common types.
_N_GROUPS = 128
# A cell's leverage is about 1 / n if only n cells lie in its direction of the factors. A cell is
# rare if its leverage is more than this above twice the mean, which common cells reach by chance.
_RARE_LEVERAGE = 0.01


class CellGroups(NamedTuple):
    #: The group of each cell.
    group: Ints
    #: For each group, the lower triangle of its mean of x x'.
    mean_products: Floats
    #: The x of the cells that the groups gather around. They include the most extreme ones.
    centres: Floats
    #: The plain mean of x x' over all cells.
    second_moments: Floats
    #: Whether each cell lies far out, with few others.
    is_rare: Mask


def group_cells(regressors: Floats, log_offset: Floats) -> CellGroups:
    """Group cells by their rows of `regressors`, which are a constant and the factors."""
    centres = regressors[_choose_centres(regressors)]
    closeness = regressors @ centres.T
    closeness -= (centres**2).sum(axis=1) / 2
    _, group = np.unique(closeness.argmax(axis=1), return_inverse=True)

    weight, lower = np.exp(log_offset - log_offset.max()), np.tril_indices(regressors.shape[1])
    members = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
    mean_products = [
        ((regressors[rows].T * weight[rows]) @ regressors[rows])[lower] / weight[rows].sum()
        for rows in members
    ]
    second_moments = regressors.T @ regressors / len(regressors)
    inverse = np.linalg.pinv(second_moments.astype(float), hermitian=True)
    leverage = (regressors @ inverse * regressors).sum(axis=1) / len(regressors)
    is_rare = leverage > _RARE_LEVERAGE + 2 * leverage.mean()
    return CellGroups(group, np.array(mean_products, np.float32), centres, second_moments, is_rare)


def _choose_centres(points: Floats) -> list[int]:
    """Take random cells, and then again and again the cell that is farthest from those taken."""
    n_groups = min(_N_GROUPS, len(points))
    chosen = np.random.default_rng(0).permutation(len(points))[: n_groups // 2].tolist()
    squares, distance = (points**2).sum(axis=1), np.full(len(points), np.inf, np.float32)
    for position in range(n_groups):
        if position == len(chosen):
            chosen.append(int(distance.argmax()))
        cell = chosen[position]
        distance = np.minimum(distance, squares + squares[cell] - 2 * (points @ points[cell]))
    return chosen
